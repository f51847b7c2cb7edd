//! permessage-deflate against npm's ws and Python's websockets, judged by the bytes on the wire.

use halyard_ws::{Client, Deflate, Role, Server};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::peer::{
    Ours, assert_echo, assert_echoes_of_every_size, letters, next, npm_ws, python_websockets, short_messages,
};
use crate::tap::{Recording, WireMessage};

/// Fits every window and our default history.
const SHORT: usize = 600;
/// Reaches back further than a 10-bit window, but not than a 12-bit one.
const LONG: usize = 3000;

type Peer = fn() -> Option<Command>;

macro_rules! against_each_peer_in_each_role {
    ($($scenario:ident),*) => {$(
        mod $scenario {
            use super::*;

            #[tokio::test]
            async fn our_client_with_npm_ws() {
                $scenario(Role::Client, npm_ws).await;
            }

            #[tokio::test]
            async fn our_server_with_npm_ws() {
                $scenario(Role::Server, npm_ws).await;
            }

            #[tokio::test]
            async fn our_client_with_python_websockets() {
                $scenario(Role::Client, python_websockets).await;
            }

            #[tokio::test]
            async fn our_server_with_python_websockets() {
                $scenario(Role::Server, python_websockets).await;
            }
        }
    )*};
}

against_each_peer_in_each_role!(context_takeover, no_context_takeover, small_windows, window_of_8_bits);

async fn context_takeover(role: Role, peer: Peer) {
    let Some(wire) = converse(role, peer, Deflate::new(), peer_options(None, None, false)).await else { return };
    assert!(!wire.response.contains("no_context_takeover"), "{}", wire.response);
    for side in [wire.ours, wire.theirs] {
        assert_eq!(Compressor::seen_in(&side), Compressor { takes_over: true, reaches_far: true });
    }
}

async fn no_context_takeover(role: Role, peer: Peer) {
    let asked_by_us = (Deflate::new().no_send_context_takeover().no_receive_context_takeover(), false);
    for (ours, asked_by_peer) in [asked_by_us, (Deflate::new(), true)] {
        let Some(wire) = converse(role, peer, ours, peer_options(None, None, asked_by_peer)).await else { return };
        assert!(wire.response.contains("server_no_context_takeover"), "{}", wire.response);
        assert!(wire.response.contains("client_no_context_takeover"), "{}", wire.response);
        for side in [wire.ours, wire.theirs] {
            assert_eq!(Compressor::seen_in(&side), Compressor { takes_over: false, reaches_far: true });
        }
    }
}

async fn small_windows(role: Role, peer: Peer) {
    let asked_by_us = (Deflate::new().send_window_bits(10).receive_window_bits(10), None);
    for (ours, bits) in [asked_by_us, (Deflate::new(), Some(10))] {
        let Some(wire) = converse(role, peer, ours, peer_options(bits, bits, false)).await else { return };
        assert!(wire.response.contains("_max_window_bits=10"), "{}", wire.response);
        for side in [wire.ours, wire.theirs] {
            assert_eq!(Compressor::seen_in(&side), Compressor { takes_over: true, reaches_far: false });
        }
    }
}

/// zlib has no such window, so the only way to honour it is not to compress.
async fn window_of_8_bits(role: Role, peer: Peer) {
    let (options, parameter) = match role {
        Role::Server => (peer_options(Some(8), None, false), "server_max_window_bits=8"),
        Role::Client => (peer_options(None, Some(8), false), "client_max_window_bits=8"),
    };
    let Some(wire) = converse(role, peer, Deflate::new(), options).await else { return };
    assert!(wire.response.contains(parameter), "{}", wire.response);
    assert!(wire.ours.iter().all(|message| !message.compressed));
    assert_eq!(Compressor::seen_in(&wire.theirs), Compressor { takes_over: true, reaches_far: true });
}

struct Wire {
    response: String,
    ours: Vec<WireMessage>,
    theirs: Vec<WireMessage>,
}

#[derive(Debug, PartialEq)]
struct Compressor {
    takes_over: bool,
    reaches_far: bool,
}

impl Compressor {
    /// Reads the sizes of the first three messages of [`converse`].
    fn seen_in(messages: &[WireMessage]) -> Self {
        let [first, repeat, doubled] = messages.first_chunk().unwrap();
        assert!(first.compressed && repeat.compressed && doubled.compressed, "{messages:?}");
        assert!(first.length < SHORT, "{first:?}");
        // Random letters take over 4 bits each, unless they can be copied from within the window.
        Self { takes_over: repeat.length < first.length / 4, reaches_far: doubled.length < LONG }
    }
}

fn peer_options(server_bits: Option<u8>, client_bits: Option<u8>, no_takeover: bool) -> Value {
    json!({ "server_bits": server_bits, "client_bits": client_bits, "no_takeover": no_takeover })
}

async fn converse(role: Role, peer: Peer, deflate: Deflate, options: Value) -> Option<Wire> {
    let ours = match role {
        Role::Client => Ours::Client(Client::builder().deflate(deflate).build().unwrap()),
        Role::Server => Ours::Server(Server::builder().deflate(deflate).build().unwrap()),
    };
    let (mut ws, mut process, tap) = ours.meet(peer()?, options).await;
    assert!(ws.is_compressed());
    for text in [letters(SHORT), letters(SHORT), letters(LONG).repeat(2)] {
        assert_echo(&mut ws, text).await;
    }
    // An uncompressed message must leave both windows as they were.
    ws.send_uncompressed(letters(SHORT + 1)).await.unwrap();
    assert_eq!(next(&mut ws).await, Some(letters(SHORT + 1).into()));
    assert_echo(&mut ws, letters(LONG)).await;
    for text in short_messages() {
        assert_echo(&mut ws, text).await;
    }
    assert_echoes_of_every_size(&mut ws).await;
    ws.close().await.unwrap();
    assert!(process.read_line().await.starts_with("closed 1000"));
    drop(ws);
    process.kill().await;

    let (Recording { messages: client, .. }, Recording { head: response, messages: server }) = tap.finish().await;
    let (ours, theirs) = if role == Role::Client { (client, server) } else { (server, client) };
    Some(Wire { response, ours, theirs })
}
