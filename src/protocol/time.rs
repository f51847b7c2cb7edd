//! Time as the state machine sees it.

use std::num::NonZeroU64;
use std::ops::{Add, Sub};
use std::time::Duration;

/// Microseconds since the connection opened, counted from one so that an `Option` of it is no larger. It is half the
/// size of an `Instant`, and saturates instead of panicking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(NonZeroU64);

impl Time {
    pub(crate) const START: Self = Self(NonZeroU64::MIN);
    pub(crate) const NEVER: Self = Self(NonZeroU64::MAX);
}

impl Default for Time {
    fn default() -> Self {
        Self::START
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        let micros = duration.as_secs().saturating_mul(1_000_000).saturating_add(duration.subsec_micros().into());
        Self(self.0.saturating_add(micros))
    }
}

impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.get().saturating_sub(earlier.0.get()))
    }
}

/// The time is passed as a clock, not a value, so that it is read only when it matters.
pub(crate) trait Clock {
    fn now(&self) -> Time;
}
