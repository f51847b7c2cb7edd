//! An async WebSocket client and server for Tokio.
#![warn(unreachable_pub)]
#![cfg_attr(docsrs, feature(doc_cfg))]

mod close;
mod config;
pub mod error;
mod message;
mod pool;

pub mod frame;

#[cfg(feature = "deflate")]
mod deflate;
#[cfg(feature = "hixie")]
mod hixie;

mod handshake;

mod protocol;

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

pub use bytes::Bytes;
pub use client::*;
pub use close::{CloseCode, CloseFrame};
#[cfg(feature = "deflate")]
pub use config::Deflate;
pub use config::{Role, WireProtocol};
pub use connection::{ByteStream, MessageWriter, Reader, WebSocket, Writer};
pub use error::Error;
pub use http;
pub use message::{Chunk, Event, Message, Text};
pub use protocol::Prepared;
pub use server::*;
