//! How far a topic's slow members have delayed the others, for `max_delay`.
//!
//! Delay grows while a publisher waits and another member is starved: it has sent its peer everything, and could take
//! more. It shrinks while no publisher waits, since that is when they catch up. Members who all read at one pace starve
//! nobody, however long a flood takes them.
//!
//! Waiting is measured in short periods, which the publishers that wait at the same time share.

use std::collections::HashSet;
use std::time::Duration;

use tokio::time::Instant;

/// A period lasts at most the bound divided by this, since members are asked only at its start if they are starved.
const PERIODS_PER_BOUND: u32 = 8;

pub(super) struct Delay {
    max: Duration,
    accrued: Duration,
    period: Option<Period>,
    last_period_end: Instant,
    /// The mailboxes of the publishers that have waited in the latest period. `None` is one without a connection.
    publishers: HashSet<Option<usize>>,
}

#[derive(Clone, Copy)]
pub(super) struct Period {
    pub(super) start: Instant,
    pub(super) end: Instant,
}

impl Delay {
    pub(super) fn new(max: Duration) -> Self {
        Self { max, accrued: Duration::ZERO, period: None, last_period_end: Instant::now(), publishers: HashSet::new() }
    }

    /// The period that is being measured, if there is one, which `publisher` now waits in too.
    pub(super) fn join(&mut self, publisher: Option<usize>) -> Option<Period> {
        self.publishers.insert(publisher);
        self.period
    }

    pub(super) fn begin(&mut self, publisher: Option<usize>, now: Instant) -> Period {
        self.accrued = self.accrued.saturating_sub(now - self.last_period_end);
        self.publishers = HashSet::from([publisher]);
        let length = (self.max - self.accrued).min(self.max / PERIODS_PER_BOUND);
        let end = now + length.clamp(Duration::from_millis(1), Duration::from_secs(1));
        *self.period.insert(Period { start: now, end })
    }

    /// Ends the period that began at `start`. Returns `false` if another publisher has done that.
    pub(super) fn end(&mut self, start: Instant, now: Instant) -> bool {
        let Some(period) = self.period.take_if(|period| period.start == start) else { return false };
        // A publisher that comes back late was not waiting for the members all that time.
        self.last_period_end = now.min(period.end);
        true
    }

    /// Adds the part of the last period in which a member was delayed, and returns whether that reached the bound.
    /// `starved` says since when each starved member was so, with the address of its mailbox.
    ///
    /// A publisher does not hear itself, so the sender of a flood is always starved. It counts as delayed only once
    /// another publisher waits that is not behind itself: one that is starved too, or has no connection.
    pub(super) fn accrue(&mut self, mut starved: Vec<(Instant, usize)>) -> bool {
        starved.sort_unstable();
        starved.dedup();
        let is_first_exempt = !self.publishers.contains(&None)
            && starved.first().is_some_and(|(_, mailbox)| self.publishers.contains(&Some(*mailbox)));
        let Some((since, _)) = starved.get(usize::from(is_first_exempt)) else { return false };
        self.accrued = self.max.min(self.accrued.saturating_add(self.last_period_end - *since));
        self.accrued == self.max
    }

    /// For when those who caused the delay are no longer waited for. Without some slack, the first of the rest to be
    /// a moment behind another would be given up too.
    pub(super) fn leave_slack(&mut self) {
        self.accrued = self.max - self.max / (2 * PERIODS_PER_BOUND);
    }
}
