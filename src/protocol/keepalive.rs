//! Whether the peer is still there: keepalive, stalled writes and round-trip times.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;

use super::time::{Clock, Time};
use crate::config::Config;

/// How many reads are timed exactly between two ticks of the timer. A busier connection stops reading the clock and
/// is looked at after `1 / EXACT_READS` of the keepalive interval instead, so its ping is at most that much late.
const EXACT_READS: u8 = 8;

/// After this many bytes with no word from the peer, a ping may be waiting behind them in the network's buffers.
const DEEP_BACKLOG: u32 = 256 << 10;

const REMEMBERED_PINGS: usize = 16;

pub(super) struct Liveness {
    /// When the peer was last heard, or, once `probing`, when the wait for its answer began.
    since: Time,
    stalled_since: Time,
    sent_unheard: u32,
    exact_reads: u8,
    heard_untimed: bool,
    probing: bool,
}

impl Liveness {
    pub(super) fn new() -> Self {
        Self {
            since: Time::START,
            stalled_since: Time::NEVER,
            sent_unheard: 0,
            exact_reads: EXACT_READS,
            heard_untimed: false,
            probing: false,
        }
    }

    #[inline]
    pub(super) fn heard(&mut self, clock: &impl Clock) {
        (self.probing, self.sent_unheard) = (false, 0);
        if self.exact_reads > 0 {
            self.exact_reads -= 1;
            self.since = clock.now();
        } else {
            self.heard_untimed = true;
        }
    }

    #[inline]
    pub(super) fn wrote(&mut self, bytes: usize, clock: &impl Clock) {
        self.sent_unheard = self.sent_unheard.saturating_add(bytes.try_into().unwrap_or(u32::MAX));
        if self.is_stalled() {
            self.stalled_since = Time::NEVER;
            // The link was full and has moved, so the peer is reading its way towards the ping.
            if self.probing {
                self.since = clock.now();
            }
        }
    }

    pub(super) fn stalled(&mut self, clock: &impl Clock) {
        if !self.is_stalled() {
            self.stalled_since = clock.now();
        }
    }

    #[inline]
    pub(super) fn is_stalled(&self) -> bool {
        self.stalled_since != Time::NEVER
    }

    #[inline]
    pub(super) fn write_deadline(&self, config: &Config) -> Time {
        config.write_timeout.map_or(Time::NEVER, |timeout| self.stalled_since + timeout)
    }

    #[inline]
    pub(super) fn keepalive_deadline(&self, config: &Config) -> Time {
        let Some(interval) = config.keepalive_interval else { return Time::NEVER };
        if self.heard_untimed {
            return self.since + interval / EXACT_READS.into();
        }
        match config.write_timeout {
            _ if !self.probing => self.since + interval,
            // A peer cannot answer a ping that has not reached it. Judging the link is the write timeout's job.
            Some(_) if self.is_stalled() => Time::NEVER,
            Some(patience) if self.sent_unheard >= DEEP_BACKLOG => self.since + patience.max(config.keepalive_timeout),
            _ => self.since + config.keepalive_timeout,
        }
    }

    /// Call only when nothing is waiting to be read.
    pub(super) fn check(&mut self, now: Time, config: &Config) -> Verdict {
        self.exact_reads = EXACT_READS;
        if std::mem::take(&mut self.heard_untimed) {
            self.since = now;
        }
        if now < self.keepalive_deadline(config) {
            Verdict::Alive
        } else if self.probing {
            Verdict::Gone
        } else {
            (self.probing, self.since) = (true, now);
            Verdict::Ping
        }
    }
}

pub(super) enum Verdict {
    Alive,
    Ping,
    Gone,
}

/// Pings that await their pongs.
#[derive(Default)]
pub(super) struct Pings {
    #[allow(clippy::box_collection, reason = "one word in each idle connection instead of four")]
    waiting: Option<Box<VecDeque<(Bytes, Time)>>>,
    round_trip_micros: Option<u32>,
}

impl Pings {
    pub(super) fn sent(&mut self, payload: Bytes, now: Time) {
        let waiting = self.waiting.get_or_insert_default();
        if waiting.len() == REMEMBERED_PINGS {
            waiting.pop_front();
        }
        waiting.push_back((payload, now));
    }

    /// A peer may answer only the latest ping, so a pong also settles the pings before its own.
    pub(super) fn answered(&mut self, payload: &[u8], clock: &impl Clock) -> Option<Duration> {
        let waiting = self.waiting.as_mut()?;
        let index = waiting.iter().position(|(sent, _)| sent == payload)?;
        let round_trip = clock.now() - waiting[index].1;
        waiting.drain(..=index);
        self.waiting.take_if(|waiting| waiting.is_empty());
        self.round_trip_micros = Some(round_trip.as_micros().try_into().unwrap_or(u32::MAX));
        Some(round_trip)
    }

    pub(super) fn round_trip(&self) -> Option<Duration> {
        self.round_trip_micros.map(|micros| Duration::from_micros(micros.into()))
    }
}
