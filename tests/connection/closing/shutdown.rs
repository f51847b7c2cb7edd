//! How each kind of call obeys a server's order to close.

use halyard_ws::http::HeaderMap;
use halyard_ws::{Error, Server};
use tokio::io::AsyncReadExt;

use crate::harness::*;

fn connected() -> (Server, wire::Ws, wire::Peer) {
    let server = Server::builder().build().unwrap();
    let (ws, peer) = wire::server_of(&server, &HeaderMap::new());
    (server, ws, peer)
}

fn going_away() -> (u8, Vec<u8>) {
    (CLOSE, b"\x03\xE9shutting down".into())
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_is_dropped_sends_the_close_and_ends_the_shutdown() {
    let ((server, ws, peer), task) = (connected(), Task::default());
    // Giving the order again does not take it back.
    waits(server.shutdown());
    let mut shutdown = std::pin::pin!(server.shutdown());
    task.waits(shutdown.as_mut());
    drop(ws);
    assert_eq!(peer.frames(), [going_away()]);
    assert!(task.is_woken() && task.run(shutdown).is_ready());
}

#[tokio::test(start_paused = true)]
async fn a_feed_is_refused() {
    let (server, mut ws, peer) = connected();
    waits(server.shutdown());
    assert!(matches!(at_once(ws.feed("late")), Err(Error::Closed)));
    assert_eq!(peer.frames(), [going_away()]);
}

#[tokio::test(start_paused = true)]
async fn a_read_sends_the_close_before_it_hands_over_a_message() {
    let (server, mut ws, peer) = connected();
    waits(ws.recv());
    waits(server.shutdown());
    peer.send(TEXT, "crossed");
    at_once(ws.recv()).unwrap().unwrap();
    assert_eq!(peer.frames(), [going_away()]);
}

#[tokio::test(start_paused = true)]
async fn a_spawned_connection_first_sends_all_that_is_queued() {
    let (server, ws, peer) = connected();
    let (sender, _receiver) = ws.spawn();
    peer.block();
    for text in ["in the engine", "in the outbox"] {
        sender.try_send(text).unwrap();
        pass(1).await;
    }
    run_for(1, server.shutdown()).await;
    peer.unblock();
    pass(1).await;
    assert_eq!(peer.frames(), [(TEXT, "in the engine".into()), (TEXT, "in the outbox".into()), going_away()]);
    peer.send(CLOSE, going_away().1);
    assert_eq!(timed(server.shutdown()).await.1, 0);
}

#[tokio::test(start_paused = true)]
async fn the_end_of_a_connection_is_counted_under_its_cause() {
    let (server, mut ws, peer) = connected();
    waits(server.shutdown());
    waits(ws.recv());
    peer.send(CLOSE, going_away().1);
    assert!(at_once(ws.recv()).is_none());
    let counted: Vec<_> = server.stats().closes.by_cause().filter(|(_, count)| *count > 0).collect();
    assert_eq!(counted, [("going_away", 1)]);
}

#[tokio::test(start_paused = true)]
async fn a_byte_stream_sends_the_close_while_it_hands_over_the_bytes_of_one_message() {
    let (server, ws, peer) = connected();
    let mut stream = ws.into_byte_stream();
    peer.send(BINARY, "ab");
    at_once(stream.read_u8()).unwrap();
    waits(server.shutdown());
    at_once(stream.read_u8()).unwrap();
    assert_eq!(peer.frames(), [going_away()]);
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_with_the_normal_code_is_no_half_close_to_a_byte_stream() {
    let server = Server::builder().shutdown_code(1000).build().unwrap();
    let mut stream = wire::server_of(&server, &HeaderMap::new()).0.into_byte_stream();
    waits(server.shutdown());
    assert!(matches!(timed(stream.read_u8()).await, (Err(_), 5000)));
}
