//! Upgrades through hyper, over HTTP/1.1 and HTTP/2.

use std::convert::Infallible;
use std::net::SocketAddr;

use halyard_ws::error::{HandshakeError, Timeout};
use halyard_ws::http::request::Builder;
use halyard_ws::http::{Request, Response};
use halyard_ws::hyper::Upgrade;
use halyard_ws::{Error, Server};
use hyper::body::Incoming;
use hyper::client::conn::http2::SendRequest;
use hyper::ext::Protocol;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

use crate::wire::*;

fn respond(server: &Server, mut request: Request<Incoming>) -> Response<String> {
    match Upgrade::new(server, &mut request) {
        Ok(upgrade) => {
            let (response, opening) = upgrade.accept();
            tokio::spawn(async { echo_messages(opening.await?).await });
            response
        }
        Err(refusal) => refusal.into_response(),
    }
}

#[derive(Clone, Copy)]
enum Http {
    One,
    Two,
}

async fn start(server: Server, version: Http) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let service = service_fn(move |request| std::future::ready(Ok::<_, Infallible>(respond(&server, request))));
    tokio::spawn(async move {
        loop {
            let (io, service) = (TokioIo::new(listener.accept().await.unwrap().0), service.clone());
            match version {
                Http::One => tokio::spawn(http1::Builder::new().serve_connection(io, service).with_upgrades()),
                Http::Two => tokio::spawn(
                    http2::Builder::new(TokioExecutor::new()).enable_connect_protocol().serve_connection(io, service),
                ),
            };
        }
    });
    address
}

pub(crate) async fn connect_http2(address: SocketAddr) -> SendRequest<String> {
    let io = TokioIo::new(TcpStream::connect(address).await.unwrap());
    let (sender, connection) = hyper::client::conn::http2::handshake(TokioExecutor::new(), io).await.unwrap();
    tokio::spawn(connection);
    sender
}

/// The request of RFC 8441 section 5.1, without its optional fields and its version.
pub(crate) fn extended_connect(path: &str) -> Builder {
    Request::connect(format!("https://server.example.com{path}")).extension(Protocol::from_static("websocket"))
}

pub(crate) async fn send(sender: &mut SendRequest<String>, request: Builder) -> Response<Incoming> {
    sender.send_request(request.body(String::new()).unwrap()).await.unwrap()
}

#[tokio::test]
async fn http1_is_upgraded_with_a_frame_behind_the_request() {
    let address = start(Server::builder().subprotocols(["b"]).build().unwrap(), Http::One).await;
    let (head, mut tcp) = ask(address, [with("Sec-WebSocket-Protocol: a, b").as_bytes(), MASKED_HELLO].concat()).await;
    assert_eq!((head.status(), head.field("sec-websocket-accept")), (101, Some("s3pPLMBiTxaQ9kYGzzhZRbK+xOo=")));
    assert_eq!(head.field("sec-websocket-protocol"), Some("b"));
    expect(&mut tcp, HELLO).await;
    expect_echo(&mut tcp).await;
}

#[tokio::test]
async fn http1_refusals_are_those_of_the_listener() {
    let address = start(Server::default(), Http::One).await;
    let requests = [
        with("Origin: https://other.example"),
        edited("Version: 13", "Version: 7"),
        edited("GET", "POST"),
        edited("ZQ==", ""),
        edited("Upgrade: websocket\r\n", ""),
        HIXIE_REQUEST.into(),
    ];
    for request in requests {
        let (error, own) = refused(&Server::default(), &request).await;
        let (head, mut tcp) = ask(address, &request).await;
        assert_eq!(
            (head.status(), head.field("sec-websocket-version")),
            (own.status(), own.field("sec-websocket-version"))
        );
        expect(&mut tcp, error.to_string().as_bytes()).await;
    }
}

#[cfg(feature = "hixie")]
#[tokio::test]
async fn hixie_is_never_answered_through_hyper() {
    let address = start(Server::builder().hixie().build().unwrap(), Http::One).await;
    assert_eq!(ask(address, HIXIE_REQUEST).await.0.status(), 400);
}

#[tokio::test]
async fn http2_streams_share_one_connection() {
    let mut sender =
        connect_http2(start(Server::builder().subprotocols(["chat"]).build().unwrap(), Http::Two).await).await;
    let mut streams = Vec::new();
    for _ in 0..2 {
        let request = extended_connect("/chat").header("sec-websocket-version", "13");
        let request = request.header("origin", "https://server.example.com");
        let response = send(&mut sender, request.header("sec-websocket-protocol", "chat, superchat")).await;
        assert_eq!(response.status(), 200);
        assert_eq!(response.headers()["sec-websocket-protocol"], "chat");
        assert!(
            ["sec-websocket-accept", "upgrade", "connection"]
                .iter()
                .all(|name| !response.headers().contains_key(*name))
        );
        streams.push(TokioIo::new(hyper::upgrade::on(response).await.unwrap()));
    }
    for stream in &mut streams {
        expect_echo(stream).await;
        stream.write_all(b"\x88\x82\0\0\0\0\x03\xe8").await.unwrap();
        expect(stream, b"\x88\x02\x03\xe8").await;
        assert_eq!(rest(stream).await, "");
    }
}

