//! The task of a spawned connection.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{Sleep, sleep};

use super::batch::Batch;
use super::channel::{Channel, Receiving, Sending};
use crate::close::{CloseCode, CloseFrame};
use crate::connection::engine::Engine;
use crate::error::Error;
use crate::protocol::{Delivery, Failure, Mode};

/// How long the answer to the peer's Close waits for the application to deal with the messages before it.
const TIME_TO_REPLY: Duration = Duration::from_secs(1);

pub(super) struct Driver<S: AsyncRead + AsyncWrite + Unpin> {
    engine: Engine<S>,
    channel: Arc<Channel>,
    writing: Writing,
    /// Set once the peer has closed.
    time_to_reply: Option<Pin<Box<Sleep>>>,
}

enum Writing {
    Idle,
    /// The engine has this many messages, which took this much room.
    Flushing {
        messages: usize,
        permits: usize,
    },
    Closing,
    Ended,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Driver<S> {
    pub(super) fn new(mut engine: Engine<S>, channel: Arc<Channel>) -> Self {
        engine.protocol.set_mode(Mode::Queued);
        // Whatever was fed before counts as the first message, so that a flush waits for it.
        let messages = usize::from(matches!(engine.protocol.delivery(), Delivery::Pending | Delivery::Lost));
        channel.lock().queued = messages as u64;
        let writing = if messages > 0 { Writing::Flushing { messages, permits: 0 } } else { Writing::Idle };
        Self { engine, channel, writing, time_to_reply: None }
    }

    /// Writes batch after batch, and then the Close, as far as the transport allows.
    fn poll_write(&mut self, waker: &Waker) -> Poll<()> {
        loop {
            self.writing = match self.writing {
                Writing::Idle => ready!(self.take_batch()),
                Writing::Flushing { messages, permits } => match ready!(self.engine.poll_flush(waker)) {
                    Ok(()) => {
                        self.channel.lock().written += messages as u64;
                        self.channel.room.add_permits(permits);
                        self.channel.progress.notify_waiters();
                        Writing::Idle
                    }
                    Err(error) => self.end_writing(Err(error)),
                },
                Writing::Closing => {
                    let outcome = ready!(self.engine.poll_close_written(waker));
                    self.end_writing(outcome)
                }
                Writing::Ended => return Poll::Ready(()),
            }
        }
    }

    /// Hands the engine all that is queued. The queue is bounded, so the engine need not be asked for room.
    fn take_batch(&mut self) -> Poll<Writing> {
        if !self.engine.protocol.state().is_sending() {
            return Poll::Ready(self.end_writing(Err(self.engine.protocol.state().send_error())));
        }
        let (mut batch, permits, close) = {
            let mut state = self.channel.lock();
            let close = if let Sending::Closing(frame) = &state.sending { Some(frame.clone()) } else { None };
            (std::mem::take(&mut state.outbox), std::mem::take(&mut state.permits), close)
        };
        if batch.is_empty() {
            let Some(frame) = close else { return Poll::Pending };
            self.engine.start_close(&frame);
            return Poll::Ready(Writing::Closing);
        }
        self.engine.hold_elsewhere(0);
        let flushing = Writing::Flushing { messages: batch.len(), permits };
        Poll::Ready(match self.engine.send_all(std::iter::from_fn(|| batch.pop())) {
            Ok(()) => flushing,
            Err(error) => self.end_writing(Err(error)),
        })
    }

    fn end_writing(&self, outcome: Result<(), Error>) -> Writing {
        let mut state = self.channel.lock();
        if !matches!(state.sending, Sending::Ended(_)) {
            (state.sending, state.outbox) = (Sending::Ended(outcome), Batch::default());
        }
        drop(state);
        self.channel.room.close();
        self.channel.progress.notify_waiters();
        Writing::Ended
    }

    /// Fills the inbox, and keeps the connection alive when that is full. Ready when the peer's messages have ended.
    fn poll_read(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        let mut batch = Batch::default();
        loop {
            // The receiver wakes this task only for a full inbox, so the room is looked at again before each hold.
            let Some(room) = self.deliver(std::mem::take(&mut batch)) else { return self.engine.poll_drain(waker) };
            if room == 0 {
                ready!(self.engine.poll_hold(waker));
            }
            while batch.bytes() < room.max(1) {
                let next = self.engine.poll_message(waker);
                let Poll::Ready(Some(Ok(message))) = next else {
                    self.deliver(batch);
                    return next.map(|end| end.transpose().map(drop));
                };
                batch.push(message);
            }
        }
    }

    /// Adds `batch` to the inbox. Gives the room that is left, unless the receiver is gone.
    fn deliver(&mut self, batch: Batch) -> Option<usize> {
        let (mut state, is_news) = (self.channel.lock(), !batch.is_empty());
        let is_wanted = !matches!(state.receiving, Receiving::Dropped);
        if is_wanted {
            state.inbox.append(batch);
        }
        self.engine.hold_elsewhere(state.memory(self.channel.capacity));
        let room = self.channel.capacity.saturating_sub(state.inbox.bytes());
        let receiver = is_news.then(|| state.take_receiver()).flatten();
        drop(state);
        receiver.into_iter().for_each(Waker::wake);
        if is_news && room == 0 {
            self.channel.progress.notify_waiters();
        }
        is_wanted.then_some(room)
    }

    /// The Close that has to follow what is queued, although the application has not asked for it.
    fn poll_reason_to_close(&mut self, cx: &mut Context<'_>) -> Poll<CloseFrame> {
        if let Some(frame) = self.engine.go_away_frame() {
            return Poll::Ready(frame);
        }
        let Some(frame) = self.engine.close_frame() else { return Poll::Pending };
        let is_busy = {
            let mut state = self.channel.lock();
            state.has_peer_closed = true;
            matches!(state.receiving, Receiving::Busy)
        };
        if is_busy {
            ready!(self.time_to_reply.get_or_insert_with(|| Box::pin(sleep(TIME_TO_REPLY))).as_mut().poll(cx));
        }
        Poll::Ready(frame.clone())
    }

    /// The budget already counts this memory as freed, so it cannot wait for a peer to finish closing.
    fn free_queues(&mut self) {
        self.writing = self.end_writing(Err(Error::OverBudget));
        self.channel.lock().inbox = Batch::default();
        self.engine.hold_elsewhere(0);
    }

    fn end(&mut self, outcome: Result<(), Error>) {
        self.writing = self.end_writing(Err(outcome.as_ref().err().map_or(Error::Closed, Error::duplicate)));
        let frame = self.engine.close_frame().cloned().unwrap_or(CloseFrame::bare(CloseCode::ABNORMAL));
        let mut state = self.channel.lock();
        if matches!(outcome, Err(Error::OverBudget)) {
            state.inbox = Batch::default();
        }
        state.end.get_or_insert((outcome, frame));
        let receiver = state.take_receiver();
        drop(state);
        receiver.into_iter().for_each(Waker::wake);
        self.channel.progress.notify_waiters();
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Future for Driver<S> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let (this, waker) = (self.get_mut(), cx.waker());
        // Registered before anything is looked at, so that no change goes unnoticed.
        this.channel.lock().driver.get_or_insert_with(|| waker.clone());
        let _ = this.poll_write(waker);
        let read = this.poll_read(waker);
        if let (Poll::Ready(outcome), true) = (read, this.engine.protocol.state().is_closed()) {
            let _ = this.poll_write(waker);
            // An error that was reported before the connection was spawned is still how it ended.
            let outcome = outcome.and_then(|()| this.engine.protocol.poll_outcome());
            this.end(outcome);
            return Poll::Ready(());
        }
        if matches!(this.engine.protocol.state().failure(), Some(Failure::OverBudget)) {
            this.free_queues();
        }
        if matches!(this.writing, Writing::Idle) && !this.engine.protocol.state().is_sending() {
            let _ = this.poll_write(waker);
        }
        if let Poll::Ready(frame) = this.poll_reason_to_close(cx)
            && matches!(this.channel.lock().sending, Sending::Open)
        {
            this.channel.change(|state| this.channel.close(state, frame));
        }
        Poll::Pending
    }
}

/// The runtime may be shutting down, so what is queued gets the chance that dropping a connection gives.
impl<S: AsyncRead + AsyncWrite + Unpin> Drop for Driver<S> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.engine.stop_timer();
            while let Poll::Ready(Writing::Flushing { .. }) = self.take_batch() {}
        }
        self.end(Err(Error::ConnectionLost));
    }
}
