//! The writing side: room, queueing and flushing, and the transport's writes for both sides.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::coop;

use super::{Engine, Task, leave_short_cut};
use crate::connection::transport::Transport;
use crate::error::Error;
use crate::message::Message;
use crate::protocol::{Activity, Delivery, Outgoing, Side, Transmit, WriteBuffer, Written};

/// Something to send. A plain [`Message`] stays one for as long as the short cut may take it.
pub(in crate::connection) trait Item: Into<Outgoing> {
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

impl<S: AsyncRead + AsyncWrite + Unpin> Engine<S> {
    /// Waits for room, then queues `item`. Ready at once if that has happened already.
    #[inline(always)]
    pub(in crate::connection) fn poll_feed(
        &mut self,
        waker: &Waker,
        item: &mut Option<impl Item>,
    ) -> Poll<Result<(), Error>> {
        if !self.queue_small(item) {
            leave_short_cut();
            return self.poll_feed_the_long_way(waker, item, false);
        }
        self.wakers.stop_waiting(Side::Writer);
        self.notify(Side::Reader);
        Poll::Ready(Ok(()))
    }

    /// Like [`poll_feed`](Self::poll_feed), and then flushes.
    #[inline(always)]
    pub(in crate::connection) fn poll_send(
        &mut self,
        waker: &Waker,
        item: &mut Option<impl Item>,
    ) -> Poll<Result<(), Error>> {
        self.queue_small(item);
        self.poll_feed_the_long_way(waker, item, true)
    }

    /// Waits for room, queues what `item` makes, and writes as much as leaves at once, as a socket does.
    pub(in crate::connection) fn poll_write(
        &mut self,
        waker: &Waker,
        item: impl FnOnce() -> Outgoing,
    ) -> Poll<Result<(), Error>> {
        let task = Task::writer(waker);
        self.drive(task, |engine| {
            ready!(engine.poll_room(task))?;
            engine.protocol.send(item(), &engine.timer)?;
            let _ = engine.poll_transmit(task);
            Poll::Ready(engine.check_not_lost())
        })
    }

    pub(in crate::connection) fn poll_ready(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        let task = Task::writer(waker);
        self.drive(task, |engine| engine.poll_room(task))
    }

    /// Queues `item` after [`poll_ready`](Self::poll_ready).
    #[inline]
    pub(in crate::connection) fn start_send(&mut self, item: Outgoing) -> Result<(), Error> {
        let is_queued = item.as_message().is_some_and(|message| self.protocol.send_small(message));
        let outcome = if is_queued { Ok(()) } else { self.protocol.send(item, &self.timer) };
        self.notify(Side::Reader);
        outcome
    }

    /// Queues messages without asking for room, for a task that also reads and will flush next.
    pub(in crate::connection) fn send_all(&mut self, messages: impl IntoIterator<Item = Message>) -> Result<(), Error> {
        self.wakers.stop_waiting(Side::Reader);
        for message in messages {
            if !self.protocol.send_small(&message) {
                self.protocol.send(message.into(), &self.timer)?;
            }
        }
        Ok(())
    }

    pub(in crate::connection) fn poll_flush(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        let task = Task::writer(waker);
        self.drive(task, |engine| engine.poll_flushed(task))
    }

    pub(in crate::connection) fn abandon_message(&mut self) {
        self.protocol.abandon_message(&self.timer);
        self.notify(Side::Reader);
    }

    /// The short cut, for as long as the long way would have nothing else to do. Returns whether it took `item`.
    #[inline(always)]
    fn queue_small(&mut self, item: &mut Option<impl Item>) -> bool {
        if let Some(message) = item.as_ref().and_then(Item::as_message)
            && !self.protocol.shared.work.is_due()
            && self.order().is_none()
            && self.protocol.send_small(message)
        {
            *item = None;
            return true;
        }
        false
    }

    #[inline(never)]
    fn poll_feed_the_long_way(
        &mut self,
        waker: &Waker,
        item: &mut Option<impl Item>,
        flushes: bool,
    ) -> Poll<Result<(), Error>> {
        let task = Task::writer(waker);
        self.drive(task, |engine| {
            if item.is_some() {
                ready!(engine.poll_room(task))?;
            }
            let queued = item.take().map_or(Ok(()), |item| engine.protocol.send(item.into(), &engine.timer));
            queued.inspect_err(|_| engine.write_close_at_once(task))?;
            if flushes { engine.poll_flushed(task) } else { Poll::Ready(Ok(())) }
        })
    }

