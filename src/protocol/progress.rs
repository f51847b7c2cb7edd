//! Whether the peer is taking our output.
//!
//! A write that a full transport accepts shows it. But a socket reports room only when a third of its buffer has
//! drained, which can be megabytes, so the length of its queue is sampled as well.

use super::time::Time;

/// A system can find less room than this in a full buffer although nobody reads it.
const STEP: u32 = 64 << 10;

#[derive(Default)]
pub(super) struct Progress {
    blocked_since: Option<Time>,
    /// When the peer last took output that had been waiting for it.
    moved_at: Time,
    sampled_at: Time,
    /// When a sample last found bytes in the socket that the peer had no room for.
    unsent_at: Time,
    /// The sample after which the socket was last seen to drain by a whole step.
    drained_after: Time,
    /// What the socket held at the last sample.
    unsent: u32,
    written_since_sample: u32,
    written: u64,
}

impl Progress {
    #[inline]
    pub(super) fn wrote(&mut self, bytes: usize, now: Time) {
        self.written_since_sample = self.written_since_sample.saturating_add(saturated(bytes));
        self.written += bytes as u64;
        if self.blocked_since.take().is_some() {
            self.moved_at = now;
        }
    }

    pub(super) fn block(&mut self, now: Time) {
        self.blocked_since.get_or_insert(now);
    }

    /// The write that was blocked is given up.
    pub(super) fn cancel(&mut self) {
        self.blocked_since = None;
    }

    /// Returns whether the peer counts as having made progress since the last sample.
    pub(super) fn sample(&mut self, unsent: usize, now: Time) -> bool {
        let (before, unsent) = (self.unsent, saturated(unsent));
        let drained =
            if before > 0 { before.saturating_add(self.written_since_sample).saturating_sub(unsent) } else { 0 };
        // With nothing to compare with, the wait starts here.
        let has_moved = drained > 0 || (before == 0 && unsent > 0);
        if drained >= STEP {
            self.drained_after = self.sampled_at;
        }
        if has_moved {
            self.moved_at = now;
        }
        if unsent > 0 {
            self.unsent_at = now;
        }
        (self.unsent, self.written_since_sample, self.sampled_at) = (unsent, 0, now);
        has_moved
    }

    #[inline]
    pub(super) fn is_blocked(&self) -> bool {
        self.blocked_since.is_some()
    }

    #[inline]
    pub(super) fn blocked_since(&self) -> Option<Time> {
        self.blocked_since
    }

    /// Since when a blocked write has shown no progress.
    #[inline]
    pub(super) fn stuck_since(&self) -> Option<Time> {
        self.blocked_since.map(|since| since.max(self.moved_at))
    }

    #[inline]
    pub(super) fn has_unsent(&self) -> bool {
        self.unsent > 0
    }

    /// About how many of the `sent` messages had left the socket at the last sample.
    pub(super) fn delivered(&self, sent: u32) -> u32 {
        let unsent = u64::from(sent) * u64::from(self.unsent) / self.written.max(1);
        sent.saturating_sub(unsent.try_into().unwrap_or(u32::MAX))
    }

    pub(super) fn has_drained_after(&self, time: Time) -> bool {
        self.drained_after > time
    }

    pub(super) fn had_unsent_after(&self, time: Time) -> bool {
        self.unsent_at > time
    }

    #[inline]
    pub(super) fn moved_at(&self) -> Time {
        self.moved_at
    }

    pub(super) fn sampled_at(&self) -> Time {
        self.sampled_at
    }
}

#[inline]
pub(super) fn saturated(bytes: usize) -> u32 {
    bytes.try_into().unwrap_or(u32::MAX)
}
