//! An open connection, against a scripted peer and in virtual time.
//!
//! The modules in `suite.rs` run once for each row of the table below. A row's name selects it, as in
//! `cargo test --test connection in_memory`. The other modules need one transport:
//!
//! | Module | Transport | Why |
//! | --- | --- | --- |
//! | `capacity` | memory | it needs a transport that is full after an exact number of bytes |
//! | `keepalive` | memory | it lets minutes pass, and a clock that jumps so far would outrun a socket |
//! | `memory`, `transport` | memory or a probe | they count allocations, reads and writes |
//! | `hixie` | memory | hyper cannot carry that protocol |
//! | `sockets` | TCP, or TLS in memory | it is about what the kernel and rustls do |
//! | `codec` | none | |
#![allow(clippy::duplicate_mod, reason = "the suite is compiled once for each row")]

#[path = "."]
mod in_memory {
    use crate::rows::InMemory as Transport;
    #[path = "suite.rs"]
    mod suite;
}

#[path = "."]
mod tcp {
    use crate::rows::Tcp as Transport;
    #[path = "suite.rs"]
    mod suite;
}

#[cfg(feature = "tls")]
#[path = "."]
mod tls {
    use crate::rows::tls::Tls as Transport;
    #[path = "suite.rs"]
    mod suite;
}

#[cfg(feature = "hyper")]
#[path = "."]
mod hyper_http1 {
    use crate::rows::hyper::Http1 as Transport;
    #[path = "suite.rs"]
    mod suite;
}

#[cfg(feature = "hyper")]
#[path = "."]
mod http2 {
    use crate::rows::hyper::Http2 as Transport;
    #[path = "suite.rs"]
    mod suite;
}

mod capacity;
mod codec;
#[cfg(feature = "hixie")]
mod hixie;
mod keepalive;
mod memory;
mod sockets;
mod transport;

#[cfg(feature = "tls")]
#[path = "../support/certs.rs"]
mod certs;
mod clock;
mod peer;
mod rows;
