//! The keys of an opening handshake, for code that writes its own.
//!
//! If an HTTP client carries the request for you, choose [`Client::handshake`](crate::Client::handshake), which writes
//! and checks all the headers.

pub(crate) mod client;
pub(crate) mod head;
pub(crate) mod key;
pub(crate) mod server;

use std::sync::Arc;

pub use key::{derive_accept_key, generate_key};

use crate::config::{Config, Role, WireProtocol};

/// What a finished handshake hands to its connection.
pub(crate) struct Opened {
    pub(crate) role: Role,
    pub(crate) config: Arc<Config>,
    pub(crate) wire: WireProtocol,
    #[cfg(feature = "deflate")]
    pub(crate) deflate: Option<crate::deflate::negotiate::Agreed>,
    pub(crate) subprotocol: Option<Box<str>>,
    pub(crate) response: Option<http::Response<()>>,
    /// Bytes that were read past the head.
    pub(crate) leftover: Vec<u8>,
}

impl Opened {
    pub(crate) fn new(role: Role, config: Arc<Config>) -> Self {
        Self {
            role,
            config,
            wire: WireProtocol::Rfc6455,
            #[cfg(feature = "deflate")]
            deflate: None,
            subprotocol: None,
            response: None,
            leftover: Vec::new(),
        }
    }
}
