//! Cancellation, backpressure and halves.

use std::pin::pin;

use futures_util::{SinkExt, StreamExt};
use halyard_ws::{ByteStream, Client, Error, Message, Reader, Server, WebSocket, Writer};
use tokio::time::Instant;

use crate::peer::*;

#[tokio::test(start_paused = true)]
async fn a_dropped_send_goes_whole_or_not_at_all() {
    for (mut ws, mut peer) in [server_with(Server::builder(), 100, ""), client_with(Client::builder(), 100, "")] {
        stays_pending(ws.send(noise(200_000))).await;
        stays_pending(ws.send("never queued")).await;
        let (sent, ()) = tokio::join!(ws.send("next"), async {
            peer.expect(BINARY, noise(200_000)).await;
            peer.expect(TEXT, "next").await;
        });
        sent.unwrap();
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
async fn reading_goes_on_while_writing_is_stuck_and_the_pong_follows() {
    for (ws, mut peer) in [server_with(Server::builder(), 100, ""), client_with(Client::builder(), 100, "")] {
        let (mut writer, mut reader) = ws.split();
        let writing = tokio::spawn(async move { writer.send(noise(300_000)).await });
        tokio::task::yield_now().await;
        peer.send(PING, "p").await;
        peer.send(TEXT, "through").await;
        assert_eq!(reader.recv().await.unwrap().unwrap(), "through".into());
        peer.expect(BINARY, noise(300_000)).await;
        peer.expect(PONG, "p").await;
        writing.await.unwrap().unwrap();
    }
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
async fn the_reader_finishes_a_send_that_the_writer_gave_up() {
    let (start, (ws, mut peer)) = (Instant::now(), server_with(Server::builder(), 100, ""));
    let (mut writer, reader) = ws.split();
    tokio::spawn(reader.drain());
    stays_pending(writer.send(noise(5000))).await;
    drop(writer);
    peer.expect(BINARY, noise(5000)).await;
    assert!(start.elapsed() < secs(1));
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_is_already_waiting_writes_what_is_fed() {
    let (start, (ws, mut peer)) = (Instant::now(), server());
    let (mut writer, reader) = ws.split();
    tokio::spawn(reader.drain());
    tokio::task::yield_now().await;
    writer.feed("fed").await.unwrap();
    peer.expect(TEXT, "fed").await;
    assert_eq!(start.elapsed(), secs(0));
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_moves_to_another_task_wakes_that_one() {
    let (start, (mut ws, mut peer)) = (Instant::now(), server());
    stays_pending(ws.recv()).await;
    tokio::spawn(ws.drain());
    peer.expect(PING, "").await;
    assert_eq!(start.elapsed(), secs(20));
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

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn four_halves_on_two_threads_exchange_everything() {
    let (client, server) = pair(777);
    let messages = || (0..300).map(|index| Message::from(noise(index * 37)));
    let mut tasks = Vec::new();
    for (mut writer, reader) in [client.split(), server.split()] {
        let reading = tokio::spawn(reader.map(Result::unwrap).take(300).collect::<Vec<_>>());
        let writing = tokio::spawn(async move {
            for message in messages() {
                writer.send(message).await?;
            }
            Ok::<_, Error>(writer)
        });
        tasks.push((reading, writing));
    }
    let mut writers = Vec::new();
    for (reading, writing) in tasks {
        assert!(reading.await.unwrap().into_iter().eq(messages()));
        writers.push(writing.await.unwrap().unwrap());
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_forwards_into_a_sink() {
    let (mut client, server) = pair(1000);
    let (writer, reader) = server.split();
    let forwarding = tokio::spawn(reader.forward(writer));
    client.send("round").await.unwrap();
    assert_eq!(client.next().await.unwrap().unwrap(), "round".into());
    client.close().await.unwrap();
    forwarding.await.unwrap().unwrap();
}

#[test]
fn handles_and_futures_can_cross_threads() {
    fn shareable<T: Send + Sync + Unpin + 'static>() {}
    fn sendable(_: impl Future + Send) {}
    shareable::<(WebSocket, Reader, Writer, ByteStream, Error, Message)>();
    let _ = |mut ws: WebSocket| {
        sendable(async move {
            let _ =
                (ws.recv().await, ws.recv_event().await, ws.recv_chunk().await, ws.send("").await, ws.feed("").await);
            let _ = (ws.ping("").await, ws.send_prepared(&"".into()).await, ws.send_uncompressed("").await);
            let _ = ws.stream_text().write("").await;
            let _ = (ws.start_close(1000, "").await, ws.close().await, ws.drain().await);
        })
    };
}
