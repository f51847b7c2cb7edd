//! The outgoing side: what is queued, and what the transport takes of it.

use std::borrow::Cow;

use super::encoder::{Job, Outgoing};
use super::prepared::Prepared;
use super::progress::saturated;
use super::scheduler::Transmit;
use super::state::State;
use super::time::{Clock, Time};
use super::{Output, Protocol, Side};
use crate::config::Role;
use crate::error::{Error, Misuse};
use crate::frame::OpCode;
use crate::message::Message;

/// How far the queued output has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Delivery {
    /// Nothing is queued.
    Complete,
    /// The application's output is written, and only the library's own is queued.
    Flushed,
    Pending,
    /// Some of the application's output will never be written.
    Lost,
}

impl Protocol {
    /// Queues `item`. The caller has waited for [`has_room`](Self::has_room).
    pub(crate) fn send(&mut self, item: Outgoing, clock: &impl Clock) -> Result<(), Error> {
        // The writer of a streamed message abandons it when dropped, but it may have been leaked.
        if !matches!(item, Outgoing::Control(..) | Outgoing::Part { opcode: OpCode::Continuation, .. }) {
            self.abandon_message(clock);
        }
        self.check_sending()?;
        let (len, ends_message) = match &item {
            Outgoing::Control(..) => (item.len(), None),
            Outgoing::Part { last, .. } => (item.len(), Some(*last)),
            _ => (item.len(), Some(true)),
        };
        let own_len = if matches!(item, Outgoing::Prepared(_)) { 0 } else { len };
        let job = Job::new(item, &self.framing)?;
        if let Job::Control(OpCode::Ping, payload) = &job {
            self.pings.sent(payload.clone(), clock.now());
        }
        if let Some(ends_message) = ends_message {
            self.is_streaming = !ends_message;
            self.messages_sent = self.messages_sent.saturating_add(ends_message.into());
        }
        self.output.open().push_application(job, len, own_len, &mut self.framing);
        Ok(())
    }

    /// The fast path of [`send`](Self::send), which also checks for room. Returns whether it took the message.
    #[inline(always)]
    pub(crate) fn send_small(&mut self, message: &Message) -> bool {
        let is_queued = matches!(self.state, State::Open)
            && self.framing.is_plain(message.as_bytes().len())
            && !self.is_streaming
            && self.output.open().push_small(message, &mut self.framing);
        self.messages_sent = self.messages_sent.saturating_add(is_queued.into());
        is_queued
    }

    /// Queues a broadcast. One that `precedes_send` takes up the application's room, which bounds their number.
    #[inline(always)]
    pub(crate) fn send_broadcast(&mut self, message: Cow<'_, Prepared>, precedes_send: bool) -> Result<(), Misuse> {
        debug_assert!(self.is_between_messages(), "a broadcast out of turn");
        let (len, scheduler) = (message.len(), self.output.open());
        scheduler.push_broadcast(message, &mut self.framing)?;
        scheduler.count_broadcast(len, precedes_send);
        self.messages_sent = self.messages_sent.saturating_add(1);
        Ok(())
    }

    /// How many bytes of broadcasts to queue now, if it is their turn. Until then they stay in their backlog, where
    /// their bound applies.
    pub(crate) fn poll_broadcast_room(&self) -> Option<usize> {
        let room =
            self.scheduler().map_or(self.framing.batch_size(), |scheduler| scheduler.broadcast_room(&self.framing));
        Some(room).filter(|room| *room > 0 && self.is_between_messages())
    }

    pub(crate) fn poll_transmit(&mut self) -> Option<Transmit<'_>> {
        match &mut self.output {
            Output::Queued(scheduler) => Some(scheduler.poll_transmit(&mut self.framing)),
            Output::Idle | Output::Lost => None,
        }
    }

    pub(crate) fn handle_written(&mut self, bytes: usize, clock: &impl Clock) {
        self.output.open().encoder.buffer.advance(bytes);
        self.unblock(clock);
        self.progress.written = self.progress.written.saturating_add(saturated(bytes));
        // Only a client reads the clock here. It must send no needless ping, since some servers hang up at any.
        self.keepalive.spoke(bytes, (self.framing.role == Role::Client).then(|| clock.now()));
    }

    /// Ends the round.
    pub(crate) fn handle_flushed(&mut self, clock: &impl Clock) {
        self.unblock(clock);
        if let Output::Queued(scheduler) = std::mem::replace(&mut self.output, Output::Idle)
            && let Some(next) = scheduler.finish(&mut self.framing)
        {
            self.output = Output::Queued(next);
        }
        if matches!(self.state, State::Flushing(_)) {
            self.end(None);
        }
        self.debug_assert_invariants();
    }

    /// The transport is full, and will wake the driver.
    pub(crate) fn handle_blocked(&mut self, clock: &impl Clock) {
        self.output.open().block();
        // This moves the deadlines that the reader keeps.
        self.changed[Side::Reader as usize] |= !self.progress.is_blocked();
        self.progress.blocked_since.get_or_insert_with(|| clock.now());
    }

    /// Whether the application may queue another message. `others_wait` for the round to end, so it must not grow
    /// past the application's share.
    pub(crate) fn has_room(&self, others_wait: bool) -> bool {
        self.scheduler().is_none_or(|scheduler| scheduler.has_room(others_wait, &self.framing))
    }

    pub(crate) fn check_sending(&self) -> Result<(), Error> {
        if self.state.is_sending() { Ok(()) } else { Err(self.state.send_error()) }
    }

    pub(crate) fn check_not_lost(&self) -> Result<(), Error> {
        if matches!(self.output, Output::Lost) { Err(self.state.send_error()) } else { Ok(()) }
    }

    /// Whether a new message could be sent.
    pub(crate) fn is_between_messages(&self) -> bool {
        self.state.is_sending() && !self.is_streaming
    }

    /// Since when the transport has taken nothing of what it is offered.
    pub(crate) fn blocked_since(&self) -> Option<Time> {
        self.progress.blocked_since
    }

    /// Whether something must be written without waiting for a flush or a pause in the input.
    pub(crate) fn is_write_due(&self) -> bool {
        self.scheduler().is_some_and(|scheduler| scheduler.round.is_due)
    }

    pub(crate) fn delivery(&self) -> Delivery {
        match &self.output {
            Output::Idle => Delivery::Complete,
            Output::Queued(scheduler) if !scheduler.is_awaited() => Delivery::Flushed,
            Output::Queued(_) => Delivery::Pending,
            Output::Lost => Delivery::Lost,
        }
    }

    /// The transport has taken something. That counts as progress only if it had been full.
    fn unblock(&mut self, clock: &impl Clock) {
        self.changed[Side::Writer as usize] = true;
        if let Some(since) = self.progress.blocked_since.take() {
            self.progress.last = clock.now();
            self.keepalive.postpone_answer(since, self.progress.last);
            self.changed[Side::Reader as usize] = true;
        }
    }
}
