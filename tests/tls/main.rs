//! TLS on both sides, and the PEM files that feed it.
#![cfg(feature = "tls")]

#[path = "../support/certs.rs"]
mod certs;
#[path = "../support/programs.rs"]
mod programs;

mod certificates;
mod handshakes;
mod hints;
mod openssl;
mod pem;
mod pki;
mod renewal;
mod resumption;
mod system_roots;
mod trust;
