//! The two queues of a spawned connection, and how its handles learn of its end.

use std::io::ErrorKind;

use futures_util::SinkExt;
use halyard_ws::{Error, Message, Receiver, Sender, Server};

use crate::task::*;
use crate::wire::*;

fn spawned(queue: usize) -> (Sender, Receiver, Peer) {
    let (ws, peer) = server_with(Server::builder().write_queue_size(queue));
    let (sender, receiver) = ws.spawn();
    (sender, receiver, peer)
}

/// A message that takes so much room in a queue.
pub fn taking(room: usize) -> Message {
    vec![0; room - size_of::<Message>()].into()
}

fn room_for(sender: &Sender, room: usize) -> usize {
    (0..100).take_while(|_| sender.try_send(taking(room)).is_ok()).count()
}

#[tokio::test(start_paused = true)]
async fn the_outbox_has_all_its_room_again_after_each_batch() {
    let (mut sender, _receiver, _peer) = spawned(1000);
    for _ in 0..2 {
        at_once(SinkExt::feed(&mut sender, taking(200))).unwrap();
        assert_eq!(room_for(&sender, 100), 8);
        timed(sender.flush()).await.0.unwrap();
    }
    assert_eq!(room_for(&sender, 50), 20);
}

#[tokio::test(start_paused = true)]
async fn an_unlimited_write_queue_gives_an_outbox_of_just_under_512_mib() {
    let (sender, _receiver, peer) = spawned(usize::MAX);
    peer.block();
    let shared = taking(8 << 20);
    assert_eq!((0..100).take_while(|_| sender.try_send(shared.clone()).is_ok()).count(), 63);
}

#[tokio::test(start_paused = true)]
async fn the_largest_message_leaves_an_eighth_of_the_outbox() {
    let (sender, _receiver, _peer) = spawned(3200);
    assert_eq!((room_for(&sender, 10_000), room_for(&sender, 50)), (1, 8));
}

#[tokio::test(start_paused = true)]
async fn an_outbox_without_a_limit_is_as_large_as_it_can_be() {
    let (sender, _receiver, peer) = spawned(usize::MAX);
    peer.block();
    assert_eq!(room_for(&sender, 1000), 100);
}

#[tokio::test(start_paused = true)]
async fn the_sink_waits_for_room_and_flushes_all_that_was_sent_since_it_last_waited() {
    let (mut sender, _receiver, peer) = spawned(1000);
    assert_eq!(room_for(&sender, 100), 10);
    waits(SinkExt::feed(&mut sender, "no room".into()));
    waits(SinkExt::flush(&mut sender));
    pass(1).await;
    peer.block();
    sender.try_send("later").unwrap();
    run_for(1, SinkExt::flush(&mut sender)).await;
    peer.unblock();
    timed(SinkExt::flush(&mut sender)).await.0.unwrap();
    assert_eq!(peer.frames().len(), 11);
}

#[tokio::test(start_paused = true)]
async fn a_flush_waits_for_what_was_fed_before_spawning() {
    let (mut ws, peer) = server();
    peer.block();
    at_once(ws.feed("early")).unwrap();
    let (sender, _receiver) = ws.spawn();
    run_for(1, sender.flush()).await;
    peer.unblock();
    timed(sender.flush()).await.0.unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_inbox_takes_its_size_and_is_refilled_when_it_is_emptied() {
    let (_sender, mut receiver, peer) = spawned(1000);
    let frame = peer.frame(BINARY, taking(250).as_bytes());
    for count in [1, 2, 7] {
        peer.write(frame.repeat(count));
        pass(1).await;
    }
    for count in [4, 4, 2] {
        assert_eq!((0..20).take_while(|_| is_ready(receiver.recv())).count(), count);
        pass(1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_peers_close_is_answered_when_the_application_comes_back_or_after_a_second() {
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
        assert_eq!((frame.unwrap().code(), took), (4000.into(), if comes_back { 0 } else { 990 }));
    }
}

#[tokio::test(start_paused = true)]
async fn a_close_waits_for_the_peers_unless_the_inbox_fills() {
    let (sender, _receiver, peer) = spawned(1000);
    let frame = peer.frame(BINARY, taking(500).as_bytes());
    let closing = tokio::spawn(async move { sender.close().await });
    for _ in 0..2 {
        pass(1).await;
        assert!(!closing.is_finished());
        peer.write(frame.clone());
    }
    assert!(matches!(timed(closing).await, (Ok(Ok(())), 0)));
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
        assert_eq!(peer.first_bytes(), []);
        drop(last);
        pass(1).await;
        assert_eq!(peer.first_bytes(), [CLOSE]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_sender_is_refused_as_soon_as_the_connection_fails_and_before_it_has_ended() {
    let (sender, mut receiver, peer) = spawned(1000);
    peer.send(TEXT, "keeps the application busy");
    timed(receiver.recv()).await.0.unwrap().unwrap();
    peer.send(RESERVED, "");
    pass(1).await;
    waits(sender.closed());
    assert!(matches!(at_once(sender.send("late")), Err(Error::Protocol(_))));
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

#[cfg(feature = "hixie")]
#[tokio::test(start_paused = true)]
async fn a_sender_refuses_what_hixie_cannot_carry_and_goes_on() {
    let (sender, _receiver) = crate::input::hixie().await.0.spawn();
    assert!(matches!(at_once(sender.send(vec![0])), Err(Error::Misuse(_))));
    at_once(sender.send("text")).unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_inbox_is_refilled_while_the_application_works_through_a_batch() {
    let (_sender, mut receiver, peer) = spawned(1000);
    peer.write(peer.frame(BINARY, taking(250).as_bytes()).repeat(10));
    timed(receiver.recv()).await.0.unwrap().unwrap();
    pass(1).await;
    assert_eq!((0..20).take_while(|_| is_ready(receiver.recv())).count(), 7);
}
