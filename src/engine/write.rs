//! The writing side: room, queueing and flushing, and the transport's writes for both sides.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use super::due::poll_ignoring_budget;
use super::{AnyTransport, Engine, Task};
use crate::error::Error;
use crate::message::Message;
use crate::protocol::{Delivery, Outgoing, Reading, Side, Transmit, Work, WriteBuffer};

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

impl Engine {
    /// Waits for room, then queues `message`. Ready at once if that has happened already.
    #[inline(always)]
    pub(crate) fn poll_feed(&mut self, waker: &Waker, message: &mut Option<Message>) -> Poll<Result<(), Error>> {
        if self.try_feed_small(message) { Poll::Ready(Ok(())) } else { self.poll_queue(waker, message, false) }
    }

    /// The fast path of feeding. Returns whether it took `message`.
    #[inline(always)]
    pub(crate) fn try_feed_small(&mut self, message: &mut Option<Message>) -> bool {
        let is_queued = self.queue_small(message);
        if is_queued {
            self.wakers.stop_waiting(Side::Writer);
            self.notify(Side::Reader);
        }
        is_queued
    }

    /// Like [`poll_feed`](Self::poll_feed), and then flushes.
    pub(crate) fn poll_send(&mut self, waker: &Waker, message: &mut Option<Message>) -> Poll<Result<(), Error>> {
        self.queue_small(message);
        self.poll_queue(waker, message, true)
    }

    /// The general path of feeding and sending.
    #[inline(never)]
    pub(crate) fn poll_queue(
        &mut self,
        waker: &Waker,
        item: &mut Option<impl Into<Outgoing>>,
        flushes: bool,
    ) -> Poll<Result<(), Error>> {
        self.drive(Side::Writer, waker, |engine, task| {
            if item.is_some() {
                ready!(engine.poll_room(task))?;
            }
            // The caller may never call again after an error, and a Close that it caused should be out by then.
            item.take().map_or(Ok(()), |item| engine.queue(item.into())).inspect_err(|_| engine.write_if_due())?;
            if flushes { engine.poll_flushed(task) } else { Poll::Ready(Ok(())) }
        })
    }

    /// Waits for room, queues what `item` makes, and writes as much as leaves at once, as a socket does.
    pub(crate) fn poll_write(&mut self, waker: &Waker, item: impl FnOnce() -> Outgoing) -> Poll<Result<(), Error>> {
        self.drive(Side::Writer, waker, |engine, task| {
            ready!(engine.poll_room(task))?;
            engine.queue(item())?;
            engine.write_what_fits();
            Poll::Ready(engine.protocol.check_not_lost())
        })
    }

    pub(crate) fn poll_ready(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        self.drive(Side::Writer, waker, |engine, task| engine.poll_room(task))
    }

    /// Queues `message`, for a caller that has seen room.
    pub(crate) fn start_send(&mut self, message: Message) -> Result<(), Error> {
        let mut message = Some(message);
        self.try_feed_small(&mut message);
        message.map_or(Ok(()), |message| self.start_send_item(message.into()))
    }

    pub(crate) fn start_send_item(&mut self, item: Outgoing) -> Result<(), Error> {
        self.obey_orders();
        // A refusal counts as work, so that a loop which ignores refusals still yields.
        let outcome = self.queue(item).inspect_err(|_| self.protocol.framing.work.transferred());
        self.finish_call(Side::Writer);
        outcome
    }

    pub(crate) fn poll_flush(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        self.drive(Side::Writer, waker, |engine, task| engine.poll_flushed(task))
    }

    pub(crate) fn abandon_message(&mut self) {
        self.protocol.abandon_message(&self.alarm);
        self.finish_call(Side::Writer);
    }

    /// The fast path. Returns whether it took `message`.
    #[inline(always)]
    fn queue_small(&mut self, message: &mut Option<Message>) -> bool {
        let is_queued = message.as_ref().is_some_and(|it| !self.mailbox.is_due() && self.protocol.send_small(it));
        if is_queued {
            *message = None;
            self.set_due_if_work_is_due();
        }
        is_queued
    }

