//! The same program on each crate. Each test is a row of the guide, with tokio-tungstenite first.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use halyard_ws::client::Target;
use halyard_ws::error::{ConnectCause, HandshakeError, Misuse, Timeout, Violation};
use halyard_ws::frame::{Codec, Frame, OpCode};
use halyard_ws::http::{HeaderMap, Request, StatusCode};
use halyard_ws::{Client, Error, Role, Server, WebSocket};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::time::{Instant, timeout};
use tokio_tungstenite::tungstenite::error::{CapacityError, ProtocolError, SubProtocolError};
use tokio_tungstenite::tungstenite::protocol::{self, CloseFrame, WebSocketConfig};
use tokio_tungstenite::tungstenite::{self, ClientRequestBuilder, Message};
use tokio_tungstenite::{WebSocketStream, accept_async, accept_hdr_async, client_async};
use tokio_util::codec::Framed;

const PIPE_SIZE: usize = 64 << 10;
const A_DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// A client that sends and shows frames as they are, and does nothing by itself.
type Peer = Framed<DuplexStream, Codec>;

fn pipe() -> (DuplexStream, Peer) {
    let (near, far) = duplex(PIPE_SIZE);
    (near, Framed::new(far, Codec::new(Role::Client)))
}

async fn theirs() -> (WebSocketStream<DuplexStream>, Peer) {
    let (io, peer) = pipe();
    (WebSocketStream::from_raw_socket(io, protocol::Role::Server, None).await, peer)
}

fn ours() -> (WebSocket<DuplexStream>, Peer) {
    let (io, peer) = pipe();
    (Server::default().adopt(io, &HeaderMap::new(), []).unwrap(), peer)
}

fn close_with_code(code: u16) -> Frame {
    Frame::new(OpCode::Close, code.to_be_bytes().to_vec())
}

async fn next_frame(peer: &mut Peer) -> Frame {
    peer.next().await.unwrap().unwrap()
}

/// Reads a Close, and gives its payload.
async fn next_close(peer: &mut Peer) -> halyard_ws::Bytes {
    let frame = next_frame(peer).await;
    assert_eq!(frame.opcode(), OpCode::Close);
    frame.into_payload()
}

#[tokio::test(start_paused = true)]
async fn closing_when_the_peer_drops_without_an_answer() {
    let hang_up = async |mut peer: Peer| next_close(&mut peer).await;

    let (mut ws, peer) = theirs().await;
    assert!(matches!(tokio::join!(ws.close(None), hang_up(peer)).0, Ok(())));

    let (mut ws, peer) = ours();
    assert!(matches!(tokio::join!(ws.close(), hang_up(peer)).0, Err(Error::ConnectionLost)));
}

#[tokio::test(start_paused = true)]
async fn closing_when_the_peer_is_not_reading() {
    let overflow = vec![0; PIPE_SIZE + 1];
    let (mut ws, _peer) = theirs().await;
    ws.close(None).await.unwrap();
    let (mut ws, _peer) = theirs().await;
    ws.feed(Message::binary(overflow.clone())).await.unwrap();
    assert!(timeout(A_DAY, ws.close(None)).await.is_err());

    for unread in [Vec::new(), overflow] {
        let ((mut ws, _peer), start) = (ours(), Instant::now());
        ws.feed(unread).await.unwrap();
        let outcome = timeout(A_DAY, ws.close()).await.unwrap();
        assert!(matches!(outcome, Err(Error::Timeout(Timeout::Closing))), "{outcome:?}");
        assert!(start.elapsed() >= Duration::from_secs(5));
    }
}

#[tokio::test(start_paused = true)]
async fn replies_that_are_on_their_way_at_a_close() {
    let reply_and_close = async |peer: &mut Peer| {
        next_close(peer).await;
        peer.send(Frame::new(OpCode::Text, "reply")).await.unwrap();
        peer.send(close_with_code(1000)).await.unwrap();
    };

    let (mut ws, mut peer) = theirs().await;
    tokio::join!(ws.close(None), reply_and_close(&mut peer)).0.unwrap();
    assert_eq!(ws.next().await.unwrap().unwrap(), Message::text("reply"));

    let (mut ws, mut peer) = ours();
    tokio::join!(ws.close(), reply_and_close(&mut peer)).0.unwrap();
    assert!(ws.recv().await.is_none());

    let (mut ws, mut peer) = ours();
    tokio::join!(ws.start_close(1000, ""), reply_and_close(&mut peer)).0.unwrap();
    assert_eq!(ws.recv().await.unwrap().unwrap(), "reply".into());
}

