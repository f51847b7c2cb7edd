//! The sending handle of a spawned feed.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::SemaphorePermit;

use super::queues::{Phase, Queues, State};
use crate::error::TrySendError;
use crate::{CloseCode, Error, Message};

/// Sends on a [spawned](crate::client::Reconnecting::spawn) feed. Clone it for each task that sends.
///
/// Messages leave in order, and at most once. During a gap they wait, and follow the next connection's
/// `after_connect`. One that a connection had already taken when it died may or may not have arrived, and is not sent
/// again.
pub struct FeedSender {
    queues: Arc<Queues>,
    /// Messages are numbered as they leave the outbox. A loss up to this number is not reported by this sender, which
    /// has reported it already or was made later.
    losses_reported_to: AtomicU64,
}

impl FeedSender {
    /// Queues a message, and waits only while the queue holds `write_queue_size` bytes.
    ///
    /// `Ok` does not mean that the message is written: see [`flush`](Self::flush).
    ///
    /// # Errors
    ///
    /// [`Error::Closed`] once the feed is closing or has ended.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: if cancelled, the message was not queued.
    pub fn send(&self, message: impl Into<Message>) -> impl Future<Output = Result<(), Error>> + Send {
        let message = message.into();
        async move {
            let room = self.queues.room.acquire_many(self.permits_for(&message)?).await;
            self.push(message, room.map_err(|_| Error::Closed)?)
        }
    }

    /// Queues a message if there is room, for code that cannot wait.
    ///
    /// # Errors
    ///
    /// [`TrySendError::Full`], with the message, if there is no room. Otherwise as for [`send`](Self::send).
    pub fn try_send(&self, message: impl Into<Message>) -> Result<(), TrySendError> {
        let message = message.into();
        match self.queues.room.try_acquire_many(self.permits_for(&message).map_err(TrySendError::Failed)?) {
            Ok(room) => self.push(message, room).map_err(TrySendError::Failed),
            Err(_) => Err(TrySendError::Full(message)),
        }
    }

    /// Waits, through any gap, until a connection has written every message that any sender has queued so far.
    ///
    /// # Errors
    ///
    /// If a connection or the feed has ended with messages not yet written, since this sender was made or last
    /// flushed. The feed may still be running.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    pub async fn flush(&self) -> Result<(), Error> {
        let losses_reported_to = self.losses_reported_to.load(Ordering::Relaxed);
        let last = {
            let state = self.queues.lock();
            state.taken + state.outbox.len() as u64
        };
        self.queues
            .wait_as_sender(|state| (state.settled >= last).then(|| self.check_for_loss(state, losses_reported_to)))
            .await
    }

    /// Closes with code 1000. See [`close_with`](Self::close_with).
    ///
    /// # Cancel safety
    ///
    /// As for `close_with`.
    pub async fn close(&self) -> Result<(), Error> {
        self.close_with(CloseCode::NORMAL, "").await
    }

    /// Ends the feed, for every clone: sends what is queued, and closes the connection as
    /// [`Sender::close_with`](crate::Sender::close_with) does.
    ///
    /// During a gap no new attempt is made. One that is under way may finish if messages are waiting for it.
    ///
    /// # Errors
    ///
    /// [`Error::Misuse`] for a code or a reason that may not be sent, which ends nothing. Otherwise, if the connection
    /// did not end cleanly, or as for [`flush`](Self::flush).
    ///
    /// # Cancel safety
    ///
    /// Once this has been polled, the feed closes whether or not you wait.
    pub async fn close_with(&self, code: impl Into<CloseCode>, reason: &str) -> Result<(), Error> {
        let frame = crate::runtime::close_frame(code.into(), reason)?;
        let losses_reported_to = self.losses_reported_to.load(Ordering::Relaxed);
        self.queues.tell_task(|state| state.close(frame));
        let closed = self.queues.wait_as_sender(|state| {
            let closed = state.close_result.as_ref()?.as_ref().map_err(Error::duplicate);
            Some(closed.and(self.check_for_loss(state, losses_reported_to)))
        });
        closed.await
    }

    pub(super) fn new(queues: Arc<Queues>) -> Self {
        let mut state = queues.lock();
        state.senders += 1;
        let losses_reported_to = state.settled.into();
        drop(state);
        Self { queues, losses_reported_to }
    }

    fn permits_for(&self, message: &Message) -> Result<u32, Error> {
        check_running(&self.queues.lock()).map(|()| self.queues.permits(message) as u32)
    }

    fn push(&self, message: Message, room: SemaphorePermit<'_>) -> Result<(), Error> {
        self.queues.tell_task(|state| {
            check_running(state)?;
            room.forget();
            state.outbox.push_back(message);
            Ok(())
        })
    }

    /// Fails if a message after number `losses_reported_to` may be lost. The caller reads that number before it waits,
    /// so that concurrent calls all report the same loss.
    fn check_for_loss(&self, state: &State, losses_reported_to: u64) -> Result<(), Error> {
        let Some((last, error)) = state.last_loss.as_ref().filter(|(last, _)| *last > losses_reported_to) else {
            return Ok(());
        };
        self.losses_reported_to.fetch_max(*last, Ordering::Relaxed);
        Err(error.duplicate())
    }
}

fn check_running(state: &State) -> Result<(), Error> {
    if state.phase == Phase::Running { Ok(()) } else { Err(Error::Closed) }
}

impl Clone for FeedSender {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.queues))
    }
}

impl Drop for FeedSender {
    fn drop(&mut self) {
        self.queues.drop_handle(|state| state.senders -= 1);
    }
}

impl fmt::Debug for FeedSender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FeedSender").finish_non_exhaustive()
    }
}
