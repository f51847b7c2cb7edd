//! Connections over a pipe in memory, with a [`Peer`] at its far end.

use halyard_ws::client::ClientBuilder;
use halyard_ws::server::ServerBuilder;
use halyard_ws::{Client, Server};
use tokio::io::duplex;

use super::{Peer, Ws, agreed, join};

/// More than any test writes at once, unless it is about full buffers.
pub const ROOMY: usize = 16 << 20;

pub fn server() -> (Ws, Peer) {
    server_with(Server::builder(), ROOMY, "")
}

pub fn server_with(builder: ServerBuilder, capacity: usize, extensions: &str) -> (Ws, Peer) {
    let (near, far) = duplex(capacity);
    (builder.build().unwrap().adopt(near, &agreed(extensions), []).unwrap(), Peer::client(far))
}

pub fn client() -> (Ws, Peer) {
    client_with(Client::builder(), ROOMY, "")
}

pub fn client_with(builder: ClientBuilder, capacity: usize, extensions: &str) -> (Ws, Peer) {
    let (near, far) = duplex(capacity);
    (builder.build().unwrap().adopt(near, &agreed(extensions), []).unwrap(), Peer::server(far))
}

/// A client and a server of this crate.
pub fn pair(capacity: usize) -> (Ws, Ws) {
    join(duplex(capacity))
}
