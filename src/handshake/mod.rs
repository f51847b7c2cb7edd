//! Opening handshakes, without I/O.

pub(crate) mod client;
pub(crate) mod head;
pub(crate) mod key;
pub(crate) mod server;
