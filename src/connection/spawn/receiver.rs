//! The receiving handle of a spawned connection.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_core::Stream;
use tokio::task::coop;

use super::batch::Batch;
use super::channel::{Channel, Receiving};
use crate::close::CloseFrame;
use crate::config::Role;
use crate::connection::backpressure::{self, Pause};
use crate::error::Error;
use crate::message::Message;

/// The messages of a [spawned](crate::WebSocket::spawn) connection, as a [`Stream`] or from [`recv`](Self::recv).
///
/// While you are not reading, the connection's task keeps `write_queue_size` bytes of messages for you, and then
/// leaves the rest with the peer. Dropping the receiver makes it discard them instead.
pub struct Receiver {
    channel: Arc<Channel>,
    /// Taken from the inbox in one piece.
    messages: Batch,
    role: Role,
    pause: Option<Pause>,
    /// Set when the stream has ended.
    close_frame: Option<CloseFrame>,
}

impl Receiver {
    /// The next message. A clean close gives `None`; anything else gives one `Err`, then `None`.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    #[inline]
    pub fn recv(&mut self) -> impl Future<Output = Option<Result<Message, Error>>> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx))
    }

    /// The peer's close code and reason, once [`recv`](Self::recv) has come to the end.
    pub fn close_frame(&self) -> Option<&CloseFrame> {
        self.close_frame.as_ref()
    }

    pub(super) fn new(channel: Arc<Channel>, role: Role) -> Self {
        Self { channel, messages: Batch::default(), role, pause: None, close_frame: None }
    }

    /// Empties the inbox. Gives the end of the stream if nothing more will come.
    #[inline(never)]
    fn poll_refill(&mut self, cx: &Context<'_>) -> Poll<Option<Result<(), Error>>> {
        let mut state = self.channel.lock();
        self.messages = std::mem::take(&mut state.inbox);
        let bytes = self.messages.bytes();
        let refilled = match &mut state.end {
            _ if bytes > 0 => Poll::Ready(None),
            Some((outcome, frame)) => {
                let is_first = self.close_frame.replace(frame.clone()).is_none();
                let error = outcome.as_mut().err().filter(|_| is_first);
                // The first to ask gets the transport's own error, sources and all.
                Poll::Ready(Some(error.map_or(Ok(()), |error| Err(std::mem::replace(error, error.duplicate())))))
            }
            None => Poll::Pending,
        };
        if refilled.is_pending() {
            state.receiving = Receiving::Waiting(cx.waker().clone());
        }
        // The task waits for room in the inbox, or, once the peer has closed, for the application to catch up.
        let is_awaited = bytes >= self.channel.capacity || (refilled.is_pending() && state.has_peer_closed);
        drop(state);
        if is_awaited {
            self.channel.change(|_| {});
        }
        refilled
    }
}

impl Stream for Receiver {
    type Item = Result<Message, Error>;

    #[inline]
    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        if this.pause.is_none() && backpressure::is_signalled() {
            this.pause = backpressure::take(this.role);
        }
        if let Some(pause) = &mut this.pause {
            ready!(pause.as_mut().poll(cx));
            this.pause = None;
        }
        let budget = ready!(coop::poll_proceed(cx));
        if this.messages.is_empty()
            && let Some(end) = ready!(this.poll_refill(cx))
        {
            return Poll::Ready(end.err().map(Err));
        }
        budget.made_progress();
        Poll::Ready(this.messages.pop().map(Ok))
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.channel.change(|state| (state.receiving, state.inbox) = (Receiving::Dropped, Batch::default()));
    }
}

impl fmt::Debug for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receiver").finish_non_exhaustive()
    }
}