#[tokio::test]
async fn http2_requests_pass_the_same_checks() {
    let mut sender = connect_http2(start(Server::default(), Http::Two).await).await;
    let versioned = || extended_connect("/").header("sec-websocket-version", "13");
    let requests = [
        (versioned().header("origin", "https://other.example"), 403),
        (versioned().header("sec-websocket-protocol", "a b"), 400),
        (versioned().extension(Protocol::from_static("connect-udp")), 426),
        (extended_connect("/").header("sec-websocket-version", "8"), 426),
        (extended_connect("/"), 426),
        (Request::get("https://server.example.com/"), 426),
    ];
    for (request, status) in requests {
        let response = send(&mut sender, request).await;
        assert_eq!(response.status(), status);
        assert_eq!(response.headers().get("sec-websocket-version").is_some(), status == 426);
    }
}

#[cfg(feature = "deflate")]
#[tokio::test]
async fn compression_and_limits_apply_over_http2() {
    let server = Server::builder().deflate(halyard_ws::Deflate::new()).max_message_size(5).build().unwrap();
    let mut sender = connect_http2(start(server, Http::Two).await).await;
    let request = extended_connect("/").header("sec-websocket-version", "13");
    let response = send(&mut sender, request.header("sec-websocket-extensions", "permessage-deflate")).await;
    let mut stream = TokioIo::new(hyper::upgrade::on(response).await.unwrap());
    stream.write_all(b"\xc1\x87\0\0\0\0\xf2\x48\xcd\xc9\xc9\x07\x00").await.unwrap();
    expect(&mut stream, HELLO).await;
    stream.write_all(b"\x81\x86\0\0\0\0Hello!").await.unwrap();
    expect(&mut stream, b"\x88").await;
    tokio::io::AsyncReadExt::read_u8(&mut stream).await.unwrap();
    expect(&mut stream, &1009u16.to_be_bytes()).await;
}

#[tokio::test(start_paused = true)]
async fn a_response_that_is_never_sent_times_out() {
    let (io, _client) = sent(REQUEST).await;
    let (outcomes, mut outcome) = tokio::sync::mpsc::unbounded_channel();
    let service = service_fn(move |mut request| {
        let outcomes = outcomes.clone();
        async move {
            let (response, opening) = Upgrade::new(&Server::default(), &mut request).unwrap().accept::<String>();
            let again = Upgrade::new(&Server::default(), &mut request).unwrap_err();
            outcomes.send((opening.await, again)).unwrap();
            Ok::<_, Infallible>(response)
        }
    });
    tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(io), service).with_upgrades());
    let (opening, again) = outcome.recv().await.unwrap();
    assert!(matches!(opening, Err(Error::Timeout(Timeout::Opening))));
    assert!(matches!(again.error(), HandshakeError::NotUpgradable));
}

#[tokio::test(start_paused = true)]
async fn a_large_message_over_a_slow_http2_link_shows_its_progress() {
    let (near, far) = tokio::io::duplex(1 << 16);
    let service = service_fn(|mut request| {
        let (response, opening) = Upgrade::new(&Server::default(), &mut request).unwrap().accept::<String>();
        tokio::spawn(async {
            let mut ws = opening.await?;
            ws.send(vec![7; 12 << 20]).await?;
            ws.send("after").await?;
            ws.send("and after that").await?;
            ws.drain().await
        });
        std::future::ready(Ok::<_, Infallible>(response))
    });
    let mut builder = http2::Builder::new(TokioExecutor::new());
    tokio::spawn(builder.enable_connect_protocol().serve_connection(TokioIo::new(far), service));
    let client = halyard_ws::Client::builder().http2().build().unwrap();
    let mut ws = client.connect_over(near, "ws://a/").await.unwrap();
    // The whole takes far longer than `write_timeout`.
    while !ws.recv_chunk().await.unwrap().unwrap().is_last() {
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    }
    for text in ["after", "and after that"] {
        assert_eq!(ws.recv().await.unwrap().unwrap(), text.into());
    }
}

/// A connection of this crate behind hyper's default HTTP/2 settings, and h2's stream at the other end.
async fn bare_http2_stream() -> (halyard_ws::WebSocket, h2::SendStream<halyard_ws::Bytes>, h2::RecvStream) {
    bare_http2_stream_for(Request::builder()).await
}

async fn bare_http2_stream_for(
    request: Builder,
) -> (halyard_ws::WebSocket, h2::SendStream<halyard_ws::Bytes>, h2::RecvStream) {
    let (near, far) = tokio::io::duplex(1 << 20);
    let (openings, mut opening) = tokio::sync::mpsc::unbounded_channel();
    let service = service_fn(move |mut request| {
        let (response, opening) = Upgrade::new(&Server::default(), &mut request).unwrap().accept::<String>();
        assert!(openings.send(opening).is_ok());
        std::future::ready(Ok::<_, Infallible>(response))
    });
    let mut builder = http2::Builder::new(TokioExecutor::new());
    tokio::spawn(builder.enable_connect_protocol().serve_connection(TokioIo::new(far), service));
    let (mut sender, connection) = h2::client::handshake(near).await.unwrap();
    tokio::spawn(connection);
    let request = request.method("CONNECT").uri("http://a/").extension(h2::ext::Protocol::from_static("websocket"));
    let request = request.header("sec-websocket-version", "13").body(()).unwrap();
    let (response, send) = sender.send_request(request, false).unwrap();
    let recv = response.await.unwrap().into_body();
    (opening.recv().await.unwrap().await.unwrap(), send, recv)
}

