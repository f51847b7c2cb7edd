//! Reading ahead of the application, into the inbox: for a spawned connection, and for a `Sink` that is closing.

use std::collections::VecDeque;
use std::task::{Context, Poll, Waker, ready};

use tokio::task::coop;

use super::read::Next;
use super::{Engine, Task};
use crate::frame::MAX_CONTROL_PAYLOAD;
use crate::message::{Chunk, Message};
use crate::pool;
use crate::protocol::{IN_FLIGHT, Reading, Received, Side, Want};

/// A write queue without a limit must not let the peer fill the memory.
const MAX_INBOX: usize = 512 << 20;

/// An empty inbox gives its queue to the thread's pool, unless that has grown past this capacity.
const POOLED_CAPACITY: usize = 128;

thread_local!(static SPARES: pool::Stock<VecDeque<Received>> = const { pool::Stock::new() });

/// What an item counts for beside its payload, so that empty ones take room too.
const ITEM_OVERHEAD: usize = 64;

#[derive(Default)]
pub(super) struct Inbox {
    pub(super) items: VecDeque<Received>,
    /// The room that the items take.
    pub(super) bytes: usize,
    /// The application has taken a message, and has not come back for the next.
    is_application_busy: bool,
}

impl Engine {
    /// Does all that a reader does, and keeps the messages for [`take_from_inbox`](Self::take_from_inbox). Ready when
    /// the connection has ended.
    pub(crate) fn poll_fill_inbox(&mut self, waker: &Waker) -> Poll<()> {
        self.drive(Side::Reader, waker, |engine, task| engine.poll_read_ahead(task, Want::Messages))
    }

    /// The next item of the stream, if the inbox has it or the connection has ended. This wakes nobody when it has more.
    pub(crate) fn take_from_inbox(&mut self) -> Next<Message> {
        let half = self.inbox_size() / 2;
        if let Some(inbox) = &mut self.inbox {
            let (was_over_half, received) = (inbox.bytes > half, inbox.pop(Want::Messages));
            inbox.is_application_busy = received.is_some();
            // The task may be waiting for room, or for the application to come to the end of the input.
            if (was_over_half && inbox.bytes <= half) || (inbox.bytes == 0 && !self.protocol.state().is_reading()) {
                self.wakers.wake(Side::Reader);
            }
            if was_over_half {
                self.protocol.postpone_close(&self.alarm);
            }
            self.update_account();
            if let Some(received) = received {
                return Poll::Ready(Some(Ok(received.into_chunk().data)));
            }
        }
        if self.protocol.state().is_closed() { Poll::Ready(self.report_end().map(Err)) } else { Poll::Pending }
    }

    pub(crate) fn is_inbox_empty(&self) -> bool {
        self.inbox.as_ref().is_none_or(|inbox| inbox.bytes == 0)
    }

    pub(super) fn poll_read_ahead(&mut self, task: Task<'_>, want: Want) -> Poll<()> {
        let (size, mut received) = (self.inbox_size(), Received::Again);
        while ready!(self.poll_receive(task, want, &mut received)) {
            // It is taken out so that the loop need not look for it again with each message.
            let mut inbox = self.inbox.take().unwrap_or_default();
            inbox.push(std::mem::replace(&mut received, Received::Again));
            while inbox.bytes < size
                && let Some(data) = self.take_message_at_hand()
            {
                inbox.push(Received::Data(Chunk { data, last: true }));
            }
            self.inbox = Some(inbox);
            self.wakers.stop_waiting(task.side);
        }
        Poll::Ready(())
    }

    /// What a closing `Sink` has kept for the `Stream`.
    #[cold]
    pub(super) fn poll_inbox(&mut self, task: Task<'_>, want: Want, received: &mut Received) -> Poll<bool> {
        // Taking from the inbox is no work for the engine, but the application's loop must still yield.
        let unit = ready!(coop::poll_proceed(&mut Context::from_waker(task.waker)));
        let Some(item) = self.inbox.as_mut().and_then(|inbox| inbox.pop(want)) else { return Poll::Ready(false) };
        *received = item;
        unit.made_progress();
        Poll::Ready(true)
    }

    pub(super) fn is_inbox_full(&self) -> bool {
        self.inbox.as_ref().is_some_and(|inbox| inbox.bytes >= self.inbox_size())
    }

    /// A closing handshake that has stopped at a full inbox must still come to an end.
    pub(super) fn reading_while_full(&self) -> Reading {
        if self.protocol.state().is_sending() { Reading::AtHand } else { Reading::NotAsked }
    }

    /// Whether the application has yet to deal with a message that was read ahead.
    pub(super) fn is_application_behind(&self) -> bool {
        self.inbox.as_ref().is_some_and(|inbox| inbox.bytes > 0 || inbox.is_application_busy)
    }

    /// Once we have closed, the peer's answer lies behind all that it had on its way.
    fn inbox_size(&self) -> usize {
        let queue = self.protocol.framing.config.write_queue_size.min(MAX_INBOX);
        if self.protocol.state().is_sending() { queue } else { queue.max(IN_FLIGHT) }
    }
}

impl Inbox {
    #[inline(always)]
    fn push(&mut self, item: Received) {
        if self.items.capacity() == 0 {
            self.items = pool::take(&SPARES, |_| true).unwrap_or_default();
        }
        self.bytes += size(&item);
        self.items.push_back(item);
    }

    #[inline(always)]
    fn pop(&mut self, want: Want) -> Option<Received> {
        loop {
            let item = self.items.pop_front()?;
            self.bytes -= size(&item);
            if self.bytes == 0 {
                pool::give_queue(&SPARES, std::mem::take(&mut self.items), POOLED_CAPACITY);
            }
            if want.includes(&item) {
                return Some(item);
            }
        }
    }
}

fn size(item: &Received) -> usize {
    ITEM_OVERHEAD + if let Received::Data(chunk) = item { chunk.data.len() } else { MAX_CONTROL_PAYLOAD }
}
