//! The writing side: room, queueing and flushing, and the transport's writes for both sides.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite};

use super::due::poll_ignoring_budget;
use super::{Engine, Task, Transport, leave_fast_path};
use crate::error::Error;
use crate::message::Message;
use crate::protocol::{Delivery, Outgoing, Reading, Side, Transmit, WriteBuffer, Written};

/// Something to send. A plain [`Message`] stays one for as long as the fast path may take it.
pub(crate) trait Item: Into<Outgoing> {
    fn as_message(&self) -> Option<&Message>;
}

impl Item for Message {
    #[inline(always)]
    fn as_message(&self) -> Option<&Message> {
        Some(self)
    }
}

impl Item for Outgoing {
    #[inline]
    fn as_message(&self) -> Option<&Message> {
        if let Self::Message(message) = self { Some(message) } else { None }
    }
}

/// How far an attempt at writing one round of output came.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WriteAttempt {
    /// It is over. A failure is left in the state machine.
    Done,
    /// The transport is full, and will wake the mailbox.
    Blocked,
    /// It goes on when its work so far has been paid for.
    Yielded,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Engine<S> {
    /// Waits for room, then queues `item`. Ready at once if that has happened already.
    #[inline(always)]
    pub(crate) fn poll_feed(&mut self, waker: &Waker, item: &mut Option<impl Item>) -> Poll<Result<(), Error>> {
        if !self.try_feed_small(item) {
            leave_fast_path();
            return self.poll_feed_any(waker, item, false);
        }
        Poll::Ready(Ok(()))
    }

    /// The fast path of feeding. Returns whether it took `item`.
    #[inline(always)]
    pub(crate) fn try_feed_small(&mut self, item: &mut Option<impl Item>) -> bool {
        let is_queued = self.queue_small(item);
        if is_queued {
            self.wakers.stop_waiting(Side::Writer);
            self.notify(Side::Reader);
        }
        is_queued
    }

    /// Like [`poll_feed`](Self::poll_feed), and then flushes.
    #[inline(always)]
    pub(crate) fn poll_send(&mut self, waker: &Waker, item: &mut Option<impl Item>) -> Poll<Result<(), Error>> {
        self.queue_small(item);
        self.poll_feed_any(waker, item, true)
    }

    /// Waits for room, queues what `item` makes, and writes as much as leaves at once, as a socket does.
    pub(crate) fn poll_write(&mut self, waker: &Waker, item: impl FnOnce() -> Outgoing) -> Poll<Result<(), Error>> {
        let task = Task::writer(waker);
        self.drive(task, |engine| {
            ready!(engine.poll_room(task))?;
            engine.queue(item())?;
            engine.write_what_fits();
            Poll::Ready(engine.protocol.check_not_lost())
        })
    }

    pub(crate) fn poll_ready(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        let task = Task::writer(waker);
        self.drive(task, |engine| engine.poll_room(task))
    }

    /// Queues `item`, for a caller that has seen room.
    #[inline(always)]
    pub(crate) fn start_send(&mut self, item: impl Item) -> Result<(), Error> {
        let mut item = Some(item);
        self.try_feed_small(&mut item);
        item.map_or(Ok(()), |item| {
            self.obey_orders();
            // A refusal counts as work, so that a loop which ignores refusals still yields.
            let outcome = self.queue(item.into()).inspect_err(|_| self.protocol.framing.work.transferred());
            self.finish_call(Side::Writer);
            outcome
        })
    }

    pub(crate) fn poll_flush(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        let task = Task::writer(waker);
        self.drive(task, |engine| engine.poll_flushed(task))
    }

    pub(crate) fn abandon_message(&mut self) {
        self.protocol.abandon_message(&self.alarm);
        self.finish_call(Side::Writer);
    }

    /// The fast path. Returns whether it took `item`.
    #[inline(always)]
    fn queue_small(&mut self, item: &mut Option<impl Item>) -> bool {
        let message = item.as_ref().and_then(Item::as_message);
        let is_queued = !self.mailbox.is_due() && message.is_some_and(|message| self.protocol.send_small(message));
        if is_queued {
            *item = None;
            self.set_due_if_work_is_due();
        }
        is_queued
    }

    fn queue(&mut self, item: Outgoing) -> Result<(), Error> {
        self.queue_broadcasts_before_message();
        self.protocol.send(item, &self.alarm)
    }

    #[inline(never)]
    fn poll_feed_any(&mut self, waker: &Waker, item: &mut Option<impl Item>, flushes: bool) -> Poll<Result<(), Error>> {
        let task = Task::writer(waker);
        self.drive(task, |engine| {
            if item.is_some() {
                ready!(engine.poll_room(task))?;
            }
            // The caller may never call again after an error, and a Close that it caused should be out by then.
            item.take().map_or(Ok(()), |item| engine.queue(item.into())).inspect_err(|_| engine.write_if_due())?;
            if flushes { engine.poll_flushed(task) } else { Poll::Ready(Ok(())) }
        })
    }

    #[inline]
    fn poll_room(&mut self, task: Task<'_>) -> Poll<Result<(), Error>> {
        ready!(self.poll_due(task, Reading::AtHand));
        ready!(self.poll_write_until(task, |engine| {
            engine.protocol.has_room(false) || !engine.protocol.state().is_sending()
        }));
        Poll::Ready(self.protocol.check_sending())
    }

    #[inline]
    fn poll_flushed(&mut self, task: Task<'_>) -> Poll<Result<(), Error>> {
        ready!(self.poll_write_until(task, |engine| engine.protocol.delivery() != Delivery::Pending));
        Poll::Ready(self.protocol.check_not_lost())
    }

    #[inline]
    pub(super) fn poll_write_until(&mut self, task: Task<'_>, is_done: impl Fn(&Self) -> bool) -> Poll<()> {
        if !is_done(self) {
            self.transmit();
        }
        while !is_done(self) {
            ready!(self.poll_due(task, Reading::AtHand));
            let is_stuck = !is_done(self) && self.transmit() == WriteAttempt::Blocked && !is_done(self);
            if is_stuck && !self.arm_timers(Reading::NotAsked) {
                return Poll::Pending;
            }
        }
        Poll::Ready(())
    }

    /// Writes what must not wait for a flush or for a pause in the input.
    #[inline(always)]
    pub(super) fn write_if_due(&mut self) {
        if self.protocol.is_write_due() || self.is_broadcast_due() {
            self.transmit();
        }
    }

    /// Writes a round as far as the transport takes it, for a caller that may never come back to pay for the work.
    pub(super) fn write_what_fits(&mut self) {
        while self.transmit() == WriteAttempt::Yielded {
            self.protocol.framing.work.reset();
        }
    }

    /// Gives broadcasts their turn, and writes one round of output.
    #[inline]
    pub(super) fn transmit(&mut self) -> WriteAttempt {
        self.queue_broadcast_batch();
        let mut round = WriteAttempt::Done;
        if !matches!(self.protocol.delivery(), Delivery::Complete | Delivery::Lost) {
            let blocked_since = self.protocol.blocked_since();
            round = self.write_round();
            self.count_unbudgeted_io();
            if self.protocol.blocked_since() != blocked_since {
                self.report_progress();
            }
        }
        if round == WriteAttempt::Done {
            self.mailbox.answer_if_asked(|| self.starved_at());
        }
        round
    }

    fn write_round(&mut self) -> WriteAttempt {
        let cx = &mut Context::from_waker(&self.wakers.both);
        loop {
            let (transport, is_shut_down) = (&mut self.transport, &mut self.is_shut_down);
            let attempt = match self.protocol.poll_transmit() {
                None => return WriteAttempt::Done,
                Some(Transmit::Yield) => return WriteAttempt::Yielded,
                Some(Transmit::Write(buffer)) => {
                    poll_ignoring_budget(|| write(Pin::new(transport), cx, buffer)).map_ok(Written::Bytes)
                }
                Some(Transmit::Flush { shutdown }) => {
                    poll_ignoring_budget(|| flush(Pin::new(transport), cx, shutdown.then_some(is_shut_down)))
                        .map_ok(|()| Written::Flushed)
                }
            };
            let (written, round) = match attempt {
                Poll::Ready(Ok(Written::Bytes(0))) => (Written::Failed(io::ErrorKind::WriteZero.into()), None),
                Poll::Ready(Ok(Written::Flushed)) => (Written::Flushed, Some(WriteAttempt::Done)),
                Poll::Ready(Ok(written)) => (written, None),
                Poll::Ready(Err(error)) if error.kind() == io::ErrorKind::Interrupted => continue,
                Poll::Ready(Err(error)) => (Written::Failed(error), None),
                Poll::Pending => (Written::Blocked, Some(WriteAttempt::Blocked)),
            };
            self.protocol.handle_write(written, &self.alarm);
            if let Some(round) = round {
                return round;
            }
        }
    }
}