    #[inline]
    fn poll_room(&mut self, task: Task<'_>) -> Poll<Result<(), Error>> {
        self.obey_orders();
        ready!(self.poll_budget(task.waker));
        let is_refusing = |engine: &Self| !engine.protocol.state().is_sending();
        ready!(
            self.poll_write_until(task, |engine| engine.protocol.has_room(engine.has_broadcasts())
                || is_refusing(engine))
        );
        if is_refusing(self) {
            self.write_close_at_once(task);
            return Poll::Ready(Err(self.protocol.state().send_error()));
        }
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn poll_flushed(&mut self, task: Task<'_>) -> Poll<Result<(), Error>> {
        ready!(self.poll_write_until(task, |engine| engine.protocol.delivery() != Delivery::Pending));
        Poll::Ready(self.check_not_lost())
    }

    #[inline]
    pub(super) fn check_not_lost(&self) -> Result<(), Error> {
        if self.protocol.delivery() == Delivery::Lost { Err(self.protocol.state().send_error()) } else { Ok(()) }
    }

    /// The caller may keep the connection after an error and never call again, and a Close should be out by then.
    #[cold]
    fn write_close_at_once(&mut self, task: Task<'_>) {
        if !self.protocol.state().is_sending() {
            let _ = self.poll_transmit(task);
        }
    }

    #[inline]
    pub(super) fn poll_write_until(&mut self, task: Task<'_>, is_done: impl Fn(&Self) -> bool) -> Poll<()> {
        while !is_done(self) {
            if self.poll_transmit(task).is_pending() && !is_done(self) {
                ready!(self.poll_interrupt(task, Activity::Writing));
            }
        }
        Poll::Ready(())
    }

    /// Gives broadcasts their turn, and writes one round of output. A failure is left in the state machine.
    #[inline]
    pub(super) fn poll_transmit(&mut self, task: Task<'_>) -> Poll<()> {
        if let Some(bytes) = self.broadcast_room() {
            self.queue_broadcasts(bytes);
        }
        if matches!(self.protocol.delivery(), Delivery::Complete | Delivery::Lost) {
            return Poll::Ready(());
        }
        let waker = self.wakers.shared(task);
        let poll = self.poll_round(&mut Context::from_waker(&waker));
        self.mailbox.iter().for_each(|mailbox| mailbox.set_blocked(self.protocol.is_blocked()));
        self.release_if_closed();
        poll
    }

    /// How much of the broadcasts that wait can be queued now, if any.
    #[inline]
    pub(super) fn broadcast_room(&self) -> Option<usize> {
        self.has_broadcasts().then(|| self.protocol.poll_broadcast_room()).flatten()
    }

    pub(super) fn queue_broadcasts(&mut self, bytes: usize) {
        let Some(mailbox) = &self.mailbox else { return };
        mailbox.take(bytes, || self.timer.instant()).for_each(
            #[inline(always)]
            |subscription, message| {
                if self.protocol.send_broadcast(message).is_err() {
                    mailbox.count_dropped(subscription);
                }
            },
        );
    }

    #[inline]
    fn has_broadcasts(&self) -> bool {
        self.mailbox.as_ref().is_some_and(|mailbox| mailbox.has_broadcasts())
    }

    fn poll_round(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let attempt = match self.protocol.poll_transmit() {
                None => return Poll::Ready(()),
                Some(Transmit::Write(buffer)) => {
                    write(Pin::new(&mut self.transport), cx, buffer).map_ok(Written::Bytes)
                }
                Some(Transmit::Flush { shutdown }) => {
                    self.poll_flush_transport(cx, shutdown).map_ok(|()| Written::Flushed)
                }
                Some(Transmit::Encode) => match self.poll_budget(cx.waker()) {
                    Poll::Ready(()) => continue,
                    Poll::Pending => Poll::Pending,
                },
            };
            let (written, outcome) = match attempt {
                Poll::Ready(Ok(Written::Bytes(0))) => (Written::Failed(io::ErrorKind::WriteZero.into()), None),
                Poll::Ready(Ok(Written::Flushed)) => (Written::Flushed, Some(Poll::Ready(()))),
                Poll::Ready(Ok(written)) => (written, None),
                Poll::Ready(Err(error)) if error.kind() == io::ErrorKind::Interrupted => continue,
                Poll::Ready(Err(error)) => (Written::Failed(error), None),
                // With no budget left, Tokio's transports ask the task to yield whether or not they are full.
                Poll::Pending if coop::has_budget_remaining() => (Written::Blocked, Some(Poll::Pending)),
                Poll::Pending => {
                    // Other transports may be full after all, and only a try with budget starts the write timeout.
                    let _ = coop::poll_proceed(cx);
                    (Written::Yielded, Some(Poll::Pending))
                }
            };
            self.protocol.handle_write(written, &self.timer);
            if let Some(outcome) = outcome {
                return outcome;
            }
        }
    }

    /// TLS holds on to what the socket did not take until it is flushed.
    #[inline]
    fn poll_flush_transport(&mut self, cx: &mut Context<'_>, shutdown: bool) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.transport).poll_flush(cx))?;
        if shutdown && !self.is_shut_down {
            // Everything is written, so nothing is lost if the peer has gone by now.
            let _ = ready!(Pin::new(&mut self.transport).poll_shutdown(cx));
            self.is_shut_down = true;
        }
        Poll::Ready(Ok(()))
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
