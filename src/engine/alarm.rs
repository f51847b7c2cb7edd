//! A connection's clock, and one lazily armed alarm for all its timers.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep};

use crate::protocol::{Clock, Time};

/// A later deadline wakes the task after this long, to be armed again. Tokio's timer has a limited range.
const LONGEST_SLEEP: Duration = Duration::from_secs(365 * 24 * 60 * 60);

pub(super) enum Alarm {
    Running {
        start: Instant,
        sleep: Option<Pin<Box<Sleep>>>,
        armed_for: Time,
    },
    /// It no longer touches the runtime, which may be gone when a connection is dropped.
    Stopped,
}

impl Alarm {
    pub(super) fn new() -> Self {
        Self::Running { start: Instant::now(), sleep: None, armed_for: Time::NEVER }
    }

    /// Ready at `deadline` or before it: a deadline that has moved later is not worth arming again for.
    pub(super) fn poll(&mut self, waker: &Waker, deadline: Time) -> Poll<()> {
        let Self::Running { start, sleep, armed_for } = self else { return Poll::Pending };
        if deadline < *armed_for {
            let at = *start + (deadline - Time::START).min(start.elapsed() + LONGEST_SLEEP);
            sleep.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(at))).as_mut().reset(at);
            *armed_for = deadline;
        }
        let Some(sleep) = sleep.as_mut().filter(|_| *armed_for != Time::NEVER) else { return Poll::Pending };
        ready!(sleep.as_mut().poll(&mut Context::from_waker(waker)));
        *armed_for = Time::NEVER;
        Poll::Ready(())
    }

    pub(super) fn instant(&self) -> Option<Instant> {
        matches!(self, Self::Running { .. }).then(Instant::now)
    }

    /// Whether it has yet to fire, and will do so in time for `deadline`. This reads no clock.
    pub(super) fn covers(&self, deadline: Time) -> bool {
        let Self::Running { sleep, armed_for, .. } = self else { return false };
        *armed_for <= deadline && (*armed_for == Time::NEVER || !sleep.as_ref().is_some_and(|sleep| sleep.is_elapsed()))
    }
}

impl Clock for Alarm {
    fn now(&self) -> Time {
        match self {
            Self::Running { start, .. } => Time::START + start.elapsed(),
            Self::Stopped => Time::START,
        }
    }
}