#[inline]
fn write<S>(transport: Pin<&mut Transport<S>>, cx: &mut Context<'_>, buffer: &WriteBuffer) -> Poll<io::Result<usize>>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    match buffer.as_contiguous() {
        Some(bytes) => transport.poll_write(cx, bytes),
        None if buffer.pieces() <= 8 => transport.poll_write_vectored(cx, buffer.gather(&mut [IoSlice::new(&[]); 8])),
        None => transport.poll_write_vectored(cx, buffer.gather(&mut [IoSlice::new(&[]); 256])),
    }
}

/// TLS holds on to what the socket did not take until it is flushed. Given `is_shut_down`, this also shuts the transport down, once.
#[inline]
fn flush<S: AsyncRead + AsyncWrite + Unpin>(
    mut transport: Pin<&mut Transport<S>>,
    cx: &mut Context<'_>,
    is_shut_down: Option<&mut bool>,
) -> Poll<io::Result<()>> {
    ready!(transport.as_mut().poll_flush(cx))?;
    if let Some(is_shut_down @ false) = is_shut_down {
        // Everything is written, so nothing is lost if the peer has gone by now.
        let _ = ready!(transport.poll_shutdown(cx));
        *is_shut_down = true;
    }
    Poll::Ready(Ok(()))
}
