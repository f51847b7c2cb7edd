//! Errors of the opening handshake.

use std::fmt;

/// Why a connection did not open.
#[derive(Debug)]
#[non_exhaustive]
pub enum HandshakeError {}

impl fmt::Display for HandshakeError {
    fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {}
    }
}

impl std::error::Error for HandshakeError {}
