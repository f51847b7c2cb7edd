//! How a spawned connection ends, and how its handles learn of it.

use std::io::ErrorKind;

use futures_util::{SinkExt, StreamExt, stream};
use halyard_ws::error::{Timeout, TrySendError};
use halyard_ws::{CloseCode, Error, Message};
use tokio::io::duplex;
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep, timeout};

use super::{spawned, spawned_echo};
use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn the_peers_close_is_answered_when_the_application_comes_back_or_waits_for_the_end() {
    for comes_back in [true, false] {
        let (sender, mut receiver, peer) = spawned(1000);
        peer.send(TEXT, "last words");
        peer.send(CLOSE, 4000u16.to_be_bytes());
        timed(receiver.recv()).await.0.unwrap().unwrap();
        pass(10).await;
        if comes_back {
            assert!(matches!(timed(receiver.recv()).await, (None, 0)));
            assert_eq!(receiver.close_frame().unwrap().code(), 4000.into());
        }
        let (frame, took) = timed(sender.closed()).await;
        assert_eq!((frame.unwrap().code(), took), (4000.into(), if comes_back { 0 } else { 4000 }));
    }
}

#[tokio::test(start_paused = true)]
async fn a_close_waits_for_the_peers_answer_behind_up_to_16_mib_for_the_receiver() {
    for (count, is_answered) in [(15, true), (16, false)] {
        let (sender, receiver, peer) = spawned(1000);
        peer.write([peer.frame(BINARY, taking(1 << 20).as_bytes()).repeat(count), peer.frame(CLOSE, NORMAL)].concat());
        match timed(sender.close()).await {
            (Ok(()), 0) if is_answered => {}
            (Err(Error::Timeout(Timeout::Closing)), 5000) if !is_answered => {}
            outcome => panic!("{outcome:?} behind {count} MiB"),
        }
        assert_eq!(receiver.filter(|item| std::future::ready(item.is_ok())).count().await, count);
    }
}

#[tokio::test(start_paused = true)]
async fn closing_the_sink_closes_the_connection() {
    let (mut sender, _receiver, peer) = spawned(1000);
    run_for(1, SinkExt::close(&mut sender)).await;
    assert_eq!(peer.frames(), [(CLOSE, NORMAL.into())]);
    assert!(matches!(at_once(sender.send("late")), Err(Error::Closed)));
}

