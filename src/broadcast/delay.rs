//! How far a topic's slow members have delayed the others, for `max_delay`.
//!
//! Delay grows while a publisher waits and another member is starved: it has sent its peer everything, and could take
//! more. It shrinks while no publisher waits, since that is when they catch up. Members who all read at one pace starve
//! nobody, however long a flood takes them.
//!
//! Waiting is measured in short periods, which the publishers that wait at the same time share.

use std::time::Duration;

use tokio::time::Instant;

/// A period is this part of the bound. Members who are starved at its start are found out in it.
const PERIODS: u32 = 8;

pub(super) struct Delay {
    max: Duration,
    accrued: Duration,
    period: Option<Period>,
    /// When the last period ended.
    settled_at: Instant,
}

#[derive(Clone, Copy)]
pub(super) struct Period {
    pub(super) start: Instant,
    pub(super) end: Instant,
    /// The mailbox of the one publisher that waits. A member that is held up only in its own speech is not delayed.
    pub(super) publisher: Option<usize>,
}

impl Delay {
    pub(super) fn new(max: Duration) -> Self {
        Self { max, accrued: Duration::ZERO, period: None, settled_at: Instant::now() }
    }

    /// The period that is being measured, if there is one, which `publisher` now waits in too.
    pub(super) fn join(&mut self, publisher: Option<usize>) -> Option<Period> {
        let period = self.period.as_mut()?;
        period.publisher.take_if(|only| Some(*only) != publisher);
        Some(*period)
    }

    pub(super) fn begin(&mut self, publisher: Option<usize>, now: Instant) -> Period {
        self.accrued = self.accrued.saturating_sub(now - self.settled_at);
        let length = (self.max - self.accrued).min(self.max / PERIODS);
        let end = now + length.clamp(Duration::from_millis(1), Duration::from_secs(1));
        *self.period.insert(Period { start: now, end, publisher })
    }

    /// Takes the period that began at `start`, unless another publisher has.
    pub(super) fn end(&mut self, start: Instant, now: Instant) -> Option<Period> {
        let period = self.period.take_if(|period| period.start == start)?;
        // A publisher that comes back late was not waiting for the members all that time.
        self.settled_at = now.min(period.end);
        Some(period)
    }

    /// Adds the part of the last period from `starved_since` on. Returns whether the bound is reached.
    pub(super) fn accrue(&mut self, starved_since: Instant) -> bool {
        self.accrued = self.max.min(self.accrued.saturating_add(self.settled_at - starved_since));
        self.accrued == self.max
    }

    /// Those who caused the delay are no longer waited for. The rest get a little room, or the first of them to be a
    /// moment behind another would go the same way.
    pub(super) fn forgive_a_little(&mut self) {
        self.accrued = self.max - self.max / (2 * PERIODS);
    }
}
