//! Cancellation, backpressure and halves.

use futures_util::StreamExt;
use halyard_ws::{Client, Error, Message, Server};
use tokio::time::Instant;

use super::*;

#[tokio::test(start_paused = true)]
async fn a_dropped_send_goes_whole_or_not_at_all() {
    for (mut ws, mut peer) in
        [server_with(Server::builder(), 10_000, "").await, client_with(Client::builder(), 10_000, "").await]
    {
        stays_pending(ws.send(noise(OVERFULL))).await;
        stays_pending(ws.send("never queued")).await;
        let (sent, ()) = tokio::join!(ws.send("next"), async {
            peer.expect(BINARY, noise(OVERFULL)).await;
            peer.expect(TEXT, "next").await;
        });
        sent.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn reading_goes_on_while_writing_is_stuck_and_the_pong_follows() {
    for (ws, mut peer) in
        [server_with(Server::builder(), 10_000, "").await, client_with(Client::builder(), 10_000, "").await]
    {
        let (mut writer, mut reader) = ws.split();
        let writing = tokio::spawn(async move { writer.send(noise(OVERFULL)).await });
        tokio::task::yield_now().await;
        peer.send(PING, "p").await;
        peer.send(TEXT, "through").await;
        assert_eq!(reader.recv().await.unwrap().unwrap(), "through".into());
        peer.expect(BINARY, noise(OVERFULL)).await;
        peer.expect(PONG, "p").await;
        writing.await.unwrap().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn the_reader_finishes_a_send_that_the_writer_gave_up() {
    let (start, (ws, mut peer)) = (Instant::now(), server_with(Server::builder(), 10_000, "").await);
    let (mut writer, reader) = ws.split();
    tokio::spawn(reader.drain());
    stays_pending(writer.send(noise(OVERFULL))).await;
    drop(writer);
    peer.expect(BINARY, noise(OVERFULL)).await;
    assert!(start.elapsed() < secs(10), "it waited for keepalive");
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_is_already_waiting_writes_what_is_fed() {
    let (start, (ws, mut peer)) = (Instant::now(), server().await);
    let (mut writer, reader) = ws.split();
    tokio::spawn(reader.drain());
    tokio::task::yield_now().await;
    writer.feed("fed").await.unwrap();
    peer.expect(TEXT, "fed").await;
    assert_elapsed(start, secs(0));
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_moves_to_another_task_wakes_that_one() {
    let (start, (mut ws, mut peer)) = (Instant::now(), server().await);
    stays_pending(ws.recv()).await;
    tokio::spawn(ws.drain());
    peer.expect(PING, "").await;
    assert_elapsed(start, secs(20));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn four_halves_on_two_threads_exchange_everything() {
    let (client, server) = pair(777).await;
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
    let (mut client, server) = pair(1000).await;
    let (writer, reader) = server.split();
    let forwarding = tokio::spawn(reader.forward(writer));
    client.send("round").await.unwrap();
    assert_eq!(client.next().await.unwrap().unwrap(), "round".into());
    client.close().await.unwrap();
    forwarding.await.unwrap().unwrap();
}
