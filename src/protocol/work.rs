//! Processor time that a connection has used and not yet paid for from its task's cooperative budget.
//!
//! A unit of that budget stands for about 10 µs, so a task yields every millisecond or so, however large or many
//! its messages are.

/// Costs are in these fractions of a unit.
const UNIT: usize = 64;

/// Paying is put off until this much is owed, so that it costs each small message next to nothing.
const DUE: usize = 32 * UNIT;

/// A task's whole budget. Encoding that can wait does so once this much is owed.
const HEAVY: usize = 128 * UNIT;

#[derive(Default)]
pub(crate) struct Work(u16);

impl Work {
    pub(crate) fn is_due(&self) -> bool {
        usize::from(self.0) >= DUE
    }

    pub(super) fn is_heavy(&self) -> bool {
        usize::from(self.0) >= HEAVY
    }

    /// Calls `pay` for each whole unit that is owed, until it declines.
    pub(crate) fn pay(&mut self, mut pay: impl FnMut() -> bool) {
        while let Some(rest) = self.0.checked_sub(UNIT as u16).filter(|_| pay()) {
            self.0 = rest;
        }
    }

    /// This also covers what the application does with a message, so that a burst yields before it fills a hub.
    pub(super) fn received_frame(&mut self) {
        self.add(12);
    }

    pub(super) fn sent_frame(&mut self) {
        self.add(4);
    }

    /// A read or a write of the transport.
    pub(crate) fn transferred(&mut self) {
        self.add(UNIT);
    }

    pub(super) fn copied(&mut self, bytes: usize) {
        self.add(bytes >> 9);
    }

    #[cfg(feature = "deflate")]
    pub(super) fn compressed(&mut self, bytes: usize) {
        self.add(UNIT + (bytes >> 4));
    }

    #[cfg(feature = "deflate")]
    pub(super) fn inflated(&mut self, bytes: usize) {
        self.add(UNIT + (bytes >> 6));
    }

    fn add(&mut self, cost: usize) {
        self.0 = self.0.saturating_add(cost.try_into().unwrap_or(u16::MAX));
    }
}
