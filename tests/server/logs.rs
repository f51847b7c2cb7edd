//! What `tracing` and `Debug` show of a handshake and of a connection's end.

use std::cell::RefCell;
use std::io;

use halyard_ws::Server;
use halyard_ws::http::Response;
use halyard_ws::server::Incoming;

use crate::wire::*;

thread_local!(static LOG: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });

/// Keeps each test's events apart, under a subscriber that has to be global for every call site to see it.
struct ThreadLog;

impl io::Write for ThreadLog {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.with_borrow_mut(|log| log.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn start_logging() {
    // Whichever test comes first installs it.
    let _ = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).with_writer(|| ThreadLog).try_init();
}

#[tokio::test]
async fn handshakes_are_logged_without_credentials() {
    start_logging();
    let builder = Server::builder().plain_http(async |_| Response::new("hunter2"));
    let address = serve(&builder.build().unwrap(), async |mut incoming: Incoming| {
        incoming.set_subprotocol("token.hunter2")?;
        incoming.response_headers_mut().insert("set-cookie", "hunter2".parse().unwrap());
        tracing::info!(?incoming);
        if incoming.request().uri().path() == "/denied" {
            return incoming.refuse(Response::builder().status(401).body("hunter2").unwrap()).await;
        }
        echo(incoming).await
    })
    .await;

    let secrets =
        "Cookie: hunter2\r\nAuthorization: hunter2\r\nX-Key: hunter2\r\nSec-WebSocket-Protocol: token.hunter2";
    let requests = [
        with(secrets).replace("/chat", "/granted?hunter2"),
        with(secrets).replace("/chat", "/denied?hunter2"),
        with(secrets).replace("/chat", "http://user:hunter2@a/userinfo"),
        with(&format!("{secrets}\r\nOrigin: https://other.example")).replace("/chat", "/foreign?hunter2"),
        with(&format!("{secrets}\r\nOrigin: https://user:hunter2@other.example")),
        with("hunter2"),
        edited("/chat", "/?hunter2 "),
        format!("PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n{REQUEST}"),
        format!("GET /page?hunter2 HTTP/1.1\r\n{secrets}\r\n\r\n"),
    ];
    for request in requests {
        ask(address, request).await;
    }

    let log = String::from_utf8(LOG.take()).unwrap();
    let events = [
        ["handshake accepted", "/granted", "peer=127.0.0.1"],
        ["handshake refused", "/denied", "status=401"],
        ["handshake refused", "https://other.example", "peer=127.0.0.1"],
        ["handshake refused", "malformed", "status=400"],
        ["handshake refused", "PROXY protocol", "peer=127.0.0.1"],
        ["plain HTTP request", "/page", "GET"],
    ];
    for words in events {
        assert!(log.lines().any(|line| words.iter().all(|word| line.contains(word))), "no {words:?} in {log}");
    }
    assert!(!log.contains("hunter2"), "{log}");
}

#[tokio::test(start_paused = true)]
async fn closes_and_failures_are_logged_without_payloads() {
    start_logging();
    let endings: [(&[u8], _); 2] = [
        (b"\x88\x89\0\0\0\0\x0F\xA1hunter2", ["the peer closed", "code=4001"]),
        (b"\x81\x88\0\0\0\0hunter2\xFF", ["the connection failed", "not valid UTF-8"]),
    ];
    for (ending, words) in endings {
        let (io, _peer) = tokio::io::duplex(100);
        let mut ws =
            Server::default().adopt(io, &Default::default(), [b"\x81\x87\0\0\0\0hunter2", ending].concat()).unwrap();
        assert_eq!(ws.recv().await.unwrap().unwrap(), "hunter2".into());
        tracing::info!(?ws);
        let _ = ws.close_with(1000, "hunter2").await;
        let log = String::from_utf8(LOG.take()).unwrap();
        assert!(log.contains("closing code=1000"), "{log}");
        assert!(words.iter().all(|word| log.contains(word)) && !log.contains("hunter2"), "{log}");
    }
}

#[tokio::test]
async fn a_cap_that_cannot_apply_is_warned_of_once() {
    start_logging();
    let server = Server::builder().max_connections_per_address(1).build().unwrap();
    let _connections = [accepted(&server, REQUEST).await, accepted(&server, REQUEST).await];
    let log = String::from_utf8(LOG.take()).unwrap();
    assert_eq!(log.lines().filter(|line| line.contains("WARN") && line.contains("for_peer")).count(), 1, "{log}");
}

#[cfg(feature = "axum")]
#[tokio::test]
async fn every_way_in_logs_the_path_and_the_peer() {
    use halyard_ws::axum::{Upgrade, WebSocketRequest};

    start_logging();
    let server = Server::builder().max_connections(1).build().unwrap();
    let same = server.clone();
    let router = axum::Router::new()
        .route("/chat", axum::routing::any(async move |it: WebSocketRequest| it.on_upgrade(&same, echo_messages)))
        .route("/other", axum::routing::any(async |it: Upgrade| it.on_upgrade(echo_messages)));
    let (listener, routes) = (serve(&server, echo).await, crate::axum::serve_router(router.with_state(server)).await);
    let mut held = Vec::new();
    for (address, path, request, event) in [
        (routes, "/chat", REQUEST.to_owned(), "handshake accepted"),
        (routes, "/chat", REQUEST.to_owned(), "status=503"),
        (routes, "/other", REQUEST.to_owned(), "status=503"),
        (routes, "/chat", with("Origin: https://other.example"), "status=403"),
        (routes, "/other", edited("Version: 13", "Version: 8"), "status=426"),
        (routes, "/chat", edited("Version: 13", "Version: 8"), "status=426"),
        (listener, "/chat", REQUEST.to_owned(), "status=503"),
    ] {
        let (_, tcp) = ask(address, request.replace("/chat", path)).await;
        let (log, peer) = (String::from_utf8(LOG.take()).unwrap(), format!("peer={}", tcp.local_addr().unwrap()));
        assert!(log.lines().any(|line| [event, path, &peer].iter().all(|word| line.contains(word))), "{event}: {log}");
        held.push(tcp);
    }
}