    fn queue(&mut self, item: Outgoing) -> Result<(), Error> {
        self.queue_earlier_broadcasts(false);
        self.protocol.send(item, &self.alarm)
    }

    fn poll_room(&mut self, task: Task<'_>) -> Poll<Result<(), Error>> {
        ready!(self.poll_due(task, Reading::AtHand));
        ready!(self.poll_write_until(task, |engine| {
            engine.protocol.has_room(false) || !engine.protocol.state().is_sending()
        }));
        Poll::Ready(self.protocol.check_sending())
    }

    fn poll_flushed(&mut self, task: Task<'_>) -> Poll<Result<(), Error>> {
        ready!(self.poll_write_until(task, |engine| engine.protocol.delivery() != Delivery::Pending));
        Poll::Ready(self.protocol.check_not_lost())
    }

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
    pub(super) fn write_if_due(&mut self) {
        if self.protocol.is_write_due() || self.is_broadcast_due() {
            self.transmit();
        }
    }

    /// Writes a round as far as the transport takes it, for a caller that may never come back to pay for the work.
    pub(super) fn write_what_fits(&mut self) {
        while self.transmit() == WriteAttempt::Yielded {
            self.protocol.framing.work = Work::default();
        }
    }

    /// Gives broadcasts their turn, and writes one round of output.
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
            let (transport, protocol, clock) = (&mut self.transport, &mut self.protocol, &self.alarm);
            let attempt = match protocol.poll_transmit() {
                None => return WriteAttempt::Done,
                Some(Transmit::Yield) => return WriteAttempt::Yielded,
                Some(Transmit::Write(buffer)) => poll_ignoring_budget(|| write(transport, cx, buffer))
                    .map_ok(|bytes| protocol.handle_written(bytes, clock)),
                Some(Transmit::Flush { shutdown }) => {
                    match poll_ignoring_budget(|| flush(transport, cx, shutdown.then_some(&mut self.is_shut_down))) {
                        Poll::Ready(Ok(())) => {
                            protocol.handle_flushed(clock);
                            return WriteAttempt::Done;
                        }
                        other => other,
                    }
                }
            };
            match attempt {
                Poll::Ready(Err(error)) if error.kind() != io::ErrorKind::Interrupted => {
                    protocol.handle_write_error(error, clock)
                }
                Poll::Ready(_) => {}
                Poll::Pending => {
                    protocol.handle_blocked(clock);
                    return WriteAttempt::Blocked;
                }
            }
        }
    }
}

#[inline(always)]
fn write(transport: &mut dyn AnyTransport, cx: &mut Context<'_>, buffer: &WriteBuffer) -> Poll<io::Result<usize>> {
    let transport = Pin::new(transport);
    let bytes = ready!(match buffer.as_contiguous() {
        Some(bytes) => transport.poll_write(cx, bytes),
        None if buffer.pieces() <= 8 => transport.poll_write_vectored(cx, buffer.gather(&mut [IoSlice::new(&[]); 8])),
        None => transport.poll_write_vectored(cx, buffer.gather(&mut [IoSlice::new(&[]); 256])),
    })?;
    Poll::Ready(if bytes == 0 { Err(io::ErrorKind::WriteZero.into()) } else { Ok(bytes) })
}

/// TLS holds on to what the socket did not take until it is flushed. Given `is_shut_down`, this also shuts the
/// transport down, once.
fn flush(
    transport: &mut dyn AnyTransport,
    cx: &mut Context<'_>,
    is_shut_down: Option<&mut bool>,
) -> Poll<io::Result<()>> {
    ready!(Pin::new(&mut *transport).poll_flush(cx))?;
    if let Some(is_shut_down @ false) = is_shut_down {
        // Everything is written, so nothing is lost if the peer has gone by now.
        let _ = ready!(Pin::new(transport).poll_shutdown(cx));
        *is_shut_down = true;
    }
    Poll::Ready(Ok(()))
}
