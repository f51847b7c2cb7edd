//! Backpressure from a transport that is full after an exact number of bytes.

use std::pin::pin;

use futures_util::SinkExt;
use halyard_ws::broadcast::Hub;
use halyard_ws::error::Timeout;
use halyard_ws::{Error, Message, Server};
use tokio::time::Instant;

use crate::peer::*;

#[tokio::test(start_paused = true)]
async fn a_slow_subscriber_is_closed_with_1013_and_holds_nobody_up() {
    for builder in [Hub::builder().backlog_messages(4), Hub::builder().backlog_bytes(4000)] {
        let hub = builder.build().unwrap();
        let ((mut slow, mut slow_peer), (mut quick, mut quick_peer)) =
            (server_with(Server::builder(), 10, ""), server());
        let _subscriptions = [slow.subscribe(&hub, "t"), quick.subscribe(&hub, "t")];
        let slow = tokio::spawn(slow.drain());
        tokio::spawn(quick.drain());
        for index in 0..8 {
            assert_eq!(hub.publish("t", vec![index; 1000]), if index < 5 { 2 } else { 1 });
            quick_peer.expect(BINARY, [index; 1000]).await;
        }
        slow_peer.expect(BINARY, [0; 1000]).await;
        slow_peer.expect_close(1013).await;
        assert!(matches!(slow.await.unwrap(), Err(Error::Lagged)));
    }
}

#[tokio::test(start_paused = true)]
async fn feeding_waits_once_the_queue_is_full() {
    let (mut ws, mut peer) = server_with(Server::builder().write_queue_size(1000), 100, "");
    let mut taken = 0;
    while poll_once(pin!(SinkExt::feed(&mut ws, Message::from(vec![taken; 98])))).await.is_ready() {
        taken += 1;
    }
    assert_eq!(taken, 11, "ten in the queue and one in the transport");
    let (flushed, ()) = tokio::join!(ws.flush(), async {
        for index in 0..taken {
            peer.expect(BINARY, [index; 98]).await;
        }
    });
    flushed.unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_writer_is_woken_although_the_reader_wrote_last() {
    let (start, (ws, mut peer)) = (Instant::now(), server_with(Server::builder(), 100, ""));
    let (mut writer, reader) = ws.split();
    let writing = tokio::spawn(async move { writer.send(noise(150)).await });
    tokio::task::yield_now().await;
    peer.send(PING, "p").await;
    let reading = tokio::spawn(reader.drain());
    tokio::task::yield_now().await;
    reading.abort();
    peer.expect(BINARY, noise(150)).await;
    writing.await.unwrap().unwrap();
    assert_eq!(start.elapsed(), secs(0));
}

#[tokio::test(start_paused = true)]
async fn a_pong_passes_between_the_fragments_of_a_large_message() {
    let (mut ws, mut peer) = server_with(Server::builder().fragment_size(10_000), 100, "");
    ws.feed(noise(1_000_000)).await.unwrap();
    peer.send(PING, "p").await;
    tokio::spawn(ws.drain());
    let mut fragments = 0;
    while peer.next().await.0 != PONG {
        fragments += 1;
    }
    assert!(fragments < 20, "{fragments}");
}

#[tokio::test(start_paused = true)]
async fn a_close_that_the_transport_never_takes_fails_after_one_timeout() {
    let (start, (mut ws, _peer)) = (Instant::now(), server_with(Server::builder(), 10, ""));
    ws.feed(noise(100)).await.unwrap();
    assert!(matches!(ws.close().await, Err(Error::Timeout(Timeout::Closing))));
    assert_eq!(start.elapsed(), secs(5));
}
