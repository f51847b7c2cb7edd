//! Progress, which every deadline counts from: the peer takes output that had been waiting for it.
//!
//! It shows in two ways. A full transport accepts a write. Or a socket's queue has become shorter, which is sampled
//! because a socket reports room only when a third of its buffer has drained, and that can be megabytes.

use std::time::Duration;

use super::time::Time;

/// How often the socket's queue is sampled within a timeout. It is at least once a second, since a hub's publishers
/// watch it too.
const SAMPLES: u32 = 8;

/// A system can find less room than this in a full buffer although nobody reads it.
const STEP: u32 = 64 << 10;

#[derive(Default)]
pub(super) struct Progress {
    /// Since when the transport has refused a write.
    pub(super) blocked_since: Option<Time>,
    /// When progress was last seen.
    pub(super) last: Time,
    sampled_at: Time,
    /// When a sample last found that `unsent` was not zero.
    pub(super) unsent_at: Option<Time>,
    /// The last sample after which the socket drained by a whole [`STEP`].
    pub(super) step_at: Option<Time>,
    /// The bytes in the socket that the peer had no room for at the last sample.
    pub(super) unsent: u32,
    /// The bytes that the transport has taken since then.
    pub(super) written: u32,
}

impl Progress {
    /// Returns whether the peer counts as having made progress since the last sample.
    pub(super) fn sample(&mut self, unsent: usize, now: Time) -> bool {
        let unsent = saturated(unsent);
        let drained = if self.unsent > 0 { self.unsent.saturating_add(self.written).saturating_sub(unsent) } else { 0 };
        if drained >= STEP {
            self.step_at = Some(self.sampled_at);
        }
        // The first sample that finds bytes cannot tell how long they have waited, so the wait starts with it.
        let has_moved = drained > 0 || (self.unsent == 0 && unsent > 0);
        if has_moved {
            self.last = now;
        }
        if unsent > 0 {
            self.unsent_at = Some(now);
        }
        (self.unsent, self.written, self.sampled_at) = (unsent, 0, now);
        has_moved
    }

    /// When to sample next, for a wait that began at `start` and may last `timeout`.
    pub(super) fn next_sample(&self, start: Time, timeout: Duration) -> Time {
        start.max(self.sampled_at) + (timeout / SAMPLES).clamp(Duration::from_millis(1), Duration::from_secs(1))
    }

    /// Since when a wait that began at `start` has seen no progress.
    pub(super) fn last_since(&self, start: Time) -> Time {
        start.max(self.last)
    }

    pub(super) fn is_blocked(&self) -> bool {
        self.blocked_since.is_some()
    }
}

pub(super) fn saturated(bytes: usize) -> u32 {
    bytes.try_into().unwrap_or(u32::MAX)
}
