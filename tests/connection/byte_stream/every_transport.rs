//! The `AsyncRead + AsyncWrite` adapter.

use std::io::ErrorKind;

use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional, duplex};
use tokio::time::sleep;

use super::*;

#[tokio::test(start_paused = true)]
async fn a_tunnel_carries_a_late_answer_after_a_half_close() {
    let (client, server) = pair(5000).await;
    let ((mut caller, mut entry), (mut exit, mut service)) = (duplex(3000), duplex(3000));
    let near = tokio::spawn(async move { copy_bidirectional(&mut entry, &mut client.into_byte_stream()).await });
    let far = tokio::spawn(async move { copy_bidirectional(&mut server.into_byte_stream(), &mut exit).await });
    tokio::spawn(async move {
        let mut request = Vec::new();
        service.read_to_end(&mut request).await.unwrap();
        for part in request.chunks(100_000) {
            // Both are longer than `close_timeout`. A paced clock would take long over the second.
            sleep(secs(if clock::is_paced() { 6 } else { 30 })).await;
            service.write_all(part).await.unwrap();
        }
    });
    caller.write_all(&noise(300_000)).await.unwrap();
    caller.shutdown().await.unwrap();
    let mut answer = Vec::new();
    caller.read_to_end(&mut answer).await.unwrap();
    assert!(answer == noise(300_000));
    assert_eq!([near.await.unwrap().unwrap(), far.await.unwrap().unwrap()], [(300_000, 300_000); 2]);
}

#[tokio::test(start_paused = true)]
async fn an_ordinary_peer_sees_binary_messages_and_a_clean_close() {
    let (ws, mut peer) = server().await;
    let mut stream = ws.into_byte_stream();
    stream.write_all(b"out").await.unwrap();
    peer.expect(BINARY, "out").await;
    peer.write([peer.frame(BINARY, "a"), peer.frame(BINARY, ""), peer.frame(TEXT, "b")].concat()).await;
    stream.shutdown().await.unwrap();
    peer.expect_close(1000).await;
    peer.send_close(1000, "").await;
    let mut text = String::new();
    stream.read_to_string(&mut text).await.unwrap();
    assert_eq!(text, "ab");
    peer.expect_end().await;
}

#[tokio::test(start_paused = true)]
async fn an_end_that_is_not_normal_never_reads_as_the_end_of_the_stream() {
    for (close, kind) in [(None, ErrorKind::UnexpectedEof), (Some(1001), ErrorKind::ConnectionAborted)] {
        let (ws, mut peer) = server().await;
        if let Some(code) = close {
            peer.send_close(code, "").await;
        }
        peer.io.shutdown().await.unwrap();
        let mut stream = ws.into_byte_stream();
        for _ in 0..2 {
            assert_eq!(stream.read(&mut [0]).await.unwrap_err().kind(), kind);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn dropping_before_shutdown_tells_the_peer_that_the_stream_is_incomplete() {
    let (ws, mut peer) = server().await;
    peer.send_close(1000, "").await;
    assert_eq!(ws.into_byte_stream().read(&mut [0]).await.unwrap(), 0);
    peer.expect_close(1001).await;
}
