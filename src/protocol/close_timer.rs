//! How long closing waits: `close_timeout` without [progress](super::progress).
//!
//! A peer can be reading without that showing. A socket makes room only in steps of 100 kB or more, and what has reached
//! the peer's own buffers shows only in its replies. While either may be so, it gets longer.

use std::time::Duration;

use super::progress::Progress;
use super::time::Time;

/// The wait for a socket's first step. It is all that a stalled peer gets.
const TIMEOUTS_FOR_A_FIRST_STEP: u32 = 3;

/// The longest wait without progress, for a peer that has been seen to read or is replying.
const MOST_TIMEOUTS: u32 = 12;

/// The most that can have been on its way when we closed: the largest socket buffers of both ends.
pub(crate) const IN_FLIGHT: usize = 16 << 20;

/// A peer that is reading reacts to a frame within this time.
pub(super) const QUIET: Duration = Duration::from_secs(1);

pub(super) struct CloseTimer {
    pub(super) started_at: Time,
    replied_at: Time,
    /// How many more of the peer's messages count as replies: one for each that it was sent.
    replies_left: u32,
    /// The bytes that have come since closing began.
    pub(super) received: usize,
}

impl CloseTimer {
    pub(super) fn new(replies_left: u32, now: Time) -> Self {
        Self { started_at: now, replied_at: now, replies_left, received: 0 }
    }

    /// Notes a message from the peer, or a part of one.
    pub(super) fn replied(&mut self, is_whole: bool, now: Time) {
        if self.replies_left > 0 {
            (self.replies_left, self.replied_at) = (self.replies_left - u32::from(is_whole), now);
        }
    }

    /// Whether the peer has sent more than can have been on its way.
    pub(super) fn is_flooded(&self) -> bool {
        self.received > IN_FLIGHT
    }

    pub(super) fn deadline(&self, timeout: Duration, progress: &Progress) -> Time {
        let since = progress.last_since(self.started_at);
        let timeouts = match (progress.step_at >= Some(self.started_at), progress.unsent_at >= Some(self.started_at)) {
            (true, _) => MOST_TIMEOUTS,
            (false, true) => TIMEOUTS_FOR_A_FIRST_STEP,
            (false, false) => 1,
        };
        let for_replies = (self.replied_at + timeout).min(since + timeout.saturating_mul(MOST_TIMEOUTS));
        for_replies.max(since + timeout.saturating_mul(timeouts))
    }
}
