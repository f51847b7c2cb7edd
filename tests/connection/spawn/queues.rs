//! The two queues of a spawned connection.

use std::pin::pin;

use futures_util::{FutureExt, SinkExt, StreamExt, stream};
#[cfg(feature = "hixie")]
use halyard_ws::Error;
use halyard_ws::broadcast::Hub;
use halyard_ws::error::TrySendError;
use halyard_ws::{Client, Message, Sender, Server, WebSocket};
use tokio::io::duplex;
use tokio::time::{Instant, sleep, timeout};

use super::{spawned, spawned_echo};
use crate::harness::*;

/// A message that takes so much of the write queue, which is less than 1 KiB.
fn queuing(room: usize) -> Message {
    vec![0; room - 2].into()
}

fn room_for(sender: &Sender, room: usize) -> usize {
    (0..100).take_while(|_| sender.try_send(queuing(room)).is_ok()).count()
}

#[tokio::test(start_paused = true)]
async fn the_queue_has_all_its_room_again_after_each_flush() {
    let (mut sender, _receiver, _peer) = spawned(1000);
    for _ in 0..2 {
        at_once(SinkExt::feed(&mut sender, queuing(200))).unwrap();
        assert_eq!(room_for(&sender, 100), 8);
        timed(sender.flush()).await.0.unwrap();
    }
    assert_eq!(room_for(&sender, 50), 20);
}

#[tokio::test(start_paused = true)]
async fn a_message_of_any_size_fits_a_queue_that_is_not_full() {
    let (sender, _receiver, _peer) = spawned(1000);
    sender.try_send(queuing(999)).unwrap();
    sender.try_send(vec![0; 10_000]).unwrap();
    assert_eq!(room_for(&sender, 2), 0);
}

#[tokio::test(start_paused = true)]
async fn a_queue_without_a_limit_is_as_large_as_it_can_be() {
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
    let (mut ws, peer) = wire::server();
    peer.block();
    at_once(ws.feed("early")).unwrap();
    let (mut sender, _receiver) = ws.spawn();
    run_for(1, sender.flush()).await;
    run_for(1, SinkExt::flush(&mut sender)).await;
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

#[cfg(feature = "hixie")]
#[tokio::test(start_paused = true)]
async fn a_sender_refuses_what_hixie_cannot_carry_and_goes_on() {
    let (sender, _receiver) = wire::hixie().await.0.spawn();
    assert!(matches!(at_once(sender.send(vec![0])), Err(Error::Misuse(_))));
    at_once(sender.send("text")).unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_inbox_is_refilled_when_half_of_it_has_been_taken() {
    let (_sender, mut receiver, peer) = spawned(1000);
    peer.write(peer.frame(BINARY, taking(250).as_bytes()).repeat(10));
    for _ in 0..2 {
        timed(receiver.recv()).await.0.unwrap().unwrap();
    }
    pass(1).await;
    assert_eq!((0..20).take_while(|_| is_ready(receiver.recv())).count(), 4);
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
        let (sender, mut receiver) = adopt_server(Server::builder(), far).spawn();
        let (mut writer, mut reader) = adopt_client(Client::builder().write_timeout(None), near).split();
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
async fn the_queue_is_bounded_in_bytes_and_flush_waits_for_the_transport() {
    let (mut client, server) = pair();
    let (sender, _receiver) = server.spawn();
    let mut queued = 0;
    while timeout(secs(1), sender.send(vec![0; 10_000])).await.is_ok() {
        queued += 1;
    }
    assert_eq!(queued, 14);
    assert!(matches!(sender.try_send(vec![1; 10_000]), Err(TrySendError::Full(back)) if back.as_bytes()[0] == 1));
    assert!(timeout(secs(1), sender.flush()).await.is_err());
    let reading = async {
        for _ in 0..queued {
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

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn a_receiver_on_another_thread_never_leaves_the_task_holding() {
    let (near, far) = duplex(1 << 20);
    let (_sender, receiver) =
        adopt_server(Server::builder().keepalive_interval(None).write_queue_size(2000), far).spawn();
    let mut client = adopt_client(Client::builder(), near);
    tokio::spawn(async move { while client.feed(vec![0; 300]).await.is_ok() {} });
    let counting = tokio::spawn(receiver.take(20_000).count());
    assert_eq!(timeout(secs(90), counting).await.expect("the task went on holding").unwrap(), 20_000);
}

#[tokio::test(start_paused = true)]
async fn a_small_send_does_not_pass_a_large_one_that_waits_for_room() {
    let (near, far) = duplex(4096);
    let mut peer = adopt_client(Client::builder(), near);
    let (sender, _receiver) = adopt_server(Server::builder().write_queue_size(1000), far).spawn();
    sender.send(vec![0; 1000]).await.unwrap();
    let mut large = pin!(sender.send(vec![1; 800]));
    assert!(large.as_mut().now_or_never().is_none());
    assert!(sender.send("cancelled").now_or_never().is_none());
    large.await.unwrap();
    sender.send("small").await.unwrap();
    for expected in [Message::from(vec![0; 1000]), vec![1; 800].into(), "small".into()] {
        assert_eq!(message(&mut peer).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn the_inbox_stops_at_the_message_that_fills_it_and_is_not_refilled_for_each_that_is_taken() {
    let (_sender, mut receiver, peer) = spawned(1000);
    peer.write(peer.frame(BINARY, taking(300).as_bytes()).repeat(10));
    receiver.recv().await.unwrap().unwrap();
    pass(1).await;
    assert_eq!((0..20).take_while(|_| is_ready(receiver.recv())).count(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_flush_does_not_wait_for_what_is_sent_after_its_messages_have_left() {
    let (sender, _receiver, peer) = spawned(1000);
    sender.try_send("first").unwrap();
    let mut flush = pin!(sender.flush());
    waits(flush.as_mut());
    pass(1).await;
    peer.block();
    sender.try_send("later").unwrap();
    at_once(flush).unwrap();
}
