//! TLS on both sides, and the PEM files that feed it.
#![cfg(feature = "tls")]

#[path = "../support/certs.rs"]
mod certs;
#[path = "../support/programs.rs"]
mod programs;

mod certificates;
mod handshakes;
mod openssl;
mod pem;
mod renewal;
mod system_roots;
