//! An axum application with an echo WebSocket at `/ws`, over HTTP/1.1 or HTTP/2.
//!
//! `cargo run --example axum_server --features axum -- [ADDR]`

use axum::Router;
use axum::response::Response;
use axum::routing::{any, get};
use axum::serve::ListenerExt;
use halyard_ws::axum::Upgrade;
use halyard_ws::{Error, Server, WebSocket};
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
    let listener = TcpListener::bind(address).await?;
    println!("listening on {}", listener.local_addr()?);
    // axum keeps the socket out of the library's reach.
    let listener = listener.tap_io(|tcp| drop(tcp.set_nodelay(true)));
    Ok(axum::serve(listener, app).await?)
}

async fn upgrade(upgrade: Upgrade) -> Response {
    upgrade.on_upgrade(echo)
}

async fn echo(mut ws: WebSocket) -> Result<(), Error> {
    while let Some(message) = ws.recv().await {
        ws.feed(message?).await?;
    }
    Ok(())
}