#[tokio::test(start_paused = true)]
async fn the_connection_closes_with_its_last_handle_whichever_that_is() {
    for last in 0..3 {
        let (sender, receiver, peer) = spawned(1000);
        let mut handles: Vec<Box<dyn Send>> = vec![Box::new(sender.clone()), Box::new(sender), Box::new(receiver)];
        let last = handles.remove(last);
        drop(handles);
        pass(1).await;
        assert_eq!(peer.first_bytes(), b"");
        drop(last);
        pass(1).await;
        assert_eq!(peer.first_bytes(), [CLOSE]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_fault_takes_effect_when_the_application_comes_to_it() {
    let (sender, mut receiver, peer) = spawned(1000);
    peer.send(TEXT, "keeps the application busy");
    timed(receiver.recv()).await.0.unwrap().unwrap();
    peer.send(RESERVED, "");
    pass(10_000).await;
    at_once(sender.send("reply")).unwrap();
    assert!(matches!(timed(receiver.recv()).await, (Some(Err(Error::Protocol(_))), 0)));
    assert!(matches!(at_once(sender.send("late")), Err(Error::Protocol(_))));
    assert_eq!(peer.first_bytes(), [TEXT, CLOSE]);
}

#[tokio::test(start_paused = true)]
async fn a_failed_write_fails_the_flush_and_a_failed_read_is_received_once() {
    let (sender, mut receiver, peer) = spawned(1000);
    peer.state().write_error = Some(ErrorKind::BrokenPipe);
    at_once(sender.send("lost")).unwrap();
    assert!(matches!(timed(sender.flush()).await, (Err(Error::Io(_)), 0)));
    peer.end();
    assert!(matches!(timed(receiver.recv()).await, (Some(Err(Error::Io(_))), 0)));
    assert!(at_once(receiver.recv()).is_none());
}

#[tokio::test(start_paused = true)]
async fn dropping_the_last_handle_sends_the_queue_and_a_close_and_ends_the_task() {
    let (mut client, server) = pair();
    let (sender, receiver) = server.spawn();
    drop(receiver);
    client.send(vec![0; 1 << 20]).await.expect("input is discarded");
    sender.send(vec![7; 50_000]).await.unwrap();
    drop(sender);
    sleep(secs(15)).await;
    assert_eq!(message(&mut client).await.as_bytes().len(), 50_000);
    assert!(client.recv().await.is_none());
    assert_eq!(client.close_frame().unwrap().code(), CloseCode::NORMAL);
    pass(1).await;
    assert_eq!(Handle::current().metrics().num_alive_tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_receiver_alone_keeps_the_connection_open() {
    let (mut client, server) = pair();
    let (_, mut receiver) = server.spawn();
    assert!(timeout(secs(100), client.recv()).await.is_err());
    client.send("late").await.unwrap();
    assert_eq!(receiver.recv().await.unwrap().unwrap(), "late".into());
}

#[tokio::test(start_paused = true)]
async fn the_messages_before_a_close_are_answered_first() {
    let (start, (mut client, server)) = (Instant::now(), pair());
    let echoing = tokio::spawn(spawned_echo(server.spawn(), millis(10)));
    for text in ["a", "b", "c"] {
        client.feed(text).await.unwrap();
    }
    client.start_close(4000, "done").await.unwrap();
    for text in ["a", "b", "c"] {
        assert_eq!(message(&mut client).await, text.into());
    }
    assert!(client.recv().await.is_none());
    echoing.await.unwrap().unwrap();
    assert_eq!((client.close_frame().unwrap().code(), start.elapsed()), (4000.into(), millis(30)));
}

#[tokio::test(start_paused = true)]
async fn the_peers_close_is_answered_while_the_application_is_away_unless_it_has_messages_to_read() {
    for unread in [0, 1] {
        let (start, (mut client, server)) = (Instant::now(), pair());
        let (sender, mut receiver) = server.spawn();
        for _ in 0..unread {
            client.feed("unread").await.unwrap();
        }
        let closing = tokio::spawn(async move { (client.close_with(4001, "kicked").await, start.elapsed()) });
        pass(4500).await;
        assert_eq!((&mut receiver).count().await, unread);
        assert!(matches!(closing.await.unwrap(), (Ok(()), took) if took == millis(4500 * unread as u64)));
        assert_eq!(sender.closed().await.unwrap().reason(), "kicked");
        assert!(matches!(sender.send("late").await, Err(Error::Closed)));
        assert!(matches!(sender.try_send("late"), Err(TrySendError::Failed(Error::Closed))));
        assert_eq!(receiver.close_frame().unwrap().code(), 4001.into());
        sender.close().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_close_with_a_code_follows_the_queue_and_leaves_the_replies_to_the_receiver() {
    for count in [3, 170] {
        let (client, server) = join(duplex(1 << 20));
        let (echoing, (sender, receiver)) = (tokio::spawn(echo(server)), client.spawn());
        for _ in 0..count {
            sender.send(vec![0; 1000]).await.unwrap();
        }
        assert!(matches!(sender.close_with(1005, "").await, Err(Error::Misuse(_))));
        sender.close_with(4002, "bye").await.unwrap();
        assert_eq!(receiver.map(Result::unwrap).count().await, count);
        assert_eq!(sender.closed().await.unwrap().code(), 4002.into());
        echoing.await.unwrap().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn every_handle_learns_of_a_failure() {
    let (_client, server) = pair();
    let (sender, mut receiver) = server.spawn();
    sender.send(vec![0; 200_000]).await.unwrap();
    let (waiting, flushed, closed) = tokio::join!(sender.send(vec![0; 50_000]), sender.flush(), sender.closed());
    let received = receiver.recv().await.unwrap().map(drop);
    for outcome in [waiting, flushed, closed.map(drop), received, sender.close().await] {
        assert!(matches!(outcome, Err(Error::Timeout(Timeout::Write))), "{outcome:?}");
    }
    assert!(receiver.recv().await.is_none());
}

#[tokio::test(start_paused = true)]
async fn forwarding_into_a_sender_closes_and_reports_a_peer_that_has_gone() {
    let messages = || stream::iter(0..100).map(|_| Ok(Message::from(vec![0; 5000])));
    let (client, server) = pair();
    let (forwarded, received) = tokio::join!(messages().forward(client.spawn().0), server.map(Result::unwrap).count());
    assert_eq!((forwarded.unwrap(), received), ((), 100));
    let (sender, _) = pair().0.spawn();
    assert!(messages().take(1).forward(sender).await.is_err());
}

#[test]
fn a_runtime_that_ends_writes_what_is_queued_as_far_as_it_fits() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let (mut client, server) = pair();
    let (sender, _) = runtime().block_on(async { server.spawn() });
    assert!(matches!(sender.try_send("too late"), Err(TrySendError::Failed(Error::ConnectionLost))));
    assert!(runtime().block_on(client.recv()).unwrap().is_err());

    let (mut client, server) = pair();
    runtime().block_on(async { server.spawn().0.try_send("last words").unwrap() });
    runtime().block_on(async {
        assert_eq!(message(&mut client).await, "last words".into());
        assert!(client.recv().await.is_none());
    });
}

#[tokio::test(start_paused = true)]
async fn a_write_that_fails_after_the_peers_close_has_arrived_leaves_the_end_clean() {
    let (sender, mut receiver, peer) = spawned(1000);
    peer.write([peer.frame(TEXT, "last"), peer.frame(CLOSE, NORMAL)].concat());
    receiver.recv().await.unwrap().unwrap();
    peer.state().write_error = Some(ErrorKind::BrokenPipe);
    sender.send("too late").await.unwrap();
    sender.flush().await.unwrap_err();
    assert!(receiver.recv().await.is_none());
}

#[tokio::test(start_paused = true)]
async fn a_close_waits_afresh_when_the_receiver_takes_from_more_than_8_mib() {
    for (room, wait) in [(8 << 20, 2000), ((8 << 20) + 1, 5000)] {
        let (ws, peer) = wire::client();
        let (sender, mut receiver) = ws.spawn();
        waits(sender.close());
        peer.send(BINARY, taking(room).as_bytes());
        pass(3000).await;
        at_once(receiver.recv()).unwrap().unwrap();
        assert_eq!(timed(sender.close()).await.1, wait);
    }
}
