//! The sending handle of a spawned connection.

use std::fmt;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};

use futures_sink::Sink;
use tokio::sync::futures::OwnedNotified;

use super::{Locked, MAY_LOG_UNDER_LOCK, Spawned, may_log};
use crate::close::{CloseCode, CloseFrame};
use crate::error::{Error, TrySendError};
use crate::mailbox::Mailbox;
use crate::message::Message;
use crate::protocol::Delivery;

/// Sends on a [spawned](crate::WebSocket::spawn) connection. Clone it for each task that sends.
///
/// Sending only queues a message. [`flush`](Self::flush) waits until it is written, and [`closed`](Self::closed) says
/// how the connection ended. The messages of one sender leave in the order in which it sent them.
///
/// It is also a [`Sink`]. Closing the sink closes the connection, for every clone.
pub struct Sender {
    spawned: Arc<Spawned>,
    /// A copy that can be borrowed without the lock.
    close_frame: OnceLock<CloseFrame>,
    /// Only for use as a `Sink`.
    sink: Wait,
    /// This sender has queued a message since its `Sink` was last flushed.
    has_sent: AtomicBool,
}

/// One caller's wait for the task.
#[derive(Default)]
struct Wait {
    change: Option<Pin<Box<OwnedNotified>>>,
    /// The task's count of flushes when the caller began to wait for the next.
    flushes: Option<u64>,
}

impl Sender {
    /// Queues a message, and waits only while the queue holds `write_queue_size` bytes.
    ///
    /// `Ok` does not mean that the message is written: the connection may still fail first.
    ///
    /// # Errors
    ///
    /// [`Error::Misuse`] for a message that this connection cannot carry. Once it is closing or has ended,
    /// [`Error::Closed`] or the error that ended it.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: if cancelled, the message was not queued.
    pub fn send(&self, message: impl Into<Message>) -> impl Future<Output = Result<(), Error>> + Send {
        let (mut message, mut wait) = (Some(message.into().copied_by_words()), None::<Wait>);
        poll_fn(move |cx| {
            if self.spawned.lock().engine.try_feed_small(&mut message) {
                self.has_sent.store(true, Ordering::Relaxed);
                return Poll::Ready(Ok(()));
            }
            let queue = |locked: &mut Locked| message.take().map_or(Ok(()), |message| self.queue(locked, message));
            wait.get_or_insert_default().poll_room(&self.spawned, cx, queue)
        })
    }

    /// Queues a message if there is room, for code that cannot wait.
    ///
    /// # Errors
    ///
    /// [`TrySendError::Full`], with the message, if there is no room, or if a logger calls this for one of the
    /// connection's own events. Otherwise as for [`send`](Self::send).
    pub fn try_send(&self, message: impl Into<Message>) -> Result<(), TrySendError> {
        let message = message.into();
        let locked =
            if MAY_LOG_UNDER_LOCK.get() { self.spawned.locked.try_lock().ok() } else { Some(self.spawned.lock()) };
        let Some(mut locked) = locked.filter(|locked| has_room(locked)) else {
            return Err(TrySendError::Full(message));
        };
        self.queue(&mut locked, message).map_err(TrySendError::Failed)
    }

    /// Waits until the transport has taken every message that any sender has queued so far.
    ///
    /// # Errors
    ///
    /// Fails if the connection ends before those messages are written.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    pub async fn flush(&self) -> Result<(), Error> {
        let mut wait = Wait::default();
        poll_fn(|cx| wait.poll_flushed(&self.spawned, cx)).await
    }

    /// Closes with code 1000. See [`close_with`](Self::close_with).
    ///
    /// # Cancel safety
    ///
    /// As for `close_with`.
    pub async fn close(&self) -> Result<(), Error> {
        self.close_with(CloseCode::NORMAL, "").await
    }

    /// Sends what is queued and a Close frame, and waits for the peer's. Gives `Ok` if all of it was written and the
    /// connection ended cleanly.
    ///
    /// The [`Receiver`](crate::Receiver) still gets every message that comes before the peer's Close. Up to 16 MiB
    /// of them are kept for it, counting 64 bytes more for each. If more come and nobody reads them, this fails.
    ///
    /// # Errors
    ///
    /// [`Error::Misuse`] for a code that may not be sent or a reason of more than 123 bytes, or the error that ended
    /// the connection.
    ///
    /// # Cancel safety
    ///
    /// Once this has been polled, the connection closes whether or not you wait.
    pub async fn close_with(&self, code: impl Into<CloseCode>, reason: &str) -> Result<(), Error> {
        let frame = CloseFrame::checked(code.into(), reason)?;
        may_log(|| self.spawned.lock().engine.start_close(&frame));
        let mut wait = Wait::default();
        poll_fn(|cx| wait.poll(&self.spawned, cx, |locked, _| close_outcome(locked))).await
    }

    /// Waits until the connection has ended. Gives the peer's Close after a clean end, and otherwise the error.
    ///
    /// The end comes after the peer's messages, so keep reading them, or drop the [`Receiver`](crate::Receiver). Once the
    /// last one has been taken, there are 4 s left to reply to it while this waits.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    pub async fn closed(&self) -> Result<CloseFrame, Error> {
        let (mut wait, _waiter) = (Wait::default(), Arc::clone(&self.spawned.end_waiters));
        self.spawned.wake_task();
        poll_fn(|cx| wait.poll(&self.spawned, cx, |locked, _| end(locked))).await
    }

    /// The peer's close code and reason, once it has closed or the connection has ended without that.
    pub fn close_frame(&self) -> Option<&CloseFrame> {
        let frame = self.spawned.lock().engine.close_frame()?.clone();
        Some(self.close_frame.get_or_init(|| frame))
    }

    /// The agreed subprotocol.
    pub fn subprotocol(&self) -> Option<&str> {
        self.spawned.negotiated.subprotocol()
    }

    /// The peer's address, as [`WebSocket::peer_addr`](crate::WebSocket::peer_addr) gives it.
    pub fn peer_addr(&self) -> Option<SocketAddr> {
        self.spawned.lock().engine.peer_addr()
    }

    pub(super) fn new(spawned: Arc<Spawned>) -> Self {
        spawned.senders.fetch_add(1, Ordering::Relaxed);
        Self { spawned, close_frame: OnceLock::new(), sink: Wait::default(), has_sent: false.into() }
    }

    pub(crate) fn mailbox(&self) -> Arc<Mailbox> {
        Arc::clone(&self.spawned.mailbox)
    }

    fn queue(&self, locked: &mut Locked, message: Message) -> Result<(), Error> {
        self.has_sent.store(true, Ordering::Relaxed);
        // An order that is obeyed here is logged.
        may_log(|| locked.engine.start_send(message))
    }
}

