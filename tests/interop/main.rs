//! Both roles against other implementations.

#[path = "../support/frames.rs"]
mod frames;
#[path = "../support/programs.rs"]
mod programs;

#[cfg(feature = "deflate")]
mod chromium;
#[cfg(feature = "deflate")]
mod compression;
#[cfg(feature = "hixie")]
mod hixie;
mod peer;
mod plain;
mod tap;
mod tungstenite;
