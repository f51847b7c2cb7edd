//! An async WebSocket client and server for Tokio.
//!
//! It has a [`Codec`](frame::Codec) for frames, under a [connection](WebSocket) that is a `Stream` and a `Sink`, with
//! handshakes for ws and wss. This program starts a server that echoes, and talks to it as a client:
//!
//! ```
//! use halyard_ws::server::Incoming;
//! use halyard_ws::{Error, Message, Server};
//!
//! async fn echo(incoming: Incoming) -> Result<(), Error> {
//!     let mut ws = incoming.accept().await?;
//!     while let Some(message) = ws.recv().await {
//!         ws.feed(message?).await?;
//!     }
//!     Ok(())
//! }
//!
//! #[tokio::main]
//! async fn main() -> Result<(), Error> {
//!     let listener = Server::builder().build()?.bind("127.0.0.1:0").await?;
//!     let url = format!("ws://{}", listener.local_addr());
//!     tokio::spawn(listener.serve(echo));
//!
//!     let mut ws = halyard_ws::connect(url).await?;
//!     ws.send("hello").await?;
//!     assert_eq!(ws.recv().await.transpose()?, Some(Message::from("hello")));
//!     ws.close().await
//! }
//! ```
//!
//! The client uses `send`, which returns once the message is written. The server uses `feed`, which only queues each
//! reply. The queue is written as soon as `recv` has nothing more to read, so the replies to a burst of messages share
//! one write, and none is left waiting.
//!
//! The [`manual`] has a tutorial and guides. In this reference, start from what you want to do:
//!
//! | To | Start at |
//! | --- | --- |
//! | open a connection | [`connect`] |
//! | set headers, TLS or a proxy | [`Client`] |
//! | log in, send heartbeats and reconnect | [`client::Reconnecting`] |
//! | accept connections, limit them and shut down | [`Server`] |
//! | accept them in an axum router | `axum::WebSocketRequest` |
//! | send, receive and close in one task | [`WebSocket`] |
//! | read in one task and write in another | [`WebSocket::split`] |
//! | send from many tasks, or stay connected while busy | [`WebSocket::spawn`] |
//! | see and send close codes in generic code | [`WebSocket::into_events`] |
//! | tunnel bytes | [`WebSocket::into_byte_stream`] |
//! | send to many connections | [`broadcast::Hub`] |
//! | test a handler with no socket | [`WebSocket::pair`] |
//! | work with single frames | [`frame`] |
//!
//! # Features
//!
//! | Feature | Adds |
//! | --- | --- |
//! | `tls` (default) | wss, with rustls and ring; module `tls` |
//! | `deflate` (default) | permessage-deflate, which is off until a builder is given a `Deflate` |
//! | `aws-lc-rs` | aws-lc-rs in place of ring, unless the process has installed a provider |
//! | `platform-verifier` | `ClientTls::platform_verifier`, which has the operating system judge servers |
//! | `hyper` | upgrades of hyper requests, and WebSocket over HTTP/2; module `hyper` |
//! | `axum` | the extractor `axum::WebSocketRequest` |
//! | `json` | `Message::json` and `Message::parse_json`, with serde |
//! | `redis` | a [`broadcast`] hub across many machines, on Redis or Redis Cluster |
//! | `hixie` | the protocol from before RFC 6455, which is off until a builder asks for it |
//!
//! For `wasm32-unknown-unknown` the crate is only a client, on the browser's WebSocket: see [`manual::browser`].
#![warn(unreachable_pub)]
#![cfg_attr(docsrs, feature(doc_cfg))]

// The modules are in layers, with a blank line between them. A module imports only from its own layer and those
// listed before it.

// A browser frames its own messages, so its build uses only part of these.
#[cfg_attr(target_family = "wasm", allow(unused))]
mod close;
#[cfg_attr(target_family = "wasm", allow(unused, unreachable_pub))]
mod config;
#[cfg_attr(target_family = "wasm", allow(unused))]
pub mod error;
#[cfg_attr(target_family = "wasm", allow(unused, unreachable_pub))]
mod message;

// A browser and Tokio each get their own `client`, `runtime` and connection types. `feed` builds on either set.
#[cfg(target_family = "wasm")]
mod browser;
#[cfg(target_family = "wasm")]
use browser::runtime;
#[cfg(target_family = "wasm")]
pub use browser::{Reader, Receiver, ReuniteError, Sender, WebSocket, Writer, client};

#[cfg(not(target_family = "wasm"))]
mod deadline;
#[cfg(not(target_family = "wasm"))]
mod lock;
#[cfg(not(target_family = "wasm"))]
mod pool;
#[cfg(not(target_family = "wasm"))]
mod random;
#[cfg(not(target_family = "wasm"))]
mod runtime;

#[cfg(not(target_family = "wasm"))]
pub mod frame;

#[cfg(all(feature = "deflate", not(target_family = "wasm")))]
mod deflate;
#[cfg(feature = "hixie")]
mod hixie;

#[cfg(not(target_family = "wasm"))]
pub mod handshake;

#[cfg(not(target_family = "wasm"))]
mod protocol;

#[cfg(not(target_family = "wasm"))]
mod mailbox;

#[cfg(not(target_family = "wasm"))]
mod limits;

#[cfg(not(target_family = "wasm"))]
mod engine;

#[cfg(not(target_family = "wasm"))]
mod connection;
#[cfg(not(target_family = "wasm"))]
mod raw_stream;

#[cfg(not(target_family = "wasm"))]
pub mod client;
mod feed;
#[cfg(not(target_family = "wasm"))]
pub mod server;
#[cfg(all(feature = "tls", not(target_family = "wasm")))]
pub mod tls;

#[cfg(feature = "axum")]
pub mod axum;
#[cfg(not(target_family = "wasm"))]
pub mod broadcast;
#[cfg(feature = "hyper")]
pub mod hyper;
#[cfg(not(target_family = "wasm"))]
mod pair;

pub use bytes::Bytes;
pub use client::{Client, connect};
pub use close::{CloseCode, CloseFrame};
#[cfg(all(feature = "deflate", not(target_family = "wasm")))]
pub use config::Deflate;
pub use error::{Error, Result};
pub use http;
pub use message::{Message, Text};
#[cfg(not(target_family = "wasm"))]
pub use {
    config::{Role, WireProtocol},
    connection::{ByteStream, Events, MessageWriter, Reader, Receiver, ReuniteError, Sender, WebSocket, Writer},
    message::{Chunk, Event},
    protocol::Prepared,
    raw_stream::RawStream,
    server::{Server, accept},
};

#[cfg(any(doc, doctest))]
pub mod manual;