impl Wait {
    /// Ready when `check` gives something. `check` is lent [`flushes`](Self::flushes), for [`has_flushed`].
    fn poll<T>(
        &mut self,
        spawned: &Spawned,
        cx: &mut Context<'_>,
        mut check: impl FnMut(&mut Locked, &mut Option<u64>) -> Option<T>,
    ) -> Poll<T> {
        loop {
            let mut locked = spawned.lock();
            ready!(locked.engine.poll_budget(cx.waker()));
            if let Some(found) = check(&mut locked, &mut self.flushes) {
                *self = Self::default();
                return Poll::Ready(found);
            }
            // Made under the lock, so that no change after the check is missed.
            let change = self.change.get_or_insert_with(|| Box::pin(Arc::clone(&spawned.changes).notified_owned()));
            drop(locked);
            ready!(change.as_mut().poll(cx));
            self.change = None;
        }
    }

    /// Calls `then` when there is room. After a flush every sender that waited has room for one message, so none can
    /// be kept out by a quicker one.
    fn poll_room<T>(
        &mut self,
        spawned: &Spawned,
        cx: &mut Context<'_>,
        mut then: impl FnMut(&mut Locked) -> T,
    ) -> Poll<T> {
        self.poll(spawned, cx, |locked, since| (has_room(locked) || has_flushed(locked, since)).then(|| then(locked)))
    }

    fn poll_flushed(&mut self, spawned: &Spawned, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.poll(spawned, cx, |locked, since| match locked.engine.protocol.delivery() {
            Delivery::Complete | Delivery::Flushed => Some(Ok(())),
            _ if has_flushed(locked, since) => Some(Ok(())),
            Delivery::Lost => Some(Err(locked.engine.protocol.state().send_error())),
            Delivery::Pending => None,
        })
    }
}

/// A connection that takes no more messages has room, so that the caller gets its error.
fn has_room(locked: &Locked) -> bool {
    let protocol = &locked.engine.protocol;
    protocol.has_room(true) || !protocol.state().is_sending()
}

/// Whether the task has flushed since the first call with this `since`.
fn has_flushed(locked: &mut Locked, since: &mut Option<u64>) -> bool {
    locked.is_flush_awaited = true;
    *since.get_or_insert(locked.flushes) < locked.flushes
}

fn end(locked: &Locked) -> Option<Result<CloseFrame, Error>> {
    let state = locked.engine.protocol.state();
    let frame = state.close_frame().filter(|_| state.is_closed())?;
    Some(state.failure().map_or_else(|| Ok(frame.clone()), |failure| Err(failure.duplicate())))
}

fn close_outcome(locked: &Locked) -> Option<Result<(), Error>> {
    Some(end(locked)?.and_then(|_| locked.engine.protocol.check_not_lost()))
}

impl Sink<Message> for Sender {
    type Error = Error;

    fn poll_ready(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let Self { spawned, sink, .. } = self.get_mut();
        sink.poll_room(spawned, cx, |locked| locked.engine.protocol.check_sending())
    }

    fn start_send(self: Pin<&mut Self>, message: Message) -> Result<(), Error> {
        self.queue(&mut self.spawned.lock(), message)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let Self { spawned, sink, has_sent, .. } = self.get_mut();
        // A flush that was given up did not wait for what has been sent since.
        if std::mem::take(has_sent.get_mut()) {
            *sink = Wait::default();
        }
        sink.poll_flushed(spawned, cx)
    }

    fn poll_close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let Self { spawned, sink, .. } = self.get_mut();
        may_log(|| spawned.lock().engine.start_close(&CloseFrame::bare(CloseCode::NORMAL)));
        sink.poll(spawned, cx, |locked, _| close_outcome(locked))
    }
}

impl Clone for Sender {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.spawned))
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.spawned.note_panic();
        if self.spawned.senders.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.spawned.wake_task();
        }
    }
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").finish_non_exhaustive()
    }
}
