//! Opening handshakes, without I/O.

pub(crate) mod client;
