//! WebSocket over HTTP/2 (RFC 8441), against hyper's server carrying tokio-tungstenite, and against h2 alone.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use halyard_ws::client::{ClientBuilder, Target};
use halyard_ws::error::{ConnectCause, Timeout};
use halyard_ws::{Bytes, Error, WebSocket};
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper::{Method, Request, Response, Version};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream};
use tokio::time::{sleep, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::Role;

use crate::peer::*;

fn client() -> ClientBuilder {
    direct().http2()
}

async fn http2_echo(io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
    let mut builder = Builder::new(TokioExecutor::new());
    let _ =
        builder.enable_connect_protocol().serve_connection(TokioIo::new(io), hyper::service::service_fn(answer)).await;
}

/// Describes the request in the response's `x-request`.
async fn answer(request: Request<Incoming>) -> Result<Response<String>, Infallible> {
    assert_eq!((request.method(), request.version()), (&Method::CONNECT, Version::HTTP_2));
    assert_eq!(request.extensions().get::<hyper::ext::Protocol>().unwrap().as_str(), "websocket");
    let fields: String = request.headers().iter().map(|(n, v)| format!("; {n}={}", v.to_str().unwrap())).collect();
    let response = Response::builder().header("x-request", format!("{}{fields}", request.uri()));
    let (response, body) = match request.uri().path() {
        "/private" => (response.status(401).header("set-cookie", "hunter2"), "x".repeat(100_000)),
        "/old" => (response.status(307).header("location", "/"), String::new()),
        "/chat" => (response.header("sec-websocket-protocol", "b"), String::new()),
        _ => (response, String::new()),
    };
    tokio::spawn(async {
        let Ok(upgraded) = hyper::upgrade::on(request).await else { return };
        let mut ws = WebSocketStream::from_raw_socket(TokioIo::new(upgraded), Role::Server, None).await;
        while let Some(Ok(message)) = ws.next().await {
            if !message.is_close() {
                ws.send(message).await.unwrap();
            }
        }
    });
    Ok(response.body(body).unwrap())
}

#[tokio::test]
async fn the_request_is_an_extended_connect_without_key_or_upgrade() {
    let client = client().resolve("a.test", [serve(http2_echo).await]).subprotocols(["a", "b"]).build().unwrap();
    let mut ws = client.connect(Target::new("ws://a.test/chat?q").header("Cookie", "a=1")).await.unwrap();
    let response = ws.response().unwrap();
    assert_eq!((response.version(), ws.subprotocol()), (Version::HTTP_2, Some("b")));
    let expected = "http://a.test/chat?q; sec-websocket-version=13; sec-websocket-protocol=a, b; cookie=a=1";
    assert_eq!(response.headers()["x-request"], expected);

    let larger_than_the_windows = halyard_ws::Message::from(vec![7; 6 << 20]);
    ws.send(larger_than_the_windows.clone()).await.unwrap();
    assert!(ws.recv().await.unwrap().unwrap() == larger_than_the_windows);
    assert_echoes(ws).await;
}

#[tokio::test]
async fn responses_are_checked_and_followed_as_over_http1() {
    let address = serve(http2_echo).await;
    let open =
        async |client: ClientBuilder, path| client.build().unwrap().connect(format!("ws://{address}{path}")).await;
    let refused = failure(open(client(), "/private").await);
    let response = refused.response().unwrap();
    assert_eq!((response.status().as_u16(), response.body().len()), (401, 65_536));
    assert!(!format!("{:?}", response.headers()).contains("hunter2"));
    assert_eq!(fault(open(client(), "/chat").await), "Upgrade WrongSubprotocol");
    assert!(fault(open(client().max_head_fields(1), "/chat").await).contains("TooManyFields"));
    assert!(fault(open(client().max_head_size(50), "/").await).starts_with("Upgrade Http2"));
    assert_echoes(open(client().max_redirects(1), "/old").await.unwrap()).await;
}

#[tokio::test(start_paused = true)]
async fn no_request_is_sent_unless_the_server_enables_it_and_the_transport_is_released() {
    for (preface, cause) in [
        (&b"\0\0\0\x04\0\0\0\0\0"[..], "ExtendedConnectUnsupported"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "Http2Unsupported"),
        (b"", "TimedOut"),
    ] {
        let (io, mut server) = tokio::io::duplex(1 << 16);
        server.write_all(preface).await.unwrap();
        assert_eq!(fault(client().build().unwrap().connect_over(io, "ws://a.test").await), format!("Upgrade {cause}"));
        let mut sent = Vec::new();
        server.read_to_end(&mut sent).await.unwrap();
        let mut frames = sent.strip_prefix(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").unwrap();
        while let [0, 0, length, kind, ..] = *frames {
            assert_ne!(kind, 1, "a HEADERS frame");
            frames = &frames[9 + usize::from(length)..];
        }
        assert!(frames.is_empty());
    }
    let hung_up = client().build().unwrap().connect_over(tokio::io::empty(), "ws://a.test").await;
    assert_eq!(fault(hung_up), "Upgrade ClosedEarly");
}

#[tokio::test]
async fn settings_that_arrive_with_a_proxys_reply_are_not_lost() {
    let proxy = serve(|mut tcp| async move {
        read_head(&mut tcp).await;
        tcp.write_all(b"HTTP/1.1 200 OK\r\n\r\n\0\0\0\x04\0\0\0\0\0").await.unwrap();
        let _ = tcp.read_to_end(&mut Vec::new()).await;
    });
    let outcome = client().proxy(proxy.await.to_string()).build().unwrap().connect("ws://a.test").await;
    assert_eq!(fault(outcome), "Upgrade ExtendedConnectUnsupported");
}

#[cfg(feature = "tls")]
#[tokio::test]
async fn wss_agrees_on_http2_by_alpn() {
    let ca = crate::certs::TestCa::new();
    let client = client().tls(ca.client_tls()).build().unwrap();
    let open = async |alpn: &[&str]| {
        let mut config = ca.issue(&["a.test"]).rustls_server_config();
        config.alpn_protocols = alpn.iter().map(|protocol| protocol.as_bytes().into()).collect();
        let (io, server) = tokio::io::duplex(1 << 16);
        let accepting = tokio_rustls::TlsAcceptor::from(std::sync::Arc::new(config)).accept(server);
        tokio::spawn(async {
            if let Ok(tls) = accepting.await {
                http2_echo(tls).await;
            }
        });
        client.connect_over(io, "wss://a.test").await
    };
    let ws = open(&["http/1.1", "h2"]).await.unwrap();
    assert_eq!(ws.response().unwrap().headers()["x-request"], "https://a.test/; sec-websocket-version=13");
    assert_echoes(ws).await;
    for alpn in [&[][..], &["http/1.1"]] {
        let message = failure(open(alpn).await).to_string();
        assert!(message.contains("TLS handshake") && message.contains("ALPN"), "{message}");
    }
}

/// h2's server with one request. It reads and writes only while a test lets it.
struct Bare {
    connection: h2::server::Connection<DuplexStream, Bytes>,
    send: h2::SendStream<Bytes>,
    recv: h2::RecvStream,
}

impl Bare {
    async fn open(capacity: usize) -> (WebSocket<DuplexStream>, Self) {
        let (client, (near, far)) = (client().build().unwrap(), tokio::io::duplex(capacity));
        let (ws, bare) = tokio::join!(client.connect_over(near, "ws://a.test"), async {
            let mut connection = bare_connection(far).await;
            let (request, mut respond) = connection.accept().await.unwrap().unwrap();
            let send = respond.send_response(Response::new(()), false).unwrap();
            let mut bare = Self { connection, send, recv: request.into_body() };
            bare.run().await;
            bare
        });
        (ws.unwrap(), bare)
    }

    /// Runs until nothing more happens.
    async fn run(&mut self) {
        let _ = timeout(Duration::from_millis(1), self.connection.accept()).await;
    }
}

async fn bare_connection(io: DuplexStream) -> h2::server::Connection<DuplexStream, Bytes> {
    h2::server::Builder::new().enable_connect_protocol().handshake(io).await.unwrap()
}

fn tasks() -> usize {
    tokio::runtime::Handle::current().metrics().num_alive_tasks()
}

#[tokio::test(start_paused = true)]
async fn a_message_that_was_sent_outlives_the_runtime() {
    let (near, far) = tokio::io::duplex(1 << 16);
    let program = tokio::task::spawn_blocking(|| {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let mut ws = client().build().unwrap().connect_over(near, "ws://a.test").await.unwrap();
            ws.send("hello").await.unwrap();
            // Not even dropping may be needed, as with `process::exit`.
            std::mem::forget(ws);
        })
    });
    let mut connection = bare_connection(far).await;
    let (request, mut respond) = connection.accept().await.unwrap().unwrap();
    let _send = respond.send_response(Response::new(()), false).unwrap();
    tokio::spawn(async move { connection.accept().await });
    program.await.unwrap();
    let data = timeout(Duration::from_secs(1), request.into_body().data()).await.expect("nothing came");
    assert_eq!(data.unwrap().unwrap().len(), 6 + "hello".len());
}

