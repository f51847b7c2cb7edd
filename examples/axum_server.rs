//! An axum application with an echo WebSocket at `/ws`, over HTTP/1.1 or HTTP/2.
//!
//! `cargo run --example axum_server --features axum -- [ADDR]`
//!
//! It has its own accept loop, because `axum::serve` cannot change the HTTP/2 settings. docs/http2.md explains them.

use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::response::Response;
use axum::routing::{any, get};
use halyard_ws::axum::WebSocketRequest;
use halyard_ws::{Error, Server, WebSocket};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let server = Server::builder().subprotocols(["echo"]).max_message_size(1 << 20).build()?;
    let app = Router::new()
        .route("/", get(async || "Open a WebSocket to /ws.\n"))
        // Not `get`: over HTTP/2 the method is CONNECT.
        .route("/ws", any(upgrade))
        .with_state(server);

    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:9001".to_owned());
    let mut listener = TcpListener::bind(address).await?;
    println!("listening on {}", listener.local_addr()?);

    let mut http = Builder::new(TokioExecutor::new());
    http.http2()
        .enable_connect_protocol()
        // With these three, a client that sends faster than its handler reads is slowed down and not cut off.
        .initial_connection_window_size(i32::MAX as u32)
        .initial_stream_window_size(250_000)
        .max_concurrent_streams(100)
        // hyper keeps the socket after a WebSocket has ended, so it must notice for itself that a client is gone.
        .timer(TokioTimer::new())
        .keep_alive_interval(Duration::from_secs(20))
        .keep_alive_timeout(Duration::from_secs(60));
    loop {
        // axum's `accept` waits and tries again after an error, such as running out of file descriptors.
        let (tcp, _) = axum::serve::Listener::accept(&mut listener).await;
        // Over HTTP/2 the library cannot reach the socket to set this itself.
        let _ = tcp.set_nodelay(true);
        let service = TowerToHyperService::new(app.clone());
        tokio::spawn(http.serve_connection_with_upgrades(TokioIo::new(tcp), service).into_owned());
    }
}

async fn upgrade(State(server): State<Server>, request: WebSocketRequest) -> Response {
    request.on_upgrade(&server, echo)
}

async fn echo(mut ws: WebSocket) -> Result<(), Error> {
    while let Some(message) = ws.recv().await {
        ws.feed(message?).await?;
    }
    Ok(())
}
