//! The tests that hold over every transport, and their connections over the transport of this row.

#[path = "byte_stream/every_transport.rs"]
mod byte_stream;
#[path = "closing/every_transport.rs"]
mod closing;
#[cfg(feature = "deflate")]
#[path = "compression/every_transport.rs"]
mod compression;
#[path = "concurrency/every_transport.rs"]
mod concurrency;
#[path = "delivery/every_transport.rs"]
mod delivery;
#[path = "framing/every_transport.rs"]
mod framing;
#[path = "rooms/every_transport.rs"]
mod rooms;
#[path = "streaming/every_transport.rs"]
mod streaming;

use halyard_ws::client::ClientBuilder;
use halyard_ws::server::ServerBuilder;
use halyard_ws::{Client, Server, WebSocket};

use super::Transport;
use crate::harness::*;
use crate::rows::{OVERFULL, Row};

type Ws = WebSocket<<Transport as Row>::Io>;

async fn server() -> (Ws, Peer) {
    server_with(Server::builder(), ROOMY, "").await
}

async fn server_with(builder: ServerBuilder, capacity: usize, extensions: &str) -> (Ws, Peer) {
    Transport::server(builder, capacity, extensions).await
}

async fn client() -> (Ws, Peer) {
    client_with(Client::builder(), ROOMY, "").await
}

async fn client_with(builder: ClientBuilder, capacity: usize, extensions: &str) -> (Ws, Peer) {
    Transport::client(builder, capacity, extensions).await
}

async fn pair(capacity: usize) -> (Ws, Ws) {
    Transport::pair(capacity).await
}
