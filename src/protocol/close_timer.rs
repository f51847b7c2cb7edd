//! How long a connection waits for its closing handshake.
//!
//! The wait is for a peer that does nothing. One that is still taking our data gets all of it, since dropping the
//! socket would answer its next word with a reset that destroys the rest.

use std::time::Duration;

use super::progress::Progress;
use super::time::Time;

/// A socket shows the peer's reading only in steps of 100 kB or more, so it gets this many timeouts for the first.
const TIMEOUTS_FOR_A_FIRST_STEP: u32 = 3;

/// The longest wait without visible progress, for a peer that has taken a step or is answering our messages.
const MOST_TIMEOUTS: u32 = 12;

/// The most that can have been on its way when we closed: the largest socket buffers of both ends.
const IN_FLIGHT: u64 = 16 << 20;

pub(crate) struct CloseTimer {
    since: Time,
    answered_at: Time,
    /// How many of the peer's messages were taken for answers to ours.
    answers: u32,
    /// How much the peer has sent since we closed.
    received: u64,
}

impl CloseTimer {
    pub(super) fn new(now: Time) -> Self {
        Self { since: now, answered_at: now, answers: 0, received: 0 }
    }

    /// Notes a message, or part of one, from a peer that has been `delivered` so many of ours. That it is working through what sits in
    /// its own buffers shows only in its answers, and it can have no more of those than it has messages.
    pub(super) fn answered(&mut self, is_whole: bool, delivered: u32, now: Time) {
        if self.answers < delivered {
            (self.answers, self.answered_at) = (self.answers + u32::from(is_whole), now);
        }
    }

    pub(super) fn received(&mut self, bytes: usize) {
        self.received += bytes as u64;
    }

    /// Whether the peer has sent more than a backlog could explain.
    pub(super) fn is_flooded(&self) -> bool {
        self.received > IN_FLIGHT
    }

    pub(super) fn since(&self) -> Time {
        self.since
    }

    pub(super) fn deadline(&self, timeout: Duration, progress: &Progress) -> Time {
        let moved_at = self.since.max(progress.moved_at());
        let timeouts = if progress.has_drained_after(self.since) {
            MOST_TIMEOUTS
        } else if progress.had_unsent_after(self.since) {
            TIMEOUTS_FOR_A_FIRST_STEP
        } else {
            1
        };
        let for_answers = (self.answered_at + timeout).min(moved_at + timeout.saturating_mul(MOST_TIMEOUTS));
        (moved_at + timeout.saturating_mul(timeouts)).max(for_answers)
    }
}
