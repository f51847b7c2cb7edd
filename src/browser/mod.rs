//! The client on a browser's own WebSocket, for `wasm32-unknown-unknown`.
//!
//! `lib.rs` gives these modules and types the names of their native counterparts. The values and the feed are shared.

#[cfg(any(feature = "hyper", feature = "redis", feature = "hixie", feature = "aws-lc-rs"))]
compile_error!("a browser has no use for halyard-ws's features `axum`, `hyper`, `redis`, `hixie` and `aws-lc-rs`");

pub mod client;
mod forms;
mod methods;
pub(crate) mod runtime;
mod socket;
mod spawn;
mod watch;

pub use forms::{Reader, ReuniteError, WebSocket, Writer};
pub use spawn::{Receiver, Sender};
