//! The task of a spawned connection.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::time::{Sleep, sleep};

use super::{Locked, Spawned, may_log};
use crate::close::{CloseCode, CloseFrame};
use crate::protocol::{Delivery, Intake};

/// Waiting in `Sender::closed` asks for the end as a `recv` does. But another task may still be replying to the last
/// message, and gets this long. It is just short of the time for which a peer waits by default.
const TIME_FOR_THE_LAST_MESSAGE: Duration = Duration::from_secs(4);

pub(super) struct Driver {
    pub(super) spawned: Arc<Spawned>,
    pub(super) last_message: Option<Pin<Box<Sleep>>>,
}

impl Driver {
    /// Runs `work` on the engine, and then wakes the handles that have something new to see.
    fn run<T>(spawned: &Spawned, work: impl FnOnce(&mut Locked) -> T) -> T {
        let (result, receiver, has_changed) = may_log(|| {
            let locked = &mut *spawned.lock();
            let result = work(locked);
            let (state, delivery) = (locked.engine.protocol.state(), locked.engine.protocol.delivery());
            let is_flushed = matches!(delivery, Delivery::Complete | Delivery::Flushed)
                && std::mem::take(&mut locked.is_flush_awaited);
            locked.flushes += u64::from(is_flushed);
            let has_item = state.is_closed() || !locked.engine.is_inbox_empty();
            (result, locked.receiver.take_if(|_| has_item), is_flushed || !state.is_sending())
        });
        receiver.into_iter().for_each(Waker::wake);
        if has_changed {
            spawned.changes.notify_waiters();
        }
        result
    }
}

impl Future for Driver {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Self { spawned, last_message } = self.get_mut();
        Self::run(spawned, |Locked { engine, has_receiver, .. }| {
            // This comes first, or the peer's Close behind the unread messages would be answered as if all were well.
            if !*has_receiver && spawned.has_panicked.load(Acquire) {
                engine.start_close(&CloseFrame::bare(CloseCode::INTERNAL_ERROR));
            }
            loop {
                let poll = if *has_receiver {
                    engine.poll_fill_inbox(cx.waker())
                } else {
                    engine.poll_drain(cx.waker()).map(drop)
                };
                let is_end_asked_for =
                    Arc::strong_count(&spawned.end_waiters) > 1 && engine.protocol.poll_intake() == Intake::Answer;
                let has_failed = engine.close_frame().is_some_and(|frame| frame.code() == CloseCode::ABNORMAL);
                let wait = if is_end_asked_for && engine.is_inbox_empty() {
                    last_message.get_or_insert_with(|| Box::pin(sleep(TIME_FOR_THE_LAST_MESSAGE))).as_mut().poll(cx)
                } else {
                    *last_message = None;
                    Poll::Pending
                };
                let is_all_written =
                    engine.protocol.state().is_sending() && engine.protocol.delivery() != Delivery::Pending;
                if is_all_written && !*has_receiver && spawned.senders.load(Acquire) == 0 {
                    engine.start_close(&last_close(spawned, CloseCode::NORMAL));
                } else if wait.is_ready() || (is_end_asked_for && has_failed) {
                    engine.answer();
                } else {
                    return poll;
                }
            }
        })
    }
}

/// The runtime may be shutting down, so what is queued gets the chance that dropping a connection gives.
impl Drop for Driver {
    fn drop(&mut self) {
        Self::run(&self.spawned, |Locked { engine, has_receiver, .. }| {
            engine.stop_alarm();
            if !*has_receiver && self.spawned.senders.load(Acquire) == 0 && !std::thread::panicking() {
                engine.start_close(&last_close(&self.spawned, CloseCode::GOING_AWAY));
            }
            engine.abandon();
        });
    }
}

/// The Close for a connection whose handles are all gone.
fn last_close(spawned: &Spawned, code: CloseCode) -> CloseFrame {
    CloseFrame::bare(if spawned.has_panicked.load(Acquire) { CloseCode::INTERNAL_ERROR } else { code })
}
