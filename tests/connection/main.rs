//! An open connection, against a scripted peer and in virtual time.

mod broadcast;
mod byte_stream;
mod closing;
mod codec;
mod concurrency;
#[cfg(feature = "deflate")]
mod deflate;
mod framing;
#[cfg(feature = "hixie")]
mod hixie;
mod keepalive;
mod memory;
mod peer;
mod sockets;
mod streaming;
mod transport;
