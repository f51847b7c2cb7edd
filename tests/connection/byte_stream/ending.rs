//! Half closes, and ends that a byte stream must not take for the end of its bytes.

use std::io::ErrorKind;

use halyard_ws::{CloseFrame, WebSocket};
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
    // Nine probes share the keepalive timeout of 20 s.
    assert_eq!([socket.tcp_keepalive_time().unwrap(), socket.tcp_keepalive_interval().unwrap()], [secs(20), secs(2)]);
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
async fn the_peers_close_frame_can_be_seen_once_reading_has_ended() {
    for code in [1011, 1000] {
        let (ws, mut peer) = pipe::client();
        let mut stream = ws.into_byte_stream();
        assert_eq!(stream.close_frame(), None);
        peer.send_close(code, "why").await;
        assert_eq!(stream.read(&mut [0]).await.ok(), (code == 1000).then_some(0));
        assert_eq!(stream.close_frame(), Some(&CloseFrame::new(code, "why").unwrap()));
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

#[tokio::test(start_paused = true)]
async fn a_stream_for_binary_only_gives_the_bytes_before_a_text_and_then_fails_with_1003() {
    for (first, text) in [(TEXT, "ok"), (TEXT, ""), (TEXT_START, "o")] {
        for (ws, mut peer) in [pipe::server(), pipe::client()] {
            let (mut stream, mut bytes) = (ws.into_byte_stream().binary_only(), Vec::new());
            let mut frames = vec![peer.frame(BINARY, [0x20, 2]), peer.frame(first, text)];
            frames.extend((first == TEXT_START).then(|| peer.frame(LAST, "k")));
            frames.extend([peer.frame(BINARY, [0, 0]), peer.frame(CLOSE, NORMAL)]);
            peer.write(frames.concat()).await;
            let outcome = stream.read_to_end(&mut bytes).await;
            assert_eq!(bytes, [0x20, 2]);
            outcome.unwrap_err();
            stream.read(&mut [0]).await.unwrap_err();
            timed(peer.expect_close(1003)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_for_binary_only_takes_fragments_and_control_frames() {
    let (ws, mut peer) = pipe::server();
    let (mut stream, mut text) = (ws.into_byte_stream().binary_only(), String::new());
    for (first, payload) in [(BINARY_START, "a"), (PING, "p"), (LAST, "b"), (BINARY, ""), (BINARY, "c"), (CLOSE, "")] {
        peer.send(first, payload).await;
    }
    stream.read_to_string(&mut text).await.unwrap();
    assert_eq!(text, "abc");
}

#[tokio::test(start_paused = true)]
async fn without_half_closes_the_peers_close_is_answered_at_once() {
    for (ws, peer) in [wire::server(), wire::client()] {
        let (mut stream, mut text) = (ws.into_byte_stream().no_half_close(), String::new());
        peer.send(BINARY, "last");
        peer.send(CLOSE, NORMAL);
        assert!(matches!(timed(stream.read_to_string(&mut text)).await, (Ok(4), 0)));
        assert_eq!(peer.frames(), [(CLOSE, NORMAL.into())]);
        assert_eq!(stream.write(b"late").await.unwrap_err().kind(), ErrorKind::BrokenPipe);
        assert!(matches!(timed(stream.shutdown()).await, (Ok(()), 0)));
        assert_eq!(peer.first_bytes(), b"");
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_for_binary_only_refuses_text_after_its_own_half_close() {
    let (ws, peer) = wire::server();
    let mut stream = ws.into_byte_stream().binary_only();
    at_once(stream.shutdown()).unwrap();
    peer.send(TEXT, "text");
    peer.send(BINARY, "bytes");
    timed(stream.read_u8()).await.0.unwrap_err();
}

/// A stream that has read to the end of its peer's bytes.
fn half_closed_by_the_peer() -> (halyard_ws::ByteStream<Wire>, wire::Peer) {
    let (ws, peer) = wire::server();
    let mut stream = ws.into_byte_stream();
    peer.send(CLOSE, NORMAL);
    assert_eq!(at_once(stream.read(&mut [0])).unwrap(), 0);
    (stream, peer)
}

#[tokio::test(start_paused = true)]
async fn a_write_that_fails_after_the_peers_half_close_gives_the_transports_error() {
    let (mut stream, peer) = half_closed_by_the_peer();
    peer.state().write_error = Some(ErrorKind::ConnectionReset);
    assert_eq!(at_once(stream.write(b"answer")).unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[tokio::test(start_paused = true)]
async fn the_close_that_ends_the_second_direction_has_the_write_timeout_to_leave() {
    let (mut stream, peer) = half_closed_by_the_peer();
    peer.block();
    assert!(matches!(timed(stream.shutdown()).await, (Err(_), 60_000)));
}
