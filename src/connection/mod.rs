//! The public forms of an open connection. Each is a view of one engine.

mod byte_stream;
mod events;
mod handle;
mod message_writer;
mod methods;
mod negotiated;
mod spawn;
mod split;
mod websocket;

pub use byte_stream::ByteStream;
pub use events::Events;
pub use message_writer::MessageWriter;
pub use spawn::{Receiver, Sender};
pub use split::{Reader, ReuniteError, Writer};
pub use websocket::WebSocket;