#[tokio::test(start_paused = true)]
async fn nothing_outlives_a_write_timeout_or_a_drop() {
    // The first transport fills up, and with the second it is the server's window.
    for (capacity, times_out) in [(1000, true), (1 << 20, true), (1000, false)] {
        let (mut ws, mut bare) = Bare::open(capacity).await;
        let kept = if times_out {
            assert!(matches!(ws.send(vec![0; 100_000]).await, Err(Error::Timeout(Timeout::Write))));
            Some(ws)
        } else {
            assert!(timeout(Duration::from_secs(1), ws.send(vec![0; 5000])).await.is_err());
            drop(ws);
            None
        };
        tokio::task::yield_now().await;
        assert_eq!(tasks(), 0);
        let end = timeout(Duration::from_millis(1), bare.connection.accept()).await;
        assert!(end.is_ok(), "the transport is still open");
        drop(kept);
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_reader_holds_the_server_back_and_still_answers_its_http2_pings() {
    let (mut ws, mut bare) = Bare::open(1 << 16).await;
    let message = Bytes::from([&b"\x82\x7E\x40\x00"[..], &[7; 1 << 14]].concat());
    for _ in 0..200 {
        bare.send.send_data(message.clone(), false).unwrap();
    }
    bare.send.reserve_capacity(1);
    bare.run().await;
    sleep(Duration::from_secs(600)).await;
    let mut pings = bare.connection.ping_pong().unwrap();
    let (pong, ()) = tokio::join!(timeout(Duration::from_secs(1), pings.ping(h2::Ping::opaque())), bare.run());
    pong.unwrap().unwrap();
    assert_eq!(bare.send.capacity(), 0, "the client took more than its window");
    tokio::join!(bare.run(), async {
        for _ in 0..200 {
            assert!(ws.recv().await.unwrap().unwrap().as_bytes() == [7; 1 << 14]);
        }
    });
}

#[tokio::test(start_paused = true)]
async fn the_last_messages_of_a_server_that_has_gone_are_read_although_a_write_fails_first() {
    let (mut ws, mut bare) = Bare::open(1 << 20).await;
    let last = [&b"\x82\x7F"[..], &300_000u64.to_be_bytes(), &[7; 300_000], b"\x88\x02\x03\xE8"].concat();
    bare.send.send_data(last.into(), false).unwrap();
    // One poll, so that the client has no turn before the server is gone.
    assert!(futures_util::FutureExt::now_or_never(bare.connection.accept()).is_none());
    drop(bare);
    assert!(matches!(ws.send("too late").await, Err(Error::Io(_))));
    assert_eq!(ws.recv().await.unwrap().unwrap().as_bytes().len(), 300_000);
    assert!(ws.recv().await.is_none());
}

#[tokio::test(start_paused = true)]
async fn a_reset_wakes_a_waiting_writer_and_reader_and_is_named() {
    let (ws, mut bare) = Bare::open(1 << 20).await;
    let (mut writer, mut reader) = ws.split();
    let writing = tokio::spawn(async move { writer.send(vec![0; 100_000]).await });
    let reading = tokio::spawn(async move { reader.recv().await.unwrap().map(drop) });
    bare.run().await;
    let start = tokio::time::Instant::now();
    bare.send.send_reset(h2::Reason::INTERNAL_ERROR);
    bare.run().await;
    for outcome in [writing.await, reading.await] {
        let Err(Error::Io(error)) = outcome.unwrap() else { panic!("no I/O error") };
        assert!(error.kind() == std::io::ErrorKind::ConnectionReset && error.to_string().contains("internal error"));
    }
    assert!(start.elapsed() < Duration::from_secs(1));
}

#[tokio::test(start_paused = true)]
async fn a_dropped_connection_ends_its_stream_without_a_reset() {
    let (ws, mut bare) = Bare::open(1 << 16).await;
    drop(ws);
    bare.run().await;
    assert!(bare.recv.data().await.unwrap().unwrap().is_empty() && bare.recv.is_end_stream());
}

#[tokio::test(start_paused = true)]
async fn a_refused_stream_is_an_http2_error_that_says_why() {
    let (near, far) = tokio::io::duplex(1 << 16);
    tokio::spawn(async {
        let mut connection = bare_connection(far).await;
        while let Some(Ok((_, mut respond))) = connection.accept().await {
            respond.send_reset(h2::Reason::REFUSED_STREAM);
        }
    });
    let error = failure(client().build().unwrap().connect_over(near, "ws://a.test").await);
    assert!(matches!(error.cause(), ConnectCause::Http2Failed(error) if error.code() == 7));
    assert!(error.to_string().contains("REFUSED_STREAM"), "{error}");
}

#[tokio::test]
async fn the_addresses_are_known_and_http1_connection_fields_are_left_out() {
    let address = serve(http2_echo).await;
    let target = Target::new(format!("ws://{address}")).header("Keep-Alive", "timeout=5").header("TE", "gzip");
    let ws = client().build().unwrap().connect(target).await.unwrap();
    assert_eq!(ws.peer_addr(), Some(address));
    assert_echoes(ws).await;
}
