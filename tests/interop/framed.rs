//! The codec on real connections, against tokio-tungstenite.

use std::process::Stdio;

use futures_util::{SinkExt, StreamExt};
use halyard_ws::client::Target;
use halyard_ws::error::{ConnectCause, HandshakeError, Misuse, Violation};
use halyard_ws::frame::{Codec, Frame, OpCode};
use halyard_ws::handshake::{derive_accept_key, generate_key};
use halyard_ws::{Client, CloseCode, CloseFrame, Error, RawStream, Role, Server};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader, duplex};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode as TheirOpCode};
use tokio_tungstenite::tungstenite::{Message, protocol};
use tokio_tungstenite::{WebSocketStream, accept_async, client_async};
use tokio_util::codec::{Encoder, Framed};

use crate::programs::{PATIENCE, Process, example};

async fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("ws://{}", listener.local_addr().unwrap());
    (listener, url)
}

async fn accept(listener: &TcpListener) -> TcpStream {
    timeout(PATIENCE, listener.accept()).await.unwrap().unwrap().0
}

async fn next<S: AsyncRead + AsyncWrite + Unpin>(frames: &mut Framed<RawStream<S>, Codec>) -> Result<Frame, Error> {
    timeout(PATIENCE, frames.next()).await.unwrap().unwrap()
}

fn request(key: &str) -> String {
    let fields = "Host: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13";
    format!("GET / HTTP/1.1\r\n{fields}\r\nSec-WebSocket-Key: {key}\r\n\r\n")
}

/// Reads a head, and gives the value of one of its fields.
async fn field_of_head(io: impl AsyncRead + Unpin, wanted: &str) -> String {
    let (mut lines, mut found) = (BufReader::new(io).lines(), None);
    while let Some(line) = lines.next_line().await.unwrap().filter(|line| !line.is_empty()) {
        let field = line.split_once(": ").filter(|(name, _)| name.eq_ignore_ascii_case(wanted));
        found = found.or(field.map(|(_, value)| value.to_owned()));
    }
    found.unwrap()
}

/// Fragments, a ping and the closing handshake, after which the stream ends.
async fn converse(
    mut frames: Framed<RawStream, Codec>,
    mut theirs: WebSocketStream<impl AsyncRead + AsyncWrite + Unpin>,
) {
    frames.feed(Frame::new(OpCode::Text, "Hel").unfinished()).await.unwrap();
    frames.feed(Frame::ping("between")).await.unwrap();
    frames.feed(Frame::new(OpCode::Continuation, "lo")).await.unwrap();
    frames.send(Frame::close(CloseFrame::new(4001, "bye").unwrap())).await.unwrap();
    let close = Message::Close(Some(protocol::CloseFrame { code: 4001.into(), reason: "bye".into() }));
    for expected in [Message::Ping("between".into()), "Hello".into(), close] {
        assert_eq!(timeout(PATIENCE, theirs.next()).await.unwrap().unwrap().unwrap(), expected);
    }
    theirs.flush().await.unwrap();
    drop(theirs);

    assert_eq!(next(&mut frames).await.unwrap(), Frame::pong("between"));
    let answer = next(&mut frames).await.unwrap();
    assert_eq!(CloseFrame::from_payload(answer.payload()).unwrap().code(), 4001.into());
    assert!(timeout(PATIENCE, frames.next()).await.unwrap().is_none());
}

#[tokio::test]
async fn both_roles_exchange_frames() {
    let (client, (listener, url)) = (Client::default(), listen().await);
    let (ours, theirs) =
        tokio::join!(client.connect_framed(&url), async { accept_async(accept(&listener).await).await });
    let (frames, response) = ours.unwrap();
    assert_eq!(response.status(), 101);
    converse(frames, theirs.unwrap()).await;

    let accepting = async { Server::default().read_request(accept(&listener).await).await?.accept_framed().await };
    let tcp = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let (frames, theirs) = tokio::join!(accepting, client_async(&url, tcp));
    converse(frames.unwrap(), theirs.unwrap().0).await;
}

/// The peer is dropped without TLS's close_notify.
#[cfg(feature = "tls")]
#[tokio::test]
async fn frames_travel_over_tls() {
    let (ca, (listener, url)) = (crate::certs::TestCa::new(), listen().await);
    let tls = tokio_rustls::TlsAcceptor::from(std::sync::Arc::new(ca.localhost().rustls_server_config()));
    let client = Client::builder().tls(ca.client_tls()).build().unwrap();
    let accepting = async { accept_async(tls.accept(accept(&listener).await).await.unwrap()).await };
    let (ours, theirs) = tokio::join!(client.connect_framed(url.replace("ws:", "wss:")), accepting);
    converse(ours.unwrap().0, theirs.unwrap()).await;
}

