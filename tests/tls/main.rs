//! TLS on both sides, and the PEM files that feed it.
#![cfg(feature = "tls")]

#[path = "../support/certs.rs"]
mod certs;
mod pem;