#[tokio::test(start_paused = true)]
async fn the_code_sent_when_none_is_given() {
    let (mut ws, mut peer) = theirs().await;
    ws.close(None).await.unwrap();
    assert!(next_close(&mut peer).await.is_empty());

    let (mut ws, mut peer) = ours();
    assert_eq!(tokio::join!(ws.close(), next_close(&mut peer)).1[..], 1000_u16.to_be_bytes());
}

#[tokio::test(start_paused = true)]
async fn a_close_a_ping_and_a_pong_are_not_messages() {
    let send_all = async |peer: &mut Peer| {
        for frame in [Frame::ping("a"), Frame::pong("b"), close_with_code(4000)] {
            peer.send(frame).await.unwrap();
        }
    };

    let (ws, mut peer) = theirs().await;
    send_all(&mut peer).await;
    let seen: Vec<_> = ws.map(Result::unwrap).collect().await;
    assert!(matches!(seen[..], [Message::Ping(_), Message::Pong(_), Message::Close(Some(_))]), "{seen:?}");

    let (mut ws, mut peer) = ours();
    send_all(&mut peer).await;
    assert!(ws.next().await.is_none());
    assert_eq!(ws.close_frame().unwrap().code(), 4000.into());
}

#[tokio::test(start_paused = true)]
async fn sending_code_1006() {
    let (mut ws, mut peer) = theirs().await;
    ws.close(Some(CloseFrame { code: 1006.into(), reason: "".into() })).await.unwrap();
    assert_eq!(next_frame(&mut peer).await, close_with_code(1006));

    let (mut ws, mut peer) = ours();
    assert!(matches!(ws.close_with(1006, "").await, Err(Error::Misuse(Misuse::CloseCode(_)))));
    ws.send("still open").await.unwrap();
    assert_eq!(next_frame(&mut peer).await, Frame::new(OpCode::Text, "still open"));
}

#[tokio::test(start_paused = true)]
async fn receiving_code_1006() {
    let (mut ws, mut peer) = theirs().await;
    peer.send(close_with_code(1006)).await.unwrap();
    assert!(matches!(ws.next().await, Some(Ok(Message::Close(Some(frame)))) if u16::from(frame.code) == 1002));

    let (mut ws, mut peer) = ours();
    peer.send(close_with_code(1006)).await.unwrap();
    assert!(matches!(ws.recv().await, Some(Err(Error::Protocol(Violation::CloseCode(_))))));
    assert_eq!(next_close(&mut peer).await[..2], 1002_u16.to_be_bytes());
}

#[tokio::test(start_paused = true)]
async fn a_reason_of_200_bytes() {
    let reason = "x".repeat(200);
    let (mut ws, mut peer) = theirs().await;
    ws.close(Some(CloseFrame { code: 1000.into(), reason: (&reason).into() })).await.unwrap();
    assert!(matches!(peer.next().await, Some(Err(Error::Protocol(Violation::ControlTooLong)))));

    let (mut ws, mut peer) = ours();
    assert!(matches!(ws.close_with(1000, &reason).await, Err(Error::Misuse(Misuse::CloseReasonTooLong))));
    ws.send("still open").await.unwrap();
    assert_eq!(next_frame(&mut peer).await, Frame::new(OpCode::Text, "still open"));
}

#[cfg(feature = "tls")]
#[tokio::test(start_paused = true)]
async fn a_wss_url_on_your_own_stream() {
    const TLS_HANDSHAKE: u8 = 0x16;
    let first_byte = async |mut far: DuplexStream| far.read_u8().await.unwrap();

    let (near, far) = duplex(PIPE_SIZE);
    assert_eq!(tokio::join!(client_async("wss://localhost", near), first_byte(far)).1, b'G');

    let client = Client::builder().tls(crate::certs::TestCa::new().client_tls()).build().unwrap();
    for (url, expected) in [("wss://localhost", TLS_HANDSHAKE), ("ws://localhost", b'G')] {
        let (near, far) = duplex(PIPE_SIZE);
        assert_eq!(tokio::join!(client.connect_over(near, url), first_byte(far)).1, expected);
    }
}

