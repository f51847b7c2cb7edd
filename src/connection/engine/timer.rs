//! One lazily armed timer for all of a connection's deadlines.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep};

use crate::protocol::{Clock, Time};

/// A later deadline wakes the task after this long, to be armed again. Tokio's timer has a limited range.
const LONGEST_SLEEP: Duration = Duration::from_secs(365 * 24 * 60 * 60);

pub(super) struct Timer {
    start: Instant,
    sleep: Option<Pin<Box<Sleep>>>,
    armed_for: Time,
}

impl Timer {
    pub(super) fn new() -> Self {
        Self { start: Instant::now(), sleep: None, armed_for: Time::NEVER }
    }

    /// Ready at `deadline` or before it: a deadline that has moved later is not worth re-arming for.
    pub(super) fn poll(&mut self, waker: &Waker, deadline: Time) -> Poll<Time> {
        if deadline == Time::NEVER {
            // A timer that is left running may hold an older waker, and must not count as covering anything.
            self.armed_for = Time::NEVER;
            return Poll::Pending;
        }
        let sleep = match &mut self.sleep {
            Some(sleep) if self.armed_for <= deadline => sleep,
            _ => self.arm(deadline),
        };
        ready!(sleep.as_mut().poll(&mut Context::from_waker(waker)));
        self.armed_for = Time::NEVER;
        Poll::Ready(self.now())
    }

    /// Whether the timer is still running, and will fire in time for `deadline`.
    #[inline]
    pub(super) fn covers(&self, deadline: Time) -> bool {
        deadline == Time::NEVER
            || (self.armed_for <= deadline && self.sleep.as_ref().is_some_and(|sleep| !sleep.is_elapsed()))
    }

    pub(super) fn stop(&mut self) {
        self.sleep = None;
    }

    #[cold]
    fn arm(&mut self, deadline: Time) -> &mut Pin<Box<Sleep>> {
        let at = self.start + (deadline.min(self.now() + LONGEST_SLEEP) - Time::START);
        self.armed_for = deadline;
        let sleep = self.sleep.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(at)));
        sleep.as_mut().reset(at);
        sleep
    }
}

impl Clock for Timer {
    fn now(&self) -> Time {
        Time::START + self.start.elapsed()
    }
}
