//! An open connection, mostly against a scripted peer and in virtual time. Each subject has a file or a folder.
//!
//! A subject's `every_transport.rs` is listed in `suite.rs`, and runs once for each row of the table below. A row's name
//! selects it, as in `cargo test --test connection in_memory`. The other tests need one transport, because they:
//!
//! - fill it after an exact number of bytes, or count its reads and writes, or allocations;
//! - let minutes pass, and a clock that jumps so far would outrun a socket;
//! - speak hixie, which hyper cannot carry;
//! - or are about what the kernel, rustls or hyper does.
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

mod byte_stream;
mod closing;
#[cfg(feature = "deflate")]
mod compression;
mod delivery;
mod events;
mod fairness;
mod framing;
mod frozen;
mod handles;
mod keepalive;
mod limits;
mod memory;
mod rooms;
mod slow_peers;
mod spawn;
mod streaming;
mod transports;
mod wakeups;
mod write_queue;

#[cfg(feature = "tls")]
#[path = "../support/certs.rs"]
mod certs;
#[path = "../support/harness/mod.rs"]
mod harness;
mod rows;
