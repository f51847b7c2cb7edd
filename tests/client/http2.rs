//! WebSocket over HTTP/2 (RFC 8441), against hyper's server carrying tokio-tungstenite.

use std::convert::Infallible;

use futures_util::{SinkExt, StreamExt};
use halyard_ws::client::{ClientBuilder, Target};
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper::{Method, Request, Response, Version};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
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
