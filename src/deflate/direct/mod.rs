//! DEFLATE (RFC 1951) for short messages, without zlib.
//!
//! For a few hundred bytes, nearly all of zlib's time goes into resetting its state, loading the history and building
//! tables that are meant for long streams. The code here works on a whole message at once, and sizes its tables to it.

mod alphabet;
mod bits;
mod code;
mod decode;
mod encode;
mod header;
mod matcher;
mod table;
#[cfg(test)]
mod tests;

pub(crate) use decode::{MAX_PAYLOAD, inflate};
pub(super) use encode::{Codes, MAX_PIECE, deflate};