/// The request that arrives on `io`, if any. No subprotocol is chosen.
async fn request_on(io: DuplexStream) -> Option<Request<()>> {
    let mut seen = None;
    let _ = accept_hdr_async(io, |request: &Request<()>, response| {
        seen = Some(request.clone());
        Ok(response)
    })
    .await;
    seen
}

async fn their_request(url: &str) -> Request<()> {
    let (near, far) = duplex(PIPE_SIZE);
    tokio::join!(client_async(url, near), request_on(far)).1.unwrap()
}

async fn our_request(url: &str) -> Result<Request<()>, Error> {
    let (client, (near, far)) = (Client::default(), duplex(PIPE_SIZE));
    let (outcome, request) = tokio::join!(client.connect_over(near, url), request_on(far));
    outcome.map(|_| request.unwrap())
}

#[tokio::test(start_paused = true)]
async fn dot_segments_in_a_url() {
    assert_eq!(their_request("ws://localhost/a/../b").await.uri(), "/a/../b");
    assert_eq!(our_request("ws://localhost/a/../b").await.unwrap().uri(), "/b");
}

#[tokio::test(start_paused = true)]
async fn port_80_in_a_url() {
    assert_eq!(their_request("ws://localhost:80/").await.headers()["host"], "localhost:80");
    assert_eq!(our_request("ws://localhost:80/").await.unwrap().headers()["host"], "localhost");
}

#[tokio::test(start_paused = true)]
async fn a_fragment_in_a_url() {
    assert_eq!(their_request("ws://localhost/a#b").await.uri(), "/a");
    let Err(Error::Connect(error)) = our_request("ws://localhost/a#b").await else { panic!("it connected") };
    assert!(matches!(error.cause(), ConnectCause::Fragment));
}

#[tokio::test(start_paused = true)]
async fn a_login_in_a_url() {
    assert!(!their_request("ws://a:b@localhost/").await.headers().contains_key("authorization"));
    assert_eq!(our_request("ws://a:b@localhost/").await.unwrap().headers()["authorization"], "Basic YTpi");
}

#[tokio::test(start_paused = true)]
async fn a_subprotocol_offered_and_none_chosen() {
    let (near, far) = duplex(PIPE_SIZE);
    let request = ClientRequestBuilder::new("ws://localhost".parse().unwrap()).with_sub_protocol("chat");
    let Err(tungstenite::Error::Protocol(error)) = tokio::join!(client_async(request, near), request_on(far)).0 else {
        panic!("it connected")
    };
    assert_eq!(error, ProtocolError::SecWebSocketSubProtocolError(SubProtocolError::NoSubProtocol));

    let (client, (near, far)) = (Client::default(), duplex(PIPE_SIZE));
    let target = Target::new("ws://localhost").subprotocols(["chat"]);
    let ws = tokio::join!(client.connect_over(near, target), request_on(far)).0.unwrap();
    assert_eq!(ws.subprotocol(), None);
}

#[tokio::test(start_paused = true)]
async fn a_request_without_host() {
    let ask = async |mut far: DuplexStream| {
        let request = "GET / HTTP/1.1\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n\
            Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n";
        far.write_all(request.as_bytes()).await.unwrap();
        let mut start = [0; "HTTP/1.1 101".len()];
        far.read_exact(&mut start).await.unwrap();
        StatusCode::from_bytes(&start["HTTP/1.1 ".len()..]).unwrap()
    };

    let (near, far) = duplex(PIPE_SIZE);
    assert_eq!(tokio::join!(accept_async(near), ask(far)).1, 101);

    let (near, far) = duplex(PIPE_SIZE);
    let (outcome, status) = tokio::join!(halyard_ws::accept(near), ask(far));
    assert!(matches!(outcome, Err(Error::Handshake(HandshakeError::InvalidHost))));
    assert_eq!(status, 400);
}

