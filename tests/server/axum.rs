//! The axum extractor.

use std::net::SocketAddr;

use axum::Router;
use axum::extract::FromRef;
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use halyard_ws::Server;
use halyard_ws::axum::Upgrade;
use halyard_ws::http::StatusCode;
use halyard_ws::hyper::Refusal;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use crate::hyper::{connect_http2, extended_connect, send};
use crate::wire::*;

#[derive(Clone)]
struct App(Server);

impl FromRef<App> for Server {
    fn from_ref(app: &App) -> Self {
        app.0.clone()
    }
}

async fn chat(mut upgrade: Upgrade) -> Response {
    let Some(last) = upgrade.offered_subprotocols().last().map(str::to_owned) else {
        return StatusCode::UNAUTHORIZED.into_response();
    };
    upgrade.set_subprotocol(&last).unwrap();
    ([("set-cookie", "a=1")], upgrade.on_upgrade(echo_messages)).into_response()
}

async fn page_or_socket(upgrade: Result<Upgrade, Refusal>) -> Response {
    upgrade.map_or_else(|_| "a page".into_response(), |upgrade| upgrade.on_upgrade(echo_messages))
}

async fn start() -> SocketAddr {
    let server = Server::builder().allow_origin("https://app.example").build().unwrap();
    let app = Router::new().route("/chat", any(chat)).nest("/a", Router::new().route("/b", any(page_or_socket)));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, app.with_state(App(server))).into_future());
    address
}

#[tokio::test]
async fn a_handler_chooses_adds_headers_or_refuses() {
    let address = start().await;
    let request = with("Origin: https://app.example\r\nSec-WebSocket-Protocol: a, b");
    let (head, mut tcp) = ask(address, [request.as_bytes(), MASKED_HELLO].concat()).await;
    assert_eq!((head.status(), head.field("sec-websocket-protocol")), (101, Some("b")));
    assert_eq!(head.field("set-cookie"), Some("a=1"));
    expect(&mut tcp, HELLO).await;

    assert_eq!(ask(address, REQUEST).await.0.status(), 401);
    assert_eq!(ask(address, with("Origin: https://other.example")).await.0.status(), 403);
}

#[tokio::test]
async fn one_nested_route_serves_a_page_and_both_http_versions() {
    let address = start().await;
    expect(&mut ask(address, "GET /a/b HTTP/1.1\r\nHost: a\r\n\r\n").await.1, b"a page").await;
    expect_echo(&mut ask(address, edited("/chat", "/a/b")).await.1).await;

    let mut sender = connect_http2(address).await;
    let response = send(&mut sender, extended_connect("/a/b").header("sec-websocket-version", "13")).await;
    expect_echo(&mut TokioIo::new(hyper::upgrade::on(response).await.unwrap())).await;
}
