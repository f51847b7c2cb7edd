//! Reading ahead of the application, into the inbox: for a spawned connection, and for a `Sink` that is closing.

use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::coop;

use super::interest::{Interest, from_event, into_event};
use super::read::Next;
use super::{Engine, Task};
use crate::message::{Event, Message};
use crate::protocol::{IN_FLIGHT, Reading, Received, Side};

/// A write queue without a limit must not let the peer fill the memory.
const MAX_INBOX: usize = 512 << 20;

impl<S: AsyncRead + AsyncWrite + Unpin> Engine<S> {
    /// Does all that a reader does, and keeps the messages for [`take_from_inbox`](Self::take_from_inbox). Ready when
    /// the connection has ended.
    pub(crate) fn poll_fill_inbox(&mut self, waker: &Waker) -> Poll<()> {
        let task = Task::reader(waker);
        self.drive(task, |engine| engine.poll_read_ahead(task, Interest::Messages))
    }

    /// The next item of the stream, if the inbox has it or the connection has ended. This wakes nobody when it has more.
    #[inline]
    pub(crate) fn take_from_inbox(&mut self) -> Next<Message> {
        let half = self.inbox_size() / 2;
        if let Some(inbox) = &mut self.inbox {
            let (was_over_half, event) = (inbox.bytes() > half, inbox.pop());
            inbox.is_message_out = event.is_some();
            // The task may be waiting for room, or for the application to come to the end of the input.
            if (was_over_half && inbox.bytes() <= half) || (inbox.is_empty() && !self.protocol.state().is_reading()) {
                self.wakers.wake(Side::Reader);
            }
            self.update_account();
            match event {
                Some(Event::Message(message)) => return Poll::Ready(Some(Ok(message))),
                // A `Sink` that closed before the connection was spawned keeps pings too.
                Some(_) => return self.take_from_inbox(),
                None => {}
            }
        }
        if self.protocol.state().is_closed() { Poll::Ready(self.report_end().map(Err)) } else { Poll::Pending }
    }

    pub(crate) fn is_inbox_empty(&self) -> bool {
        self.inbox.as_ref().is_none_or(|inbox| inbox.is_empty())
    }

    pub(super) fn poll_read_ahead(&mut self, task: Task<'_>, interest: Interest) -> Poll<()> {
        let size = self.inbox_size();
        while let Some(received) = ready!(self.poll_receive(task, interest)) {
            self.inbox.get_or_insert_default().push(into_event(received));
            while self.inbox.as_ref().is_some_and(|inbox| inbox.bytes() < size)
                && let Some(message) = self.take_message_at_hand()
            {
                self.inbox.get_or_insert_default().push(Event::Message(message));
            }
            self.wakers.stop_waiting(task.side);
        }
        Poll::Ready(())
    }

    /// What a closing `Sink` has kept for the `Stream`.
    #[cold]
    pub(super) fn poll_inbox(&mut self, task: Task<'_>, interest: Interest) -> Poll<Option<Received>> {
        // Decoding was paid for long ago, but the application has yet to do its work.
        let unit = ready!(coop::poll_proceed(&mut Context::from_waker(task.waker)));
        let received = std::iter::from_fn(|| self.inbox.as_mut()?.pop()).map(from_event).find(|it| interest.wants(it));
        if received.is_some() {
            unit.made_progress();
        }
        Poll::Ready(received)
    }

    #[inline(always)]
    pub(super) fn is_inbox_full(&self) -> bool {
        self.inbox.as_ref().is_some_and(|inbox| inbox.bytes() >= self.inbox_size())
    }

    /// A closing handshake that has stopped at a full inbox must still come to an end.
    pub(super) fn reading_while_full(&self) -> Reading {
        if self.protocol.state().is_sending() { Reading::Backlogged } else { Reading::Unknown }
    }

    /// Whether the application has yet to deal with a message that was read ahead.
    pub(super) fn is_application_behind(&self) -> bool {
        self.inbox.as_ref().is_some_and(|inbox| !inbox.is_empty() || inbox.is_message_out)
    }

    /// Once we have closed, the peer's answer lies behind all that it had on its way.
    #[inline]
    fn inbox_size(&self) -> usize {
        let queue = self.protocol.framing.config.write_queue_size.min(MAX_INBOX);
        if self.protocol.state().is_sending() { queue } else { queue.max(IN_FLIGHT) }
    }
}
