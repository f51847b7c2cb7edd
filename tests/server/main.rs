//! The server: handshakes, the accept loop, hyper and axum, and the examples.

#[cfg(feature = "tls")]
#[path = "../support/certs.rs"]
mod certs;
#[path = "../support/programs.rs"]
mod programs;
mod wire;

#[cfg(feature = "axum")]
mod axum;
mod caps;
#[cfg(all(feature = "axum", feature = "tls", feature = "deflate"))]
mod chromium;
mod examples;
mod frozen;
#[cfg(unix)]
mod guide;
mod handshake;
#[cfg(unix)]
mod haproxy;
#[cfg(feature = "hixie")]
mod hixie;
#[cfg(feature = "hyper")]
mod hyper;
mod incoming;
mod listener;
mod logs;
#[cfg(unix)]
mod nginx;
mod origin;
mod plain_http;
mod proxy_protocol;
#[cfg(unix)]
mod restarts;
mod shutdown;
mod sockets;
mod stats;
mod targets;
#[cfg(feature = "tls")]
mod tls;
#[cfg(feature = "axum")]
mod ways_in;
