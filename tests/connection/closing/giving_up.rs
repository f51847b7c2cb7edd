//! A peer that is dropped or given up, and what it may still hold.

use futures_util::SinkExt;
use halyard_ws::{Client, Server, WebSocket};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::harness::*;

#[tokio::test]
async fn a_connection_that_is_dropped_in_a_blocked_write_frees_its_place_at_once() {
    let server = Server::builder().max_connections(1).write_timeout(None).build().unwrap();
    let (near, _stalled) = sockets().await;
    let mut ws = server.adopt(near, &agreed(""), []).unwrap();
    timeout(millis(300), ws.send(vec![0; 32 << 20])).await.unwrap_err();
    drop(ws);
    server.adopt(sockets().await.0, &agreed(""), []).unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_was_sent_no_message_holds_its_place_for_one_timeout_although_it_pings() {
    let server = Server::builder().max_connections(1).build().unwrap();
    let (near, mut far) = tokio::io::duplex(4096);
    server.adopt(near, &agreed(""), []).unwrap().start_close(1008, "banned").await.unwrap();
    for is_free in [false, false, true] {
        let _ = far.write_all(MASKED_PING).await;
        pass(2000).await;
        assert_eq!(server.adopt(tokio::io::duplex(1).0, &agreed(""), []).is_ok(), is_free);
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_ends_a_half_closed_byte_stream() {
    let server = Server::builder().build().unwrap();
    let (_client, ws) = WebSocket::pair_with(&Client::builder().build().unwrap(), &server).unwrap();
    let mut stream = ws.into_byte_stream();
    stream.shutdown().await.unwrap();
    let reading = tokio::spawn(async move { stream.read_u8().await });
    server.shutdown().await;
    timeout(secs(86_400), reading).await.expect("still open a day after the shutdown").unwrap().unwrap_err();
}

#[tokio::test(start_paused = true)]
async fn a_closing_sink_leaves_a_peer_that_has_been_silent_for_a_second() {
    let (mut ws, mut peer) = pipe::server();
    peer.send(PING, "").await;
    let (outcome, took) = timed(SinkExt::close(&mut ws)).await;
    assert!(took < 2500, "{outcome:?} after {took} ms");
}
