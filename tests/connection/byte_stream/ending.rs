//! Half closes, and ends that a byte stream must not take for the end of its bytes.

use std::io::ErrorKind;

use halyard_ws::WebSocket;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::sleep;

use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn an_answer_may_come_long_after_a_half_close() {
    for (delay, is_the_client_asking) in [(60, true), (60, false), (3600, true)] {
        let (client, server) = WebSocket::pair();
        let ends = if is_the_client_asking { [client, server] } else { [server, client] };
        let [mut caller, mut service] = ends.map(WebSocket::into_byte_stream);
        tokio::spawn(async move {
            service.read_to_end(&mut Vec::new()).await?;
            sleep(secs(delay)).await;
            service.write_all(b"answer").await?;
            service.shutdown().await
        });
        caller.write_all(b"query").await.unwrap();
        caller.shutdown().await.unwrap();
        let mut answer = String::new();
        caller.read_to_string(&mut answer).await.unwrap();
        assert_eq!(answer, "answer");
    }
}

/// No ping can follow a Close, so only the kernel can find out that the peer has vanished.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_half_closed_stream_leaves_its_socket_to_tcp_keepalive() {
    let (near, _far) = sockets().await;
    let socket = socket2::SockRef::from(&near).try_clone().unwrap();
    let mut stream = adopt_client(halyard_ws::Client::builder(), near).into_byte_stream();
    stream.shutdown().await.unwrap();
    waits(stream.read_u8());
    assert!(socket.keepalive().unwrap());
}

#[tokio::test(start_paused = true)]
async fn the_error_for_an_abnormal_close_has_its_code_and_reason() {
    for code in [1001, 1011, 4000] {
        let (ws, mut peer) = pipe::client();
        let mut stream = ws.into_byte_stream();
        peer.send_close(code, "no route to the desktop").await;
        for _ in 0..2 {
            let error = stream.read_u8().await.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::ConnectionAborted);
            let text = error.to_string();
            assert!(text.contains(&code.to_string()) && text.contains("no route to the desktop"), "{text}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_close_in_the_middle_of_a_message_is_not_the_end_of_the_stream() {
    let (ws, mut peer) = pipe::server();
    let mut stream = ws.into_byte_stream();
    peer.send(BINARY_START, "a").await;
    assert_eq!(stream.read_u8().await.unwrap(), b'a');
    peer.send_close(1000, "").await;
    for _ in 0..2 {
        stream.read(&mut [0]).await.unwrap_err();
    }
}
