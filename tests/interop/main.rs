//! Both roles against other implementations.

#[cfg(feature = "tls")]
#[path = "../support/certs.rs"]
mod certs;
#[path = "../support/frames.rs"]
mod frames;
#[path = "../support/programs.rs"]
mod programs;

#[cfg(feature = "deflate")]
mod chromium;
#[cfg(feature = "deflate")]
mod compression;
mod framed;
mod handles;
#[cfg(feature = "hixie")]
mod hixie;
mod messages;
mod migration;
mod peer;
mod plain;
#[cfg(feature = "hyper")]
mod shared_http2;
mod tap;
mod tungstenite;