#[tokio::test]
async fn a_client_keeps_the_frames_that_came_with_the_response() {
    let (client, (listener, url)) = (Client::default(), listen().await);
    let (ours, mut tcp) = tokio::join!(client.connect_framed(url), async {
        let mut tcp = accept(&listener).await;
        let answer = derive_accept_key(field_of_head(&mut tcp, "sec-websocket-key").await.as_bytes());
        let head = format!(
            "HTTP/1.1 101 \r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: {answer}\r\n\r\n"
        );
        tcp.write_all(&[head.as_bytes(), b"\x81\x03one\x81\x03t"].concat()).await.unwrap();
        tcp
    });
    let (mut frames, _) = ours.unwrap();
    assert_eq!(next(&mut frames).await.unwrap(), Frame::new(OpCode::Text, "one"));
    tcp.write_all(b"wo").await.unwrap();
    assert_eq!(next(&mut frames).await.unwrap(), Frame::new(OpCode::Text, "two"));
}

#[tokio::test(start_paused = true)]
async fn a_server_keeps_the_frames_that_came_with_the_request_and_limits_their_size() {
    let (near, mut far) = duplex(4096);
    let frames = b"\x81\x83\0\0\0\0one\x81\x84\0\0\0\0long";
    far.write_all(&[request(&generate_key()).as_bytes(), frames].concat()).await.unwrap();
    let server = Server::builder().max_message_size(3).build().unwrap();
    let mut frames = server.read_request(near).await.unwrap().accept_framed().await.unwrap();
    assert_eq!(next(&mut frames).await.unwrap(), Frame::new(OpCode::Text, "one"));
    assert!(matches!(next(&mut frames).await, Err(Error::MessageTooBig { limit: 3, .. })));
}

#[tokio::test(start_paused = true)]
async fn a_framed_connection_holds_its_place_under_the_cap() {
    let server = Server::builder().max_connections(1).build().unwrap();
    let open = async || {
        let (near, mut far) = duplex(4096);
        far.write_all(request(&generate_key()).as_bytes()).await.unwrap();
        server.read_request(near).await?.accept_framed().await
    };
    let first = open().await.unwrap();
    assert_eq!((server.stats().open_connections, server.stats().pending_handshakes), (1, 0));
    assert!(matches!(open().await, Err(Error::Handshake(HandshakeError::TooManyConnections))));
    drop(first);
    assert_eq!((server.stats().open_connections, server.stats().closes.dropped), (0, 1));
    open().await.unwrap();
}

#[tokio::test]
async fn the_opening_negotiates_and_fails_as_usual() {
    let (client, (listener, url)) = (Client::default(), listen().await);
    let server = Server::builder().subprotocols(["chat"]).build().unwrap();
    let accepting = async || server.read_request(accept(&listener).await).await?.accept_framed().await;

    let (opened, _) = tokio::join!(client.connect_framed(Target::new(&url).subprotocols(["chat"])), accepting());
    assert_eq!(opened.unwrap().1.headers()["sec-websocket-protocol"], "chat");
    let foreign = Target::new(&url).header("Origin", "https://elsewhere.test");
    let (Err(Error::Connect(error)), Err(_)) = tokio::join!(client.connect_framed(foreign), accepting()) else {
        panic!("it connected")
    };
    assert!(matches!(error.cause(), ConnectCause::Rejected(status) if *status == 403));
}

#[cfg(feature = "deflate")]
#[tokio::test]
async fn rsv1_is_allowed_only_if_compression_was_agreed() {
    let (listener, url) = listen().await;
    let server = Server::builder().deflate(halyard_ws::Deflate::new()).build().unwrap();
    let compressed = Frame::new(OpCode::Text, &b"\x00"[..]).with_reserved_bits(0b100);
    for (builder, is_agreed) in
        [(Client::builder().deflate(halyard_ws::Deflate::new()), true), (Client::builder(), false)]
    {
        let client = builder.build().unwrap();
        let accepting = async { server.read_request(accept(&listener).await).await?.accept_framed().await };
        let (near, far) = tokio::join!(client.connect_framed(&url), accepting);
        let mut ends = [near.unwrap().0, far.unwrap()];
        for end in &mut ends {
            end.send(compressed.clone()).await.unwrap();
        }
        for end in &mut ends {
            assert_eq!(next(end).await.ok(), is_agreed.then(|| compressed.clone()));
        }
    }
}

#[cfg(feature = "hixie")]
#[tokio::test]
async fn hixie_is_refused_in_both_roles() {
    let (client, (listener, url)) = (Client::builder().hixie().build().unwrap(), listen().await);
    assert!(matches!(client.connect_framed(&url).await, Err(Error::Config(error)) if error.setting() == "hixie"));

    let server = Server::builder().hixie().build().unwrap();
    let accepting = async { server.read_request(accept(&listener).await).await.unwrap().accept_framed().await };
    let (connected, accepted) = tokio::join!(client.connect(&url), accepting);
    assert!(matches!(connected, Err(Error::Connect(error)) if error.response().is_some()));
    assert!(matches!(accepted, Err(Error::Handshake(HandshakeError::HixieDisabled))));
}

