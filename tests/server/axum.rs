//! The axum extractors.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{FromRef, State};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use halyard_ws::Server;
use halyard_ws::axum::{Upgrade, WebSocketRequest};
use halyard_ws::http::StatusCode;
use halyard_ws::hyper::Refusal;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::{Notify, mpsc};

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
    serve_router(app.with_state(App(server))).await
}

pub(crate) async fn serve_router(router: Router) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, router.into_make_service_with_connect_info::<SocketAddr>()).into_future());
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

#[tokio::test]
async fn two_routes_use_two_servers_with_any_state() {
    async fn public(State(servers): State<Arc<[Server; 2]>>, request: WebSocketRequest) -> Response {
        request.on_upgrade(&servers[0], async |ws| echo_messages(ws).await.unwrap_or(()))
    }
    async fn private(State(servers): State<Arc<[Server; 2]>>, mut request: WebSocketRequest) -> Response {
        if request.offered_subprotocols().any(|name| name == "tok.YQ==") {
            request.set_subprotocol("tok.YQ==").unwrap();
        }
        request.on_upgrade(&servers[1], echo_messages)
    }
    let builders =
        [Server::builder().allow_any_origin().subprotocols(["a", "feed/0.1"]), Server::builder().subprotocols(["b"])];
    let router = Router::new().route("/public", any(public)).route("/private", any(private));
    let address = serve_router(router.with_state(Arc::new(builders.map(|builder| builder.build().unwrap())))).await;

    let requests = [
        ("/public", "Origin: null\r\nSec-WebSocket-Protocol: b, a", 101, Some("a")),
        ("/private", "Origin: null", 403, None),
        ("/private", "Sec-WebSocket-Protocol: a, b", 101, Some("b")),
        ("/private", "Sec-WebSocket-Protocol: b, tok.YQ==", 101, Some("tok.YQ==")),
        ("/public", "Sec-WebSocket-Protocol: feed/0.1", 101, Some("feed/0.1")),
        ("/public", "Sec-WebSocket-Version: 8", 426, None),
    ];
    for (path, fields, status, subprotocol) in requests {
        let (head, mut tcp) = ask(address, with(fields).replace("/chat", path)).await;
        assert_eq!((head.status(), head.field("sec-websocket-protocol")), (status, subprotocol));
        if status == 101 {
            expect_echo(&mut tcp).await;
        }
    }
}

#[tokio::test]
async fn failed_upgrades_and_handler_errors_are_observed() {
    let (events, mut observed) = mpsc::unbounded_channel();
    let route = async move |uri: halyard_ws::http::Uri, request: WebSocketRequest| {
        let (failures, errors) = (events.clone(), events.clone());
        let response = request
            .on_failed_upgrade(move |error| failures.send(format!("upgrade: {error:?}")).unwrap())
            .on_handler_error(move |error| errors.send(format!("handler: {error}")).unwrap())
            .on_upgrade(&Server::default(), async |_| Err("out of tea"));
        if uri.query().is_some() { StatusCode::NOT_FOUND.into_response() } else { response }
    };
    let address = serve_router(Router::new().route("/chat", any(route))).await;
    let requests = [
        (REQUEST.to_owned(), "handler: out of tea"),
        (with("Origin: null"), "upgrade: Handshake(ForbiddenOrigin)"),
        (edited("/chat", "/chat?replaced"), "upgrade: Io"),
    ];
    for (request, event) in requests {
        ask(address, request).await;
        let seen = tokio::time::timeout(crate::programs::PATIENCE, observed.recv()).await.unwrap().unwrap();
        assert!(seen.starts_with(event), "{seen}");
    }
}

#[tokio::test]
async fn the_connection_gets_the_bare_socket_and_shutdown_waits_for_its_handler() {
    let server = Server::builder().shutdown_timeout(Duration::from_secs(3600)).build().unwrap();
    let finish = Arc::new(Notify::new());
    let route = async |State((server, finish)): State<(Server, Arc<Notify>)>, request: WebSocketRequest| {
        request.on_upgrade(&server, async move |mut ws| {
            // Only a socket knows this address.
            ws.send(ws.local_addr().unwrap().to_string()).await.unwrap();
            drop(ws);
            finish.notified().await;
        })
    };
    let address =
        serve_router(Router::new().route("/chat", any(route)).with_state((server.clone(), finish.clone()))).await;
    assert_eq!(short_frame(&mut ask(address, REQUEST).await.1, 0x81).await, address.to_string().as_bytes());

    let mut shutdown = std::pin::pin!(server.shutdown());
    tokio::time::timeout(Duration::from_millis(20), &mut shutdown).await.unwrap_err();
    finish.notify_one();
    tokio::time::timeout(crate::programs::PATIENCE, shutdown).await.unwrap();
}
