//! What a peer may cost.

mod memory_budget;
mod message_size;
mod rates;

use halyard_ws::http::HeaderMap;
use halyard_ws::{Client, Error, Server};
use tokio::io::duplex;
use tokio::task::JoinHandle;

use crate::harness::*;

const MIB: usize = 1 << 20;

fn pair_on(to: &Server, capacity: usize) -> (Ws, Ws) {
    let (near, far) = duplex(capacity);
    (adopt_client(Client::builder(), near), to.adopt(far, &HeaderMap::new(), []).unwrap())
}

/// A client of an echo.
fn echoed(to: &Server) -> (Ws, JoinHandle<Result<(), Error>>) {
    let (client, server) = pair_on(to, 64 << 10);
    (client, tokio::spawn(echo(server)))
}

#[test]
fn a_limit_of_zero_is_refused() {
    let builder = Server::builder;
    let builders =
        [builder().memory_budget(0), builder().max_messages_per_second(0), builder().max_bytes_per_second(0)];
    for (builder, name) in
        builders.into_iter().zip(["memory_budget", "max_messages_per_second", "max_bytes_per_second"])
    {
        assert!(matches!(builder.build(), Err(Error::Config(error)) if error.setting() == name));
    }
}
