//! The outgoing side: what is queued, and what the transport takes of it.

use std::borrow::Cow;
use std::io;

use super::encoder::{Job, Outgoing};
use super::prepared::Prepared;
use super::scheduler::Transmit;
use super::state::State;
use super::time::{Clock, Time};
use super::{Output, Protocol, Side};
use crate::error::{Error, Misuse};
use crate::frame::OpCode;
use crate::message::Message;

/// What came of a [`Transmit`].
pub(crate) enum Written {
    Bytes(usize),
    Flushed,
    /// The transport is full, and will wake the driver.
    Blocked,
    Failed(io::Error),
}

/// How far the queued output has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Delivery {
    /// Nothing is queued.
    Complete,
    /// All of the application's is written, and only the library's own is queued.
    Flushed,
    Pending,
    /// Some of the application's will never be written.
    Lost,
}

impl Protocol {
    /// Queues `item`. The caller has waited for [`has_room`](Self::has_room).
    #[inline]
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
        let job = Job::new(item, &self.framing)?;
        if let Job::Control(OpCode::Ping, payload) = &job {
            self.pings.sent(payload.clone(), clock.now());
        }
        if let Some(ends_message) = ends_message {
            // Broadcasts wait for the end of a streamed message.
            self.changed[Side::Reader as usize] |= self.is_streaming && ends_message;
            self.is_streaming = !ends_message;
            self.messages_sent = self.messages_sent.saturating_add(ends_message.into());
        }
        self.output.open().push_application(job, len, &mut self.framing);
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
        if !(self.framing.is_plain(len) && scheduler.push_plain_broadcast(&message, &mut self.framing)) {
            scheduler
                .push_broadcast(Job::new(Outgoing::Prepared(message.into_owned()), &self.framing)?, &mut self.framing);
        }
        scheduler.count_broadcast(len, precedes_send);
        self.messages_sent = self.messages_sent.saturating_add(1);
        Ok(())
    }

    /// How many bytes of broadcasts to queue now, if it is their turn. Until then they stay in their backlog, where
    /// their bound applies.
    #[inline]
    pub(crate) fn poll_broadcast_room(&self) -> Option<usize> {
        let room =
            self.scheduler().map_or(self.framing.batch_size(), |scheduler| scheduler.broadcast_room(&self.framing));
        Some(room).filter(|room| *room > 0 && self.is_between_messages())
    }

    #[inline]
    pub(crate) fn poll_transmit(&mut self) -> Option<Transmit<'_>> {
        match &mut self.output {
            Output::Queued(scheduler) => Some(scheduler.poll_transmit(&mut self.framing)),
            Output::Idle | Output::Lost => None,
        }
    }

    #[inline(always)]
    pub(crate) fn handle_write(&mut self, written: Written, clock: &impl Clock) {
        let Output::Queued(scheduler) = &mut self.output else { return };
        let was_blocked = self.progress.is_blocked();
        match written {
            Written::Bytes(bytes) => {
                let now = clock.now();
                scheduler.advance(bytes);
                self.note_progress(bytes, now);
                self.keepalive.spoke(bytes, now);
                self.changed[Side::Writer as usize] = true;
            }
            Written::Flushed => {
                if was_blocked {
                    self.note_progress(0, clock.now());
                }
                self.finish_round();
            }
            Written::Blocked => {
                scheduler.set_due();
                scheduler.shrink();
                self.progress.block(clock.now());
            }
            Written::Failed(error) => self.write_failed(error, clock),
        }
        // Each of these moves the deadlines that the reader keeps.
        self.changed[Side::Reader as usize] |= was_blocked != self.progress.is_blocked();
        self.debug_assert_invariants();
    }

    /// Whether the application may queue another message. `others_wait` for the round to end, so it must not grow
    /// past the application's share.
    #[inline]
    pub(crate) fn has_room(&self, others_wait: bool) -> bool {
        self.scheduler().is_none_or(|scheduler| scheduler.has_room(others_wait, &self.framing))
    }

    #[inline]
    pub(crate) fn check_sending(&self) -> Result<(), Error> {
        if self.state.is_sending() { Ok(()) } else { Err(self.state.send_error()) }
    }

    #[inline]
    pub(crate) fn check_not_lost(&self) -> Result<(), Error> {
        if matches!(self.output, Output::Lost) { Err(self.state.send_error()) } else { Ok(()) }
    }

    /// Whether a new message could be sent.
    #[inline]
    pub(crate) fn is_between_messages(&self) -> bool {
        self.state.is_sending() && !self.is_streaming
    }

    #[inline]
    pub(crate) fn is_blocked(&self) -> bool {
        self.progress.is_blocked()
    }

    /// Since when the transport has taken nothing of what it is offered.
    #[inline]
    pub(crate) fn blocked_since(&self) -> Option<Time> {
        self.progress.blocked_since()
    }

    /// Whether something must be written without waiting for a flush or a pause in the input.
    #[inline]
    pub(crate) fn is_write_due(&self) -> bool {
        self.scheduler().is_some_and(|scheduler| scheduler.is_due())
    }

    #[inline]
    pub(crate) fn delivery(&self) -> Delivery {
        match &self.output {
            Output::Idle => Delivery::Complete,
            Output::Queued(scheduler) if !scheduler.is_awaited() => Delivery::Flushed,
            Output::Queued(_) => Delivery::Pending,
            Output::Lost => Delivery::Lost,
        }
    }

    #[inline(always)]
    fn note_progress(&mut self, bytes: usize, now: Time) {
        if let Some(since) = self.progress.blocked_since() {
            self.keepalive.postpone_answer(since, now);
        }
        self.progress.wrote(bytes, now);
    }

    #[inline]
    fn finish_round(&mut self) {
        if let Output::Queued(scheduler) = std::mem::replace(&mut self.output, Output::Idle) {
            self.output = scheduler.finish(&mut self.framing).map_or(Output::Idle, Output::Queued);
        }
        self.changed[Side::Writer as usize] = true;
        if matches!(self.state, State::Flushing(_)) {
            self.end(None);
        }
    }
}
