//! Plain HTTP on the WebSocket's port.

use halyard_ws::error::HandshakeError;
use halyard_ws::http::{Request, Response};
use halyard_ws::{Error, Server};

use crate::wire::*;

async fn site(request: Request<()>) -> Response<String> {
    tokio::task::yield_now().await;
    let response = Response::builder().header("content-type", "text/plain");
    match request.uri().path() {
        "/health" => response.body("ok".into()),
        "/large" => response.body("x".repeat(8 << 20)),
        "/sized" => response.header("content-length", "77").body(String::new()),
        "/never" => std::future::pending().await,
        "/panic" => panic!("as the test asks"),
        _ => response.status(404).body(request.method().to_string()),
    }
    .unwrap()
}

#[tokio::test]
async fn pages_and_sockets_share_a_port_even_when_it_is_full() {
    let address = serve(&Server::builder().plain_http(site).max_connections(1).build().unwrap(), echo).await;
    let mut socket = open(address).await;
    let upload = format!("POST /x HTTP/1.1\r\nHost: a\r\nContent-Length: 300000\r\n\r\n{}", "u".repeat(300_000));
    let exchanges = [
        ("GET /health HTTP/1.1\r\nHost: a\r\nOrigin: https://other.example\r\n\r\n", 200, "2", "ok"),
        ("GET /health HTTP/1.0\r\n\r\n", 200, "2", "ok"),
        ("GET /health HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n", 200, "2", "ok"),
        ("HEAD /health HTTP/1.1\r\nHost: a\r\n\r\n", 200, "2", ""),
        ("HEAD /sized HTTP/1.1\r\nHost: a\r\n\r\n", 200, "77", ""),
        ("GET /large HTTP/1.1\r\nHost: a\r\n\r\n", 200, "8388608", &"x".repeat(8 << 20)),
        (&upload, 404, "4", "POST"),
    ];
    for (request, status, length, body) in exchanges {
        let (head, mut tcp) = ask(address, request).await;
        assert_eq!((head.status(), head.field("content-length")), (status, Some(length)));
        assert_eq!((head.field("connection"), head.field("content-type")), (Some("close"), Some("text/plain")));
        assert!(head.field("date").unwrap().ends_with(" GMT") && rest(&mut tcp).await == body);
    }
    expect_echo(&mut socket).await;
}

#[tokio::test]
async fn a_panic_in_the_responder_ends_only_its_connection() {
    let server = Server::builder().plain_http(site).build().unwrap();
    let address = serve(&server, echo).await;
    let mut tcp = tokio::net::TcpStream::connect(address).await.unwrap();
    tokio::io::AsyncWriteExt::write_all(&mut tcp, b"GET /panic HTTP/1.0\r\n\r\n").await.unwrap();
    assert_eq!(rest(&mut tcp).await, "");
    open(address).await;
}

#[tokio::test]
async fn a_faulty_websocket_request_is_not_a_page() {
    let server = Server::builder().plain_http(site).build().unwrap();
    assert_eq!(refused(&server, with("Origin: null")).await.1.status(), 403);
}

#[tokio::test(start_paused = true)]
async fn accept_answers_and_then_says_that_it_was_no_websocket() {
    let with_site = Server::builder().plain_http(site).build().unwrap();
    for (server, target, status) in
        [(&with_site, "/health", 200), (&with_site, "/never", 503), (&Server::default(), "/", 426)]
    {
        let (io, mut client) = sent(format!("HEAD {target} HTTP/1.0\r\n\r\n")).await;
        assert!(matches!(server.accept(io).await, Err(Error::Handshake(HandshakeError::NotWebSocket))));
        assert_eq!((Head::read(&mut client).await.status(), rest(&mut client).await.as_str()), (status, ""));
    }
}
