//! A connection to an echo peer from tests/peers, in either role.
//!
//! Given a URL the peer connects to it; otherwise it listens and prints its port. It echoes text whole and binary in
//! fragments. The text "ping" makes it ping with "hello" and report the pong; "close" makes it close with 4001. When
//! the connection ends it prints the code and reason that it received.

use std::net::{Ipv4Addr, SocketAddr};

use halyard_ws::{Client, Message, Role, Server, WebSocket};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::net::TcpListener;
use tokio::process::Command;
use tokio::time::timeout;

use crate::programs::{self, PATIENCE, Process};
use crate::tap::Tap;

pub(crate) fn npm_ws() -> Option<Command> {
    let mut node = programs::node()?;
    node.arg(programs::peers().join("ws_echo.js"));
    Some(node)
}

pub(crate) fn python_websockets() -> Option<Command> {
    let mut python = programs::python()?;
    python.arg(programs::peers().join("websockets_echo.py"));
    Some(python)
}

/// Our end of the connection.
pub(crate) enum Ours {
    Client(Client),
    Server(Server),
}

impl Ours {
    pub(crate) fn with_defaults(role: Role) -> Self {
        match role {
            Role::Client => Self::Client(Client::builder().build().unwrap()),
            Role::Server => Self::Server(Server::builder().build().unwrap()),
        }
    }

    /// Starts `peer` in the other role, with these compression options, and connects the two through a tap.
    pub(crate) async fn meet(self, mut peer: Command, compression: serde_json::Value) -> (WebSocket, Process, Tap) {
        peer.arg(compression.to_string());
        match self {
            Self::Client(client) => {
                let mut process = Process::spawn(&mut peer);
                let port = process.read_line().await.parse().unwrap();
                let tap = Tap::before(SocketAddr::from((Ipv4Addr::LOCALHOST, port))).await;
                (client.connect(tap.url()).await.unwrap(), process, tap)
            }
            Self::Server(server) => {
                let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
                let tap = Tap::before(listener.local_addr().unwrap()).await;
                let process = Process::spawn(peer.arg(tap.url()));
                let (tcp, _) = timeout(PATIENCE, listener.accept()).await.expect("the peer did not connect").unwrap();
                (server.accept(tcp).await.unwrap(), process, tap)
            }
        }
    }
}

pub(crate) async fn next(ws: &mut WebSocket) -> Option<Message> {
    timeout(PATIENCE, ws.recv()).await.expect("the peer sent nothing").transpose().unwrap()
}

pub(crate) async fn assert_echo(ws: &mut WebSocket, message: impl Into<Message>) {
    let message = message.into();
    ws.send(message.clone()).await.unwrap();
    let length = message.as_bytes().len();
    assert!(next(ws).await == Some(message), "wrong echo of {length} bytes");
}

/// Text and binary on both sides of each boundary of the length encoding.
pub(crate) async fn assert_echoes_of_every_size(ws: &mut WebSocket) {
    for length in [1, 0, 125, 126, 65_535, 65_536, 200_000] {
        let text = letters(length);
        assert_echo(ws, text.as_bytes()).await;
        assert_echo(ws, text).await;
    }
    assert_echo(ws, "größer 数据帧 🙂 ".repeat(1000)).await;
}

/// Records, words, runs and text without repeats, from under the size that is compressed to over the size that goes
/// to zlib.
#[cfg(feature = "deflate")]
pub(crate) fn short_messages() -> Vec<String> {
    let mut random = StdRng::seed_from_u64(1);
    let mut text = |kind, length| {
        let mut text = String::new();
        while text.len() < length {
            text += &match kind {
                0 => format!(r#"{{"type":"trade","id":{},"side":"buy"}},"#, random.random::<u32>()),
                1 => ["plain words ", "größer ", "数据帧 ", "🙂 "][random.random_range(0..4)].to_owned(),
                2 => "z".repeat(length),
                _ => letters(length),
            };
        }
        text
    };
    let lengths = [40, 64, 100, 200, 200, 300, 700, 2048, 4096, 4097, 150];
    lengths.into_iter().flat_map(|length| [0, 0, 1, 2, 3].map(|kind| text(kind, length))).collect()
}

/// Text without repeats, the same for each length.
pub(crate) fn letters(length: usize) -> String {
    let mut random = StdRng::seed_from_u64(length as u64);
    (0..length).map(|_| char::from(random.random_range(b'a'..=b'z'))).collect()
}