#[test]
fn a_runtime_without_timers() {
    fn works(mut builder: tokio::runtime::Builder, program: impl Future<Output = ()> + Send + 'static) -> bool {
        let runtime = builder.enable_io().build().unwrap();
        runtime.block_on(runtime.spawn(program)).is_ok()
    }
    let without_time = tokio::runtime::Builder::new_current_thread;
    let mut with_time = without_time();
    with_time.enable_time();

    assert!(works(without_time(), async { drop(their_request("ws://localhost").await) }));
    assert!(!works(without_time(), async { drop(our_request("ws://localhost").await) }));
    assert!(works(with_time, async { drop(our_request("ws://localhost").await.unwrap()) }));
}

#[tokio::test(start_paused = true)]
async fn a_frame_is_limited_only_as_a_message() {
    let payload = vec![0; WebSocketConfig::default().max_frame_size.unwrap() + 1];
    // An empty mask leaves the payload as it is, which spares a debug build from masking it.
    let frame = [&[0x82, 0xFF][..], &(payload.len() as u64).to_be_bytes(), &[0; 4], &payload].concat();

    let (mut ws, mut peer) = theirs().await;
    peer.get_mut().write_all(&frame[..PIPE_SIZE]).await.unwrap();
    assert!(matches!(ws.next().await, Some(Err(tungstenite::Error::Capacity(CapacityError::MessageTooLong { .. })))));

    let (mut ws, mut peer) = ours();
    assert_eq!(tokio::join!(ws.recv(), peer.get_mut().write_all(&frame)).0.unwrap().unwrap().len(), payload.len());
}

#[tokio::test(start_paused = true)]
async fn unmasked_frames_cannot_be_allowed() {
    let unmasked = b"\x81\x01a";
    let ((io, mut peer), config) = (pipe(), WebSocketConfig::default().accept_unmasked_frames(true));
    let mut ws = WebSocketStream::from_raw_socket(io, protocol::Role::Server, Some(config)).await;
    peer.get_mut().write_all(unmasked).await.unwrap();
    assert_eq!(ws.next().await.unwrap().unwrap(), Message::text("a"));

    let (mut ws, mut peer) = ours();
    peer.get_mut().write_all(unmasked).await.unwrap();
    assert!(matches!(ws.recv().await, Some(Err(Error::Protocol(Violation::UnmaskedFrame)))));
    assert_eq!(next_close(&mut peer).await[..2], 1002_u16.to_be_bytes());
}

#[tokio::test(start_paused = true)]
async fn errors_of_an_open_connection_correspond() {
    use tungstenite::Error as Theirs;

    /// What each crate's next read gives after the peer has sent this and hung up.
    async fn errors_after(frame: Option<Frame>) -> (Theirs, Error) {
        let ((mut their_ws, their_peer), (mut our_ws, our_peer)) = (theirs().await, ours());
        for mut peer in [their_peer, our_peer] {
            peer.send_all(&mut futures_util::stream::iter(frame.clone().map(Ok))).await.unwrap();
        }
        (their_ws.next().await.unwrap().unwrap_err(), our_ws.recv().await.unwrap().unwrap_err())
    }

    let errors = errors_after(None).await;
    assert!(matches!(errors, (Theirs::Protocol(ProtocolError::ResetWithoutClosingHandshake), Error::ConnectionLost)));
    let errors = errors_after(Some(Frame::new(OpCode::Text, &b"\xFF"[..]))).await;
    assert!(matches!(errors, (Theirs::Utf8(_), Error::Protocol(Violation::InvalidUtf8))));
    let errors = errors_after(Some(Frame::new(OpCode::Continuation, "a"))).await;
    assert!(matches!(errors, (Theirs::Protocol(_), Error::Protocol(_))));

    let (mut ws, _peer) = theirs().await;
    ws.close(None).await.unwrap();
    assert!(matches!(ws.send("late".into()).await, Err(Theirs::Protocol(ProtocolError::SendAfterClosing))));
    let (mut ws, _peer) = ours();
    ws.start_close(1000, "").await.unwrap();
    assert!(matches!(ws.send("late").await, Err(Error::Closed)));
}
