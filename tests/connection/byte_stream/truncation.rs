//! A Close in the middle of a message, when both come in one read.

use halyard_ws::Error;
use tokio::io::AsyncReadExt;

use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn a_byte_stream_gives_the_reason_of_a_close_inside_a_message() {
    let (ws, mut peer) = pipe::client();
    peer.send(BINARY_START, "part").await;
    peer.send_close(1011, "no route").await;
    let error = ws.into_byte_stream().read_to_end(&mut Vec::new()).await.unwrap_err();
    assert!(error.to_string().contains("no route"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn half_a_message_and_a_close_in_one_read_are_no_clean_end_of_a_byte_stream() {
    let (ws, mut peer) = pipe::client();
    peer.send(BINARY, "whole ").await;
    peer.send(BINARY_START, "part").await;
    peer.send_close(1000, "").await;
    let mut got = String::new();
    let outcome = ws.into_byte_stream().read_to_string(&mut got).await;
    assert!(outcome.is_err(), "{outcome:?} with {got:?}");
}

#[tokio::test(start_paused = true)]
async fn half_a_message_and_a_close_in_one_read_are_no_clean_end_of_chunks() {
    let (mut ws, mut peer) = pipe::client();
    peer.send(BINARY_START, "part").await;
    peer.send_close(1000, "").await;
    assert!(matches!(ws.recv_chunk().await, Some(Err(Error::TruncatedMessage))));
}
