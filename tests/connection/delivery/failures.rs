//! Each call reports what could not be written.

use std::io::ErrorKind;

use futures_util::{StreamExt, stream};
use halyard_ws::Error;

use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn a_lost_pong_fails_no_flush_but_the_close_that_follows_fails() {
    let (mut ws, peer) = wire::server();
    peer.state().write_error = Some(ErrorKind::BrokenPipe);
    peer.send(PING, "");
    waits(ws.recv());
    at_once(ws.flush()).unwrap();
    assert!(matches!(at_once(ws.start_close(1000, "")), Err(Error::Io(_))));
}

#[tokio::test(start_paused = true)]
async fn a_close_reports_an_earlier_failure_although_nothing_was_lost() {
    let (mut ws, peer) = wire::server();
    peer.send(RESERVED, "");
    waits(ws.recv());
    assert!(matches!(at_once(ws.start_close(1000, "")), Err(Error::Protocol(_))));
}

#[tokio::test(start_paused = true)]
async fn forwarding_to_a_peer_that_has_gone_fails() {
    for count in [0, 1, 100] {
        let (writer, _reader) = pair().0.split();
        assert!(stream::iter(numbers(count).map(Ok)).forward(writer).await.is_err());
        let whole = pair().0;
        assert!(stream::iter(numbers(count).map(Ok)).forward(whole).await.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn every_way_to_finish_reports_what_could_not_be_written() {
    let mut ws = pair().0;
    ws.feed("lost").await.unwrap();
    for _ in 0..2 {
        assert!(matches!(ws.start_close(1000, "").await, Err(Error::Io(_))));
        assert!(ws.flush().await.is_err() && ws.close().await.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn the_peers_close_does_not_hide_a_message_that_was_never_written() {
    let (mut client, mut server) = pair();
    server.start_close(1000, "").await.unwrap();
    drop(server);
    // The transport lingers for this long.
    pass(5001).await;
    client.feed("lost").await.unwrap();
    assert!(client.recv().await.is_none());
    assert!(client.flush().await.is_err() && client.close().await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_backlog_that_overflows_just_before_a_write_fails_does_not_hide_the_peers_last_message() {
    let hub = halyard_ws::broadcast::Hub::builder().backlog_messages(1).build().unwrap();
    let (mut ws, peer) = wire::server();
    let _subscription = ws.subscribe(&hub, "room");
    at_once(ws.feed("lost")).unwrap();
    assert_eq!([(); 2].map(|()| hub.publish("room", "news")), [1, 0]);
    peer.state().write_error = Some(ErrorKind::BrokenPipe);
    at_once(ws.flush()).unwrap_err();
    peer.send(TEXT, "last");
    assert_eq!(at_once(ws.recv()).unwrap().unwrap(), "last".into());
}
