//! The receiving handle of a spawned connection.

use std::fmt;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_core::{FusedStream, Stream};
use tokio::task::coop;

use super::Spawned;
use crate::close::CloseFrame;
use crate::config::Role;
use crate::error::Error;
use crate::mailbox::backpressure::Pauses;
use crate::message::Message;

/// The messages of a [spawned](crate::WebSocket::spawn) connection, as a [`Stream`] or from [`recv`](Self::recv).
///
/// While you are not reading, the connection's task keeps `write_queue_size` bytes of messages for you, and then
/// leaves the rest with the peer. Dropping the receiver makes it discard them instead.
///
/// A task that has stopped reading goes on pinging, to show that it is alive. The peer may still give up, if it has a
/// timeout for its writes, or for the answer to a ping that the task has not read yet.
///
/// The peer's Close is answered only when you have come to it, so drop a receiver that you no longer read.
pub struct Receiver {
    spawned: Arc<Spawned>,
    role: Role,
    /// The last call gave a message, which the task may have published since.
    has_delivered: bool,
    pauses: Pauses,
    /// Set when the stream has ended.
    close_frame: Option<CloseFrame>,
}

impl Receiver {
    /// The next message. A clean close gives `None`; anything else gives one `Err`, then `None`.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    pub fn recv(&mut self) -> impl Future<Output = Option<Result<Message, Error>>> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx))
    }

    /// The peer's close code and reason, once [`recv`](Self::recv) has come to the end.
    pub fn close_frame(&self) -> Option<&CloseFrame> {
        self.close_frame.as_ref()
    }

    /// The agreed subprotocol.
    pub fn subprotocol(&self) -> Option<&str> {
        self.spawned.negotiated.subprotocol()
    }

    /// The peer's address, as [`WebSocket::peer_addr`](crate::WebSocket::peer_addr) gives it.
    pub fn peer_addr(&self) -> Option<SocketAddr> {
        self.spawned.lock().engine.peer_addr()
    }

    pub(super) fn new(spawned: Arc<Spawned>, role: Role) -> Self {
        Self { spawned, role, has_delivered: false, pauses: Pauses::default(), close_frame: None }
    }
}

impl Stream for Receiver {
    type Item = Result<Message, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        let has_delivered = std::mem::take(&mut this.has_delivered);
        if Pauses::are_due(&this.spawned.mailbox, has_delivered) {
            this.pauses.collect(&this.spawned.mailbox, this.role, has_delivered);
        }
        ready!(this.pauses.poll(cx.waker()));
        let budget = ready!(coop::poll_proceed(cx));
        let mut locked = this.spawned.lock();
        let next = locked.engine.take_from_inbox();
        let Poll::Ready(next) = next else {
            locked.receiver = Some(cx.waker().clone());
            return Poll::Pending;
        };
        this.has_delivered = matches!(next, Some(Ok(_)));
        if !this.has_delivered {
            this.close_frame = locked.engine.close_frame().cloned();
        }
        budget.made_progress();
        Poll::Ready(next)
    }
}

impl FusedStream for Receiver {
    fn is_terminated(&self) -> bool {
        self.close_frame.is_some()
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.spawned.note_panic();
        self.spawned.lock().has_receiver = false;
        self.spawned.wake_task();
    }
}

impl fmt::Debug for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receiver").finish_non_exhaustive()
    }
}
