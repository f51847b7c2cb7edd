//! The receiving handle of a spawned feed.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_core::Stream;

use super::queues::{Phase, Queues, size};
use crate::feed::Update;
use crate::runtime::Backpressure;
use crate::{CloseFrame, Error};

/// The updates of a [spawned](crate::client::Reconnecting::spawn) feed, as a [`Stream`] or from [`recv`](Self::recv).
///
/// While you are not reading, the feed keeps `write_queue_size` bytes of messages for you, and then stops reading
/// too. If that connection ends, the feed reconnects once you catch up or have something to send. Dropping this makes
/// the feed discard its updates instead.
///
/// Up to 16 MiB of what dead connections left unread is kept for you. The rest is lost, and the interruption's cause is
/// [`Error::ReadQueueFull`].
///
/// With 128 updates unread, an interruption replaces the one before it if no message came between them. The `gap` that
/// follows is then only the last of several.
pub struct Updates {
    queues: Arc<Queues>,
    close_frame: Option<CloseFrame>,
    backpressure: Backpressure,
}

impl Updates {
    /// The next update, as from [`Reconnecting::recv`](crate::client::Reconnecting::recv).
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    pub async fn recv(&mut self) -> Option<Result<Update, Error>> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }

    /// The server's close code and reason, once [`recv`](Self::recv) has given `None` because a connection ended.
    pub fn close_frame(&self) -> Option<&CloseFrame> {
        self.close_frame.as_ref()
    }

    /// Goes on after the end, as [`Reconnecting::resume`](crate::client::Reconnecting::resume) does. The senders work
    /// again, but what was queued at the end is lost.
    pub fn resume(&mut self) {
        self.queues.tell_task(|state| {
            if state.phase == Phase::Ended {
                (state.phase, self.close_frame) = (Phase::Running, None);
            }
        });
    }

    pub(super) fn new(queues: Arc<Queues>) -> Self {
        Self { queues, close_frame: None, backpressure: Backpressure::default() }
    }
}

impl Stream for Updates {
    type Item = Result<Update, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { queues, close_frame, backpressure } = self.get_mut();
        ready!(backpressure.poll(cx));
        let mut state = queues.lock();
        let update = state.inbox.pop_front();
        match &update {
            Some(Ok(Update::Message(message))) => {
                let was_full = queues.is_inbox_full(&state);
                state.inbox_bytes -= size(message);
                drop(state);
                backpressure.message_delivered();
                if was_full {
                    queues.tell_task(|_| {});
                }
            }
            Some(_) => {}
            None if state.has_ended() => close_frame.clone_from(&state.close_frame),
            None => {
                state.receiver = Some(cx.waker().clone());
                return Poll::Pending;
            }
        }
        Poll::Ready(update)
    }
}

impl Drop for Updates {
    fn drop(&mut self) {
        self.queues.drop_handle(|state| {
            (state.is_receiver_dropped, state.inbox, state.inbox_bytes) = (true, Default::default(), 0);
        });
    }
}

impl fmt::Debug for Updates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Updates").finish_non_exhaustive()
    }
}
