//! A connection that a task of its own drives, behind two bounded queues.

mod batch;
mod channel;
mod driver;
mod receiver;
mod sender;

use std::sync::Arc;

use channel::Channel;
use driver::Driver;
pub use receiver::Receiver;
pub use sender::Sender;
use tokio::io::{AsyncRead, AsyncWrite};

use super::engine::Engine;

pub(super) fn spawn<S: AsyncRead + AsyncWrite + Unpin + Send + 'static>(mut engine: Engine<S>) -> (Sender, Receiver) {
    let channel = Arc::new(Channel::new(engine.mailbox(), &engine.protocol));
    let handles = (Sender::new(Arc::clone(&channel)), Receiver::new(Arc::clone(&channel), engine.protocol.shared.role));
    tokio::spawn(Driver::new(engine, channel));
    handles
}
