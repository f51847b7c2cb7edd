//! An open connection over any transport.

pub(crate) mod backlog;
pub(crate) mod backpressure;
pub(crate) mod budget;
mod byte_stream;
mod engine;
mod events;
pub(crate) mod group;
mod handle;
mod handshake;
pub(crate) mod mailbox;
mod message_writer;
mod methods;
pub(crate) mod post;
pub(crate) mod rate;
mod send_queue;
mod shared_log;
mod spawn;
mod split;
mod transport;
#[cfg(feature = "hyper")]
mod upgraded;
mod websocket;

pub use byte_stream::ByteStream;
pub use events::Events;
pub use message_writer::MessageWriter;
pub use spawn::{Receiver, Sender};
pub use split::{Reader, Writer};
pub(crate) use transport::{Io, Transport, as_tcp};
pub use websocket::WebSocket;

/// Locks a mutex even if a transport or a waker panicked under it, since connections also lock while being dropped.
pub(crate) fn lock<T: ?Sized>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