#[tokio::test(start_paused = true)]
async fn a_handshake_of_your_own_is_accepted() {
    let ((mut near, far), key) = (duplex(4096), generate_key());
    assert_ne!(key, generate_key());
    near.write_all(request(&key).as_bytes()).await.unwrap();
    let mut theirs = accept_async(far).await.unwrap();
    assert_eq!(field_of_head(&mut near, "sec-websocket-accept").await, derive_accept_key(key.as_bytes()));
    Framed::new(near, Codec::new(Role::Client)).send(Frame::new(OpCode::Text, "hello")).await.unwrap();
    assert_eq!(theirs.next().await.unwrap().unwrap(), "hello".into());
}

#[test]
fn close_payloads_are_written_and_checked() {
    for (code, reason) in [(1000, ""), (4999, &*"x".repeat(123)), (1005, "")] {
        let close = CloseFrame::new(code, reason).unwrap();
        assert_eq!(CloseFrame::from_payload(Frame::close(close.clone()).payload()).unwrap(), close);
    }
    for (payload, expected) in [
        (&b"\x03"[..], Violation::ShortClose),
        (b"\x03\xEE", Violation::CloseCode(CloseCode::ABNORMAL)),
        (b"\x03\xE8\xFF", Violation::InvalidUtf8),
        (&[&b"\x03\xE8"[..], &[b'x'; 124]].concat(), Violation::ControlTooLong),
    ] {
        assert!(matches!(CloseFrame::from_payload(payload), Err(Error::Protocol(found)) if found == expected));
    }
}

#[test]
fn encoding_checks_only_the_form_of_control_frames() {
    let mut codec = Codec::new(Role::Server).max_frame_size(1);
    let mut encode = |frame| codec.encode(frame, &mut Default::default());
    assert!(matches!(encode(Frame::ping(vec![0; 126])), Err(Error::Misuse(Misuse::ControlTooLong))));
    assert!(matches!(encode(Frame::pong("").unfinished()), Err(Error::Misuse(Misuse::FragmentedControl))));
    encode(Frame::new(OpCode::Close, &b"\x03\xEE"[..])).unwrap();
    encode(Frame::new(OpCode::Continuation, "of nothing")).unwrap();
    encode(Frame::new(OpCode::Text, &b"\xFF"[..]).with_reserved_bits(0b111)).unwrap();
}

#[tokio::test]
async fn the_example_prints_each_frame() {
    let (listener, url) = listen().await;
    let process = Process::spawn(example("frames").args([&url, "hello"]));
    let mut theirs = accept_async(accept(&listener).await).await.unwrap();
    assert_eq!(theirs.next().await.unwrap().unwrap(), "hello".into());
    let close = Message::Close(Some(protocol::CloseFrame { code: 4001.into(), reason: "bye".into() }));
    for message in [
        Message::Frame(protocol::frame::Frame::message("\x1b[2J", TheirOpCode::Data(Data::Text), false)),
        Message::Ping("hi".into()),
        Message::Frame(protocol::frame::Frame::message("x".repeat(65), TheirOpCode::Data(Data::Continue), true)),
        close.clone(),
    ] {
        theirs.send(message).await.unwrap();
    }
    let replies: Vec<_> = timeout(PATIENCE, theirs.map(Result::unwrap).collect()).await.unwrap();
    assert_eq!(replies, [Message::Pong("hi".into()), close]);

    let output = process.finish().await;
    assert!(output.status.success());
    let expected = [
        r#"> Text, 5 bytes: "hello""#,
        r#"< Text unfinished, 4 bytes: "\x1b[2J""#,
        r#"< Ping, 2 bytes: "hi""#,
        r#"> Pong, 2 bytes: "hi""#,
        &format!(r#"< Continuation, 65 bytes: "{}"..."#, "x".repeat(64)),
        r#"< Close, 5 bytes: 4001 "bye""#,
        r#"> Close, 5 bytes: 4001 "bye""#,
    ];
    assert_eq!(String::from_utf8(output.stdout).unwrap().lines().collect::<Vec<_>>(), expected);
}

#[tokio::test]
async fn the_example_fails_when_the_server_hangs_up_without_a_close() {
    let (listener, url) = listen().await;
    let process = Process::spawn(example("frames").arg(url).stderr(Stdio::piped()));
    drop(accept_async(accept(&listener).await).await.unwrap());
    let output = process.finish().await;
    assert!(!output.status.success() && String::from_utf8(output.stderr).unwrap().contains("1006"));
}
