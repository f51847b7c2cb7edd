//! When to ping, and when to give the peer up.

use std::time::Duration;

use super::progress::{Progress, saturated};
use super::time::Time;
use crate::config::Config;

/// After this many bytes with no word from the peer, a ping may be waiting behind them in the network's buffers.
const DEEP_BACKLOG: u32 = 256 << 10;

#[derive(Default)]
pub(super) struct Keepalive {
    /// When the peer was last heard, or last pinged for its silence.
    pub(super) silent_since: Time,
    /// We last wrote or queued a ping at this time or after it.
    pub(super) spoke_at: Time,
    /// When the first ping was sent that the peer has not answered with any byte.
    unanswered_since: Option<Time>,
    /// The bytes that we have written since the peer was last heard.
    written_in_silence: u32,
}

impl Keepalive {
    pub(super) fn heard(&mut self, now: Time) {
        (self.silent_since, self.unanswered_since, self.written_in_silence) = (now, None, 0);
    }

    /// Without `now`, the write is dated to the last read, and a heartbeat may leave early.
    pub(super) fn spoke(&mut self, bytes: usize, now: Option<Time>) {
        self.spoke_at = now.unwrap_or(self.spoke_at.max(self.silent_since));
        self.written_in_silence = self.written_in_silence.saturating_add(saturated(bytes));
    }

    pub(super) fn probed(&mut self, now: Time) {
        self.silent_since = now;
        self.unanswered_since.get_or_insert(now);
    }

    /// Leaves out of the wait for an answer the time from `from` until `now`, in which the peer was reading its way
    /// towards the ping. That is nearly none for a transport that makes every write wait a moment.
    pub(super) fn postpone_answer(&mut self, from: Time, now: Time) {
        self.unanswered_since = self.unanswered_since.map(|since| since + (now - since.max(from)));
    }

    /// When to give up a peer that has not answered.
    pub(super) fn answer_deadline(&self, config: &Config, progress: &Progress) -> Time {
        let Some(since) = self.unanswered_since else { return Time::NEVER };
        // A peer cannot answer a ping that has not reached it. While it reads its way there, the write timeout judges.
        let patience = match config.write_timeout {
            Some(_) if progress.is_blocked() => return Time::NEVER,
            Some(patience) if progress.unsent > 0 || self.written_in_silence >= DEEP_BACKLOG => patience,
            _ => Duration::ZERO,
        };
        since + patience.max(config.keepalive_timeout)
    }
}
