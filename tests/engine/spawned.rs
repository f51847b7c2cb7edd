//! A connection with a task of its own.

use std::time::Duration;

use futures_util::{FutureExt, SinkExt, StreamExt, stream};
use halyard_ws::broadcast::Hub;
use halyard_ws::error::{Timeout, TrySendError};
use halyard_ws::{Client, CloseCode, Error, Message, Receiver, Sender, Server, WebSocket};
use tokio::io::duplex;
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep, timeout};

use crate::support::*;

async fn spawned_echo((sender, mut receiver): (Sender, Receiver), pause: Duration) -> Result<(), Error> {
    while let Some(message) = receiver.recv().await {
        sleep(pause).await;
        sender.send(message?).await?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn a_busy_handler_keeps_its_connection_and_its_broadcasts() {
    let (hub, (mut client, server)) = (Hub::new(), WebSocket::pair());
    let handles = server.spawn();
    let _subscription = handles.0.subscribe(&hub, "t");
    tokio::spawn(spawned_echo(handles, secs(600)));
    client.send("slow").await.unwrap();
    tokio::spawn(sleep(secs(100)).map(move |()| hub.publish("t", "news")));
    let start = Instant::now();
    assert_eq!((client.recv().await.unwrap().unwrap(), start.elapsed()), ("news".into(), secs(100)));
    assert_eq!((client.recv().await.unwrap().unwrap(), start.elapsed()), ("slow".into(), secs(600)));
}

#[tokio::test(start_paused = true)]
async fn a_full_inbox_holds_the_peer_back_and_loses_nothing() {
    for len in [0, 1000] {
        let (near, far) = duplex(4096);
        let (sender, mut receiver) = server(Server::builder(), far).spawn();
        let (mut writer, mut reader) = client(Client::builder().write_timeout(None), near).split();
        let mut sent = 0;
        let reading = tokio::spawn(async move { reader.recv().await.map(|message| (message, reader)) });
        while let Ok(fed) = timeout(secs(600), writer.feed(vec![0; len])).await {
            fed.unwrap();
            sent += 1;
        }
        assert!(sent * (len + 4) < 400 << 10, "{sent}");
        sender.send("still here").await.unwrap();
        let (first, reader) = reading.await.unwrap().unwrap();
        assert_eq!(first.unwrap(), "still here".into());
        tokio::spawn(reader.drain());
        for _ in 0..sent {
            receiver.recv().await.unwrap().unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_outbox_is_bounded_in_bytes_and_flush_waits_for_the_transport() {
    let (mut client, server) = pair();
    let (sender, _receiver) = server.spawn();
    let mut queued = 0;
    while timeout(secs(1), sender.send(vec![0; 10_000])).await.is_ok() {
        queued += 1;
    }
    assert_eq!(queued, 13);
    assert!(matches!(sender.try_send(vec![1; 10_000]), Err(TrySendError::Full(back)) if back.as_bytes()[0] == 1));
    sender.try_send("small").unwrap();
    assert!(timeout(secs(1), sender.flush()).await.is_err());
    let reading = async {
        for _ in 0..queued + 1 {
            message(&mut client).await;
        }
    };
    tokio::join!(sender.flush(), reading).0.unwrap();
    let mut idle = sender.clone();
    std::future::poll_fn(|cx| idle.poll_ready_unpin(cx)).await.unwrap();
    timeout(secs(1), sender.send(vec![0; 1 << 20])).await.expect("a large message fits an empty queue").unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn each_sender_keeps_its_order_and_gets_its_turns() {
    let (client, server) = pair();
    let ((sender, receiver), (_theirs, from_us)) = (server.spawn(), client.spawn());
    for id in 0..4 {
        let (sender, messages) = (sender.clone(), (0..250).map(move |index| Message::from([id, index].repeat(500))));
        tokio::spawn(async move {
            if id < 2 {
                return sender.clone().send_all(&mut stream::iter(messages.map(Ok))).await;
            }
            for message in messages {
                Sender::send(&sender, message).await?;
            }
            Ok(())
        });
    }
    drop((sender, receiver));
    let received: Vec<_> = from_us.map(|message| message.unwrap().into_bytes()).collect().await;
    for id in 0..4 {
        assert!(received.iter().filter(|bytes| bytes[0] == id).map(|bytes| bytes[1]).eq(0..250));
    }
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
async fn the_peers_close_is_answered_while_the_application_is_away() {
    for (unread, wait) in [(0, secs(0)), (1, secs(1))] {
        let (start, (mut client, server)) = (Instant::now(), pair());
        let (sender, mut receiver) = server.spawn();
        for _ in 0..unread {
            client.feed("unread").await.unwrap();
        }
        client.close_with(4001, "kicked").await.unwrap();
        assert_eq!(start.elapsed(), wait);
        assert_eq!(sender.closed().await.unwrap().reason(), "kicked");
        assert!(matches!(sender.send("late").await, Err(Error::Closed)));
        assert!(matches!(sender.try_send("late"), Err(TrySendError::Failed(Error::Closed))));
        assert_eq!((&mut receiver).count().await, unread);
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
async fn a_burst_through_a_receiver_does_not_empty_the_room() {
    let (hub, (mut member, mut theirs), (mut flooder, ours)) = (Hub::new(), pair(), pair());
    let _subscription = theirs.subscribe(&hub, "t");
    tokio::spawn(theirs.drain());
    tokio::spawn(ours.spawn().1.map(move |message| hub.publish("t", message.unwrap())).count());
    tokio::spawn(async move { while flooder.feed(vec![0; 100]).await.is_ok() {} });
    for _ in 0..4000 {
        message(&mut member).await;
        sleep(millis(1)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_flush_waits_for_what_was_fed_before_the_spawn_or_since_a_cancelled_flush() {
    let (mut client, mut server) = pair();
    server.feed(vec![0; 50_000]).await.unwrap();
    let (mut sender, _receiver) = server.spawn();
    assert!(timeout(secs(1), SinkExt::flush(&mut sender)).await.is_err());
    message(&mut client).await;
    Sender::send(&sender, vec![0; 50_000]).await.unwrap();
    assert!(timeout(secs(1), SinkExt::flush(&mut sender)).await.is_err());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn a_receiver_on_another_thread_never_leaves_the_task_holding() {
    let (near, far) = duplex(1 << 20);
    let (_sender, receiver) = server(Server::builder().keepalive_interval(None).write_queue_size(2000), far).spawn();
    let mut client = client(Client::builder(), near);
    tokio::spawn(async move { while client.feed(vec![0; 300]).await.is_ok() {} });
    let counting = tokio::spawn(receiver.take(20_000).count());
    assert_eq!(timeout(secs(90), counting).await.expect("the task went on holding").unwrap(), 20_000);
}
