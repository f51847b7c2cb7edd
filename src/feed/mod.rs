//! A connection that opens itself again.
//!
//! This uses only a client's public calls and [`runtime`](crate::runtime), so that it serves either back end.

mod backoff;
mod reconnecting;
mod spawn;
mod timers;
mod update;

pub(crate) use backoff::Backoff;
pub use reconnecting::Reconnecting;
pub use spawn::{FeedSender, Updates};
pub use update::{Interruption, Update};