async fn settle() {
    tokio::time::sleep(std::time::Duration::from_millis(1)).await;
}

#[tokio::test(start_paused = true)]
async fn a_message_and_the_replies_to_a_burst_each_leave_in_one_http2_frame() {
    let (mut ws, mut send, mut recv) = bare_http2_stream().await;
    ws.send(vec![7; 5000]).await.unwrap();
    assert_eq!(recv.data().await.unwrap().unwrap().len(), 4 + 5000);
    for _ in 0..50 {
        send.send_data(MASKED_HELLO.into(), false).unwrap();
    }
    settle().await;
    tokio::spawn(echo_messages(ws));
    assert_eq!(recv.data().await.unwrap().unwrap(), HELLO.repeat(50));
}

#[tokio::test(start_paused = true)]
async fn a_write_to_a_stream_that_was_reset_fails_as_on_a_socket() {
    let (mut ws, mut send, _recv) = bare_http2_stream().await;
    send.send_reset(h2::Reason::CANCEL);
    settle().await;
    let outcome = ws.send("late").await;
    assert!(matches!(&outcome, Err(Error::Io(error)) if error.kind() == std::io::ErrorKind::ConnectionReset));
}

/// The figure in docs/http2.md. If this fails, h2 or hyper has changed the rule that the page explains.
#[tokio::test(start_paused = true)]
async fn hypers_default_windows_hold_2240_unread_messages_of_16_bytes() {
    let (mut ws, mut send, _recv) = bare_http2_stream().await;
    for (count, survives) in [(2240, true), (1, false)] {
        for _ in 0..count {
            send.send_data([&b"\x82\x90"[..], &[0; 4 + 16]].concat().into(), false).unwrap();
        }
        settle().await;
        assert_eq!(ws.send("still there").await.is_ok(), survives);
    }
}

#[tokio::test(start_paused = true)]
async fn the_end_of_an_http2_stream_is_named() {
    for (reason, name) in [(h2::Reason::NO_ERROR, "NO_ERROR"), (h2::Reason::CANCEL, "CANCEL")] {
        let (mut ws, mut send, _recv) = bare_http2_stream().await;
        send.send_reset(reason);
        settle().await;
        let text = ws.send("late").await.unwrap_err().to_string();
        assert_eq!(text, format!("I/O failed: the HTTP/2 stream was closed ({name})"));
    }
    let (mut ws, mut send, _recv) = bare_http2_stream().await;
    send.send_reset(h2::Reason::INTERNAL_ERROR);
    let Some(Err(Error::Io(error))) = ws.recv().await else { panic!("no I/O error") };
    assert!(error.to_string().starts_with("the peer closed the HTTP/2 stream (INTERNAL_ERROR)"), "{error}");
    assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
}

#[tokio::test(start_paused = true)]
async fn what_h2_enforces_on_a_client_says_what_to_change() {
    let with_length = || Request::builder().header("content-length", "0");
    let cases: [(fn() -> Builder, _, _); 2] =
        [(with_length, 1, "`content-length`"), (Request::builder, 3000, "`initial_connection_window_size`")];
    for (request, messages, words) in cases {
        for is_reading in [true, false] {
            let (mut ws, mut send, _recv) = bare_http2_stream_for(request()).await;
            for _ in 0..messages {
                send.send_data(MASKED_HELLO.into(), false).unwrap();
            }
            settle().await;
            let error = if is_reading { ws.drain().await } else { ws.send("late").await }.unwrap_err();
            assert!(error.to_string().contains(words), "{error}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_hyper_does_not_hand_over_says_why() {
    for (has_upgrades, status, words) in [(false, 101, "`with_upgrades`"), (true, 403, "another response")] {
        let (io, _client) = sent(REQUEST).await;
        let (openings, mut opening) = tokio::sync::mpsc::unbounded_channel();
        let service = service_fn(move |mut request| {
            let (mut response, opening) = Upgrade::new(&Server::default(), &mut request).unwrap().accept::<String>();
            assert!(openings.send(opening).is_ok());
            *response.status_mut() = status.try_into().unwrap();
            std::future::ready(Ok::<_, Infallible>(response))
        });
        let connection = http1::Builder::new().serve_connection(TokioIo::new(io), service);
        let serving = if has_upgrades { tokio::spawn(connection.with_upgrades()) } else { tokio::spawn(connection) };
        let opening = opening.recv().await.unwrap();
        settle().await;
        serving.abort();
        let error = opening.await.unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}
