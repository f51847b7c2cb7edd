//! An async WebSocket client and server for Tokio.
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
//! The [`manual`] has a tutorial and a guide for each of these.
//!
//! | To | Start at |
//! | --- | --- |
//! | open a connection | [`connect`] |
//! | set headers, TLS, a proxy or reconnection | [`Client`] |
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
//! | `hyper` | upgrades of hyper requests, and WebSocket over HTTP/2; module `hyper` |
//! | `axum` | the extractor `axum::WebSocketRequest` |
//! | `redis` | a [`broadcast`] hub across many machines, on Redis or Redis Cluster |
//! | `hixie` | the protocol from before RFC 6455, which is off until a builder asks for it |
#![warn(unreachable_pub)]
#![cfg_attr(docsrs, feature(doc_cfg))]

// In layers: a module imports only from its own group and those above it.

mod close;
mod config;
pub mod error;
mod lock;
mod message;
mod pool;

pub mod frame;

#[cfg(feature = "deflate")]
mod deflate;
#[cfg(feature = "hixie")]
mod hixie;

mod handshake;

mod protocol;

mod mailbox;

mod limits;

mod engine;

mod connection;

pub mod client;
pub mod server;
#[cfg(feature = "tls")]
pub mod tls;

#[cfg(feature = "axum")]
pub mod axum;
pub mod broadcast;
#[cfg(feature = "hyper")]
pub mod hyper;
mod pair;

pub use bytes::Bytes;
pub use client::{Client, connect};
pub use close::{CloseCode, CloseFrame};
#[cfg(feature = "deflate")]
pub use config::Deflate;
pub use config::{Role, WireProtocol};
pub use connection::{ByteStream, Events, MessageWriter, Reader, Receiver, ReuniteError, Sender, WebSocket, Writer};
pub use error::Error;
pub use http;
pub use message::{Chunk, Event, Message, Text};
pub use protocol::Prepared;
pub use server::{Server, accept};

#[cfg(any(doc, doctest))]
pub mod manual;
