//! The sending handle of a spawned connection.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

use futures_sink::Sink;
use tokio::sync::{OwnedSemaphorePermit, SemaphorePermit, TryAcquireError};
use tokio::task::coop;
use tokio_util::sync::PollSemaphore;

use super::channel::{Channel, Sending};
use crate::close::{CloseCode, CloseFrame};
use crate::connection::mailbox::Mailbox;
use crate::error::{Error, TrySendError};
use crate::message::Message;

type Wait = Pin<Box<dyn Future<Output = Result<(), Error>> + Send + Sync>>;

/// Sends on a [spawned](crate::WebSocket::spawn) connection. Clone it for each task that sends.
///
/// Sending only queues a message. [`flush`](Self::flush) waits until it is written, and [`closed`](Self::closed) says
/// how the connection ended. The messages of one sender leave in the order in which it sent them.
///
/// It is also a [`Sink`]. Closing the sink closes the connection, for every clone.
pub struct Sender {
    channel: Arc<Channel>,
    /// Only for use as a `Sink`.
    sink: Option<Box<SinkState>>,
}

struct SinkState {
    room: PollSemaphore,
    reserved: Option<OwnedSemaphorePermit>,
    flush: Option<Wait>,
    /// This sender has queued more since `flush` was begun.
    is_flush_stale: AtomicBool,
    close: Option<Wait>,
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
        let message = message.into().by_words();
        async move {
            let permits = self.channel.permits_for(&message)?;
            coop::consume_budget().await;
            // While others wait, all new room goes to them, so this passes nobody.
            if self.channel.room.try_acquire_many(permits).map(SemaphorePermit::forget).is_err() {
                self.channel.room.acquire_many(permits).await.map_err(|_| self.send_error())?.forget();
            }
            self.push(message, permits as usize)
        }
    }

    /// Queues a message if there is room, for code that cannot wait.
    ///
    /// # Errors
    ///
    /// [`TrySendError::Full`], with the message, if there is no room. Otherwise as for [`send`](Self::send).
    pub fn try_send(&self, message: impl Into<Message>) -> Result<(), TrySendError> {
        let message = message.into();
        let permits = self.channel.permits_for(&message).map_err(|misuse| TrySendError::Failed(misuse.into()))?;
        match self.channel.room.try_acquire_many(permits) {
            Ok(room) => room.forget(),
            Err(TryAcquireError::NoPermits) => return Err(TrySendError::Full(message)),
            Err(TryAcquireError::Closed) => return Err(TrySendError::Failed(self.send_error())),
        }
        self.push(message, permits as usize).map_err(TrySendError::Failed)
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
        flush(&self.channel).await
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
    /// The [`Receiver`](crate::Receiver) still gets every message that comes before the peer's Close. If its queue
    /// fills with them, this returns once our Close is written.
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
        close(&self.channel, frame).await
    }

    /// Waits until the connection has ended. Gives the peer's Close after a clean end, and otherwise the error.
    ///
    /// The end comes after the peer's messages, be it a Close or a lost connection. So keep reading them, or drop the
    /// [`Receiver`](crate::Receiver).
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    pub async fn closed(&self) -> Result<CloseFrame, Error> {
        let end = self.channel.until(|state| {
            let (outcome, frame) = state.end.as_ref()?;
            Some(copy(outcome).map(|()| frame.clone()))
        });
        end.await
    }

    pub(super) fn new(channel: Arc<Channel>) -> Self {
        channel.lock().senders += 1;
        Self { channel, sink: None }
    }

    pub(crate) fn mailbox(&self) -> Arc<Mailbox> {
        Arc::clone(&self.channel.mailbox)
    }

    #[inline]
    fn push(&self, message: Message, permits: usize) -> Result<(), Error> {
        self.sink.iter().for_each(|sink| sink.is_flush_stale.store(true, Ordering::Relaxed));
        self.channel.push(message, permits)
    }

    fn send_error(&self) -> Error {
        self.channel.lock().send_error()
    }

    fn sink(&mut self) -> (&mut SinkState, &Arc<Channel>) {
        let room = || PollSemaphore::new(Arc::clone(&self.channel.room));
        let new = || {
            Box::new(SinkState { room: room(), reserved: None, flush: None, is_flush_stale: false.into(), close: None })
        };
        (self.sink.get_or_insert_with(new), &self.channel)
    }
}

async fn flush(channel: &Channel) -> Result<(), Error> {
    let queued = channel.lock().queued;
    let flushed = channel.until(|state| match state.sending {
        _ if state.written >= queued => Some(Ok(())),
        Sending::Ended(_) => Some(Err(state.send_error())),
        _ => None,
    });
    flushed.await
}

async fn close(channel: &Channel, frame: CloseFrame) -> Result<(), Error> {
    channel.change(|state| channel.close(state, frame));
    let closed = channel.until(|state| {
        let Sending::Ended(written) = &state.sending else { return None };
        match &state.end {
            Some((outcome, _)) => Some(copy(outcome).and(copy(written))),
            None => (state.inbox.bytes() >= channel.capacity).then(|| copy(written)),
        }
    });
    closed.await
}

fn copy(outcome: &Result<(), Error>) -> Result<(), Error> {
    outcome.as_ref().map_err(Error::duplicate).copied()
}

fn poll_wait(wait: &mut Option<Wait>, cx: &mut Context<'_>, start: impl FnOnce() -> Wait) -> Poll<Result<(), Error>> {
    let outcome = ready!(wait.get_or_insert_with(start).as_mut().poll(cx));
    *wait = None;
    Poll::Ready(outcome)
}

impl Sink<Message> for Sender {
    type Error = Error;

    fn poll_ready(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let (sink, channel) = self.sink();
        if sink.reserved.is_none() {
            // The size of the message is not known yet, so this waits for any room at all.
            sink.reserved = Some(ready!(sink.room.poll_acquire(cx)).ok_or_else(|| channel.lock().send_error())?);
        }
        Poll::Ready(Ok(()))
    }

    fn start_send(mut self: Pin<&mut Self>, message: Message) -> Result<(), Error> {
        let (sink, channel) = self.sink();
        let needed = channel.permits_for(&message)? as usize;
        let reserved = sink.reserved.take().map(OwnedSemaphorePermit::forget).map_or(0, |()| 1);
        let permits = reserved + channel.room.forget_permits(needed - reserved);
        self.push(message, permits)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let (sink, channel) = self.sink();
        if std::mem::take(sink.is_flush_stale.get_mut()) {
            sink.flush = None;
        }
        let channel = Arc::clone(channel);
        poll_wait(&mut sink.flush, cx, || Box::pin(async move { flush(&channel).await }))
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let (sink, channel) = self.sink();
        let (channel, frame) = (Arc::clone(channel), CloseFrame::bare(CloseCode::NORMAL));
        poll_wait(&mut sink.close, cx, || Box::pin(async move { close(&channel, frame).await }))
    }
}

impl Clone for Sender {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.channel))
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        let mut state = self.channel.lock();
        state.senders -= 1;
        let was_last = state.senders == 0;
        drop(state);
        if was_last {
            self.channel.change(|_| {});
        }
    }
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").finish_non_exhaustive()
    }
}
