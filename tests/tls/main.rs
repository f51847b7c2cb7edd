//! TLS on both sides, and the PEM files that feed it.
#![cfg(feature = "tls")]

#[path = "../support/certs.rs"]
mod certs;
#[path = "../support/programs.rs"]
mod programs;

mod certificates;
mod corpus;
mod differential;
mod handshakes;
mod hints;
mod mismatches;
mod openssl;
mod pem;
mod pki;
mod renewal;
mod resumption;
mod system_roots;
mod trust;
