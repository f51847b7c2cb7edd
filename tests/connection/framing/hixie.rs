//! The framing of the hixie draft, sections 4.2 and 5.3.

use halyard_ws::broadcast::Hub;
use halyard_ws::error::{Misuse, Violation};
use halyard_ws::{Client, CloseCode, Error, Server, WireProtocol};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

use crate::harness::{Ws, failure, message, secs, stays_pending};

const REQUEST: &[u8] = b"GET /demo HTTP/1.1\r\nUpgrade: WebSocket\r\nConnection: Upgrade\r\nHost: example.com\r\nOrigin: http://example.com\r\n\r\n";

async fn read_head(io: &mut DuplexStream) -> String {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(io.read_u8().await.unwrap().into());
    }
    head
}

async fn server(capacity: usize) -> (Ws, DuplexStream) {
    let (server, (near, mut far)) =
        (Server::builder().hixie().max_message_size(200_000).build().unwrap(), duplex(capacity));
    let (ws, _) = tokio::join!(server.accept(near), async {
        far.write_all(REQUEST).await.unwrap();
        read_head(&mut far).await
    });
    (ws.unwrap(), far)
}

async fn client(capacity: usize) -> (Ws, DuplexStream) {
    let (client, (near, mut far)) =
        (Client::builder().hixie().max_message_size(200_000).build().unwrap(), duplex(capacity));
    let (ws, ()) = tokio::join!(client.connect_over(near, "ws://example.com/demo"), async {
        let head = read_head(&mut far).await;
        let origin = head.lines().find_map(|line| line.strip_prefix("Origin: ")).unwrap();
        let response = format!(
            "HTTP/1.1 101 Web Socket Protocol Handshake\r\nUpgrade: WebSocket\r\nConnection: Upgrade\r\n\
             WebSocket-Origin: {origin}\r\nWebSocket-Location: ws://example.com/demo\r\n\r\n"
        );
        far.write_all(response.as_bytes()).await.unwrap();
    });
    (ws.unwrap(), far)
}

async fn expect(io: &mut DuplexStream, expected: &[u8]) {
    let mut bytes = vec![0; expected.len()];
    io.read_exact(&mut bytes).await.unwrap();
    assert_eq!(bytes, expected);
}

#[tokio::test(start_paused = true)]
async fn text_stands_between_00_and_ff_and_other_frames_are_skipped() {
    // A sentinel frame of another type, an empty length-prefixed one, and one of 130 bytes that look like frames.
    let skipped = [&b"\x01skip\xFF\xFF\x00\x80\x81\x02"[..], &b"\x00\xFF".repeat(65)].concat();
    let input = [b"\x00Hello\xFF", &skipped[..], b"\x00\xFF\x00\0", "数".as_bytes(), b"\xFF"].concat();
    for capacity in [1, 7, 1000] {
        for (mut ws, mut far) in [server(capacity).await, client(capacity).await] {
            assert_eq!(ws.wire_protocol(), WireProtocol::Hixie);
            let (written, ()) = tokio::join!(far.write_all(&input), async {
                for text in ["Hello", "", "\0数"] {
                    assert_eq!(message(&mut ws).await, text.into());
                }
            });
            written.unwrap();
            tokio::join!(ws.send("Hello"), expect(&mut far, b"\x00Hello\xFF")).0.unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_message_can_arrive_one_byte_at_a_time() {
    let (mut ws, mut far) = client(1).await;
    let text = "é".repeat(50_000);
    let input = [b"\x00", text.as_bytes(), b"\xFF"].concat();
    assert!(tokio::join!(message(&mut ws), far.write_all(&input)).0 == text.into());
}

#[tokio::test(start_paused = true)]
async fn a_client_repairs_invalid_text_and_a_server_refuses_it() {
    let (mut ws, mut far) = client(1000).await;
    far.write_all(b"\x00a\xC0b\xE6\x95\xFF").await.unwrap();
    assert_eq!(message(&mut ws).await, "a\u{FFFD}b\u{FFFD}".into());

    let (mut ws, mut far) = server(1000).await;
    far.write_all(b"\x00a\xC0").await.unwrap();
    assert!(matches!(failure(&mut ws).await, Error::Protocol(Violation::InvalidUtf8)));
    assert_eq!(far.read(&mut [0]).await.unwrap(), 0, "there is no Close frame to send");
}

#[tokio::test(start_paused = true)]
async fn lengths_neither_overflow_nor_pass_the_limit() {
    let (mut ws, mut far) = server(1000).await;
    far.write_all(&[0xFF; 20]).await.unwrap();
    assert!(matches!(failure(&mut ws).await, Error::Protocol(Violation::LengthOverflow)));

    for input in [vec![0; 200_002], vec![1; 200_002], b"\x80\xFF\xFF\xFF\x7F".to_vec()] {
        let (mut ws, mut far) = server(300_000).await;
        far.write_all(&input).await.unwrap();
        assert!(matches!(failure(&mut ws).await, Error::MessageTooBig { .. }));
    }
}

#[tokio::test(start_paused = true)]
async fn binary_messages_and_pings_are_refused_and_keepalive_is_silent() {
    let (mut ws, mut far) = server(1000).await;
    assert!(matches!(ws.send(vec![1]).await, Err(Error::Misuse(Misuse::BinaryOverHixie))));
    assert!(matches!(ws.send_prepared(&vec![1].into()).await, Err(Error::Misuse(Misuse::BinaryOverHixie))));
    assert!(matches!(ws.stream_binary().write("x").await, Err(Error::Misuse(Misuse::BinaryOverHixie))));
    assert!(matches!(ws.ping("").await, Err(Error::Misuse(Misuse::PingOverHixie))));
    assert!(tokio::time::timeout(secs(3600), ws.recv()).await.is_err());
    stays_pending(far.read_u8()).await;
}

#[tokio::test(start_paused = true)]
async fn broadcast_and_streaming_work() {
    let (hub, (mut ws, mut far)) = (Hub::new(), server(1000).await);
    let subscription = ws.subscribe(&hub, "t");
    let mut streamed = ws.stream_text();
    streamed.write("a").await.unwrap();
    streamed.write("b").await.unwrap();
    streamed.finish().await.unwrap();
    hub.publish("t", vec![1]);
    hub.publish("t", "news");
    far.write_all(b"\x00part").await.unwrap();
    assert_eq!(ws.recv_chunk().await.unwrap().unwrap().into_data(), "part".into());
    expect(&mut far, b"\x00ab\xFF\x00news\xFF").await;
    assert_eq!(subscription.dropped(), 1);
}

#[tokio::test(start_paused = true)]
async fn closing_is_closing_the_transport() {
    let (mut ws, mut far) = client(1000).await;
    ws.start_close(1000, "").await.unwrap();
    assert_eq!(far.read(&mut [0]).await.unwrap(), 0);
    far.write_all(b"\x00last\xFF").await.unwrap();
    drop(far);
    assert_eq!(message(&mut ws).await, "last".into());
    assert!(ws.recv().await.is_none());
    assert_eq!(ws.close_frame().unwrap().code(), CloseCode::NO_STATUS);

    let (mut ws, _far) = server(1000).await;
    ws.close().await.expect("the peer owes no answer");

    let (mut ws, mut far) = server(1000).await;
    far.write_all(b"\x00cut").await.unwrap();
    drop(far);
    assert!(matches!(failure(&mut ws).await, Error::ConnectionLost));
}
