//! An async WebSocket client and server for Tokio.
#![cfg_attr(docsrs, feature(doc_cfg))]

mod close;
mod config;
pub mod error;

#[cfg(feature = "deflate")]
mod deflate;

mod handshake;

mod connection;

pub mod client;
pub mod server;
#[cfg(feature = "tls")]
pub mod tls;

#[cfg(feature = "axum")]
pub mod axum;
#[cfg(feature = "hyper")]
pub mod hyper;

pub use bytes::Bytes;
pub use client::*;
pub use close::{CloseCode, CloseFrame};
#[cfg(feature = "deflate")]
pub use config::Deflate;
pub use config::{Role, WireProtocol};
pub use error::Error;
pub use http;
pub use server::*;
