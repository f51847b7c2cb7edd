//! The task of a spawned connection.

use std::pin::Pin;
use std::sync::{Arc, MutexGuard};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{Sleep, sleep};

use super::{Locked, ReceiverUse, Spawned};
use crate::close::{CloseCode, CloseFrame};
use crate::engine::Engine;
use crate::protocol::{Delivery, Intake};

/// An application that keeps its receiver and shows no sign of reading on would never come to the peer's Close. It is
/// answered after this long, which is just before a peer with the default `close_timeout` gives up.
const IDLE_RECEIVER_TIMEOUT: Duration = Duration::from_secs(4);

pub(super) struct Driver<S: AsyncRead + AsyncWrite + Unpin> {
    spawned: Arc<Spawned<Engine<S>>>,
    idle_receiver: Option<Pin<Box<Sleep>>>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Driver<S> {
    pub(super) fn new(spawned: Arc<Spawned<Engine<S>>>) -> Self {
        Self { spawned, idle_receiver: None }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Future for Driver<S> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Self { spawned, idle_receiver } = self.get_mut();
        let mut locked = spawned.lock();
        // Discarding the messages that a panic has left unread would answer the Close behind them as if all were well.
        let is_close_next = locked.engine.protocol.poll_intake() == Intake::Answer;
        if locked.has_panicked
            && matches!(locked.receiver, ReceiverUse::Dropped)
            && (locked.senders == 0 || is_close_next)
        {
            locked.engine.start_close(&CloseFrame::bare(CloseCode::INTERNAL_ERROR));
        }
        idle_receiver.take_if(|_| !is_receiver_idle(&locked));
        let poll = loop {
            let poll = match locked.receiver {
                ReceiverUse::Dropped => locked.engine.poll_drain(cx.waker()).map(drop),
                _ => locked.engine.poll_fill_inbox(cx.waker()),
            };
            let protocol = &locked.engine.protocol;
            if !locked.has_handles() && protocol.state().is_sending() && protocol.delivery() != Delivery::Pending {
                locked.engine.start_close(&CloseFrame::bare(CloseCode::NORMAL));
            } else if is_receiver_idle(&locked)
                && idle_receiver
                    .get_or_insert_with(|| Box::pin(sleep(IDLE_RECEIVER_TIMEOUT)))
                    .as_mut()
                    .poll(cx)
                    .is_ready()
            {
                locked.engine.answer();
            } else {
                break poll;
            }
        };
        wake_handles(spawned, locked);
        poll
    }
}

/// The runtime may be shutting down, so what is queued gets the chance that dropping a connection gives.
impl<S: AsyncRead + AsyncWrite + Unpin> Drop for Driver<S> {
    fn drop(&mut self) {
        let mut locked = self.spawned.lock();
        locked.engine.stop_alarm();
        if !locked.has_handles() && !std::thread::panicking() {
            let code = if locked.has_panicked { CloseCode::INTERNAL_ERROR } else { CloseCode::GOING_AWAY };
            locked.engine.start_close(&CloseFrame::bare(code));
        }
        locked.engine.abandon();
        wake_handles(&self.spawned, locked);
    }
}

/// Whether the end of the input waits for a receiver that has never been read, or whose owner waits for that very end.
fn is_receiver_idle<S: AsyncRead + AsyncWrite + Unpin>(locked: &Locked<Engine<S>>) -> bool {
    let is_done_reading = locked.is_end_awaited && locked.engine.is_inbox_empty();
    locked.engine.protocol.poll_intake() == Intake::Answer
        && (matches!(locked.receiver, ReceiverUse::NeverRead) || is_done_reading)
}

fn wake_handles<S>(spawned: &Spawned<Engine<S>>, mut locked: MutexGuard<'_, Locked<Engine<S>>>)
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let (state, delivery) = (locked.engine.protocol.state(), locked.engine.protocol.delivery());
    let (is_closing, has_item) = (!state.is_sending(), state.is_closed() || !locked.engine.is_inbox_empty());
    let is_flushed =
        matches!(delivery, Delivery::Complete | Delivery::Flushed) && std::mem::take(&mut locked.is_flush_awaited);
    locked.flushes += u64::from(is_flushed);
    let receiver = match &mut locked.receiver {
        ReceiverUse::Read(waker) if has_item => waker.take(),
        _ => None,
    };
    drop(locked);
    receiver.into_iter().for_each(Waker::wake);
    if is_flushed || is_closing {
        spawned.progress.notify_waiters();
    }
}
