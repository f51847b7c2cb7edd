//! The timers of a feed's open connection: when a heartbeat is due, and when the server has been silent for too long.
//!
//! Time in which this side was not running is not held against the server. A browser may run a hidden tab's timers
//! once a minute, and a server cannot answer a heartbeat that has not left.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use crate::Message;
use crate::runtime::{Instant, Sleep, sleep};

/// If the idle deadline is noticed more than this late, the process was not running. The deadline is then extended once
/// by this much, to read what arrived meanwhile.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Timers {
    pub(super) heartbeat: Option<(Duration, Message)>,
    pub(super) idle_timeout: Option<Duration>,
    next_beat: Option<Alarm>,
    is_beat_due: bool,
    silence: Option<Silence>,
}

/// A wait for a message.
struct Silence {
    deadline: Alarm,
    /// By how much the heartbeats of this wait were late. The deadline is extended by as much.
    beat_delay: Duration,
    has_had_grace: bool,
}

struct Alarm {
    set_at: Instant,
    wait: Duration,
    sleep: Pin<Box<Sleep>>,
}

impl Timers {
    /// Starts the timers for a new connection.
    pub(super) fn restart(&mut self) {
        self.next_beat = self.heartbeat.as_ref().map(|(interval, _)| Alarm::new(*interval));
        (self.is_beat_due, self.silence) = (false, None);
    }

    /// Gives the heartbeat from when it is due until [`beat_sent`](Self::beat_sent). Missed beats are not made up.
    pub(super) fn poll_beat(&mut self, cx: &mut Context<'_>) -> Poll<Message> {
        let Some((interval, message)) = &self.heartbeat else { return Poll::Pending };
        let alarm = self.next_beat.get_or_insert_with(|| Alarm::new(*interval));
        // Late timers may fire in any order, so the clock is read too: a late beat must leave before the idle timeout.
        if alarm.poll(cx).is_ready() || !alarm.lateness().is_zero() {
            if let Some(silence) = &mut self.silence {
                silence.beat_delay += alarm.lateness();
            }
            self.is_beat_due = true;
            *alarm = Alarm::new(*interval);
            if alarm.poll(cx).is_ready() {
                cx.waker().wake_by_ref();
            }
        }
        if self.is_beat_due { Poll::Ready(message.clone()) } else { Poll::Pending }
    }

    pub(super) fn beat_sent(&mut self) {
        self.is_beat_due = false;
    }

    pub(super) fn message_arrived(&mut self) {
        self.silence = None;
    }

    /// Ready when `idle_timeout` has passed. Poll it only after a read that gave nothing: the first such call since
    /// the last message starts the clock.
    pub(super) fn poll_idle(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(timeout) = self.idle_timeout else { return Poll::Pending };
        let begin = || Silence { deadline: Alarm::new(timeout), beat_delay: Duration::ZERO, has_had_grace: false };
        let silence = self.silence.get_or_insert_with(begin);
        loop {
            ready!(silence.deadline.poll(cx));
            let lateness = silence.deadline.lateness();
            let mut extension = std::mem::take(&mut silence.beat_delay).saturating_sub(lateness);
            if lateness > GRACE && !std::mem::replace(&mut silence.has_had_grace, true) {
                extension = extension.max(GRACE);
            }
            if extension.is_zero() {
                return Poll::Ready(());
            }
            silence.deadline = Alarm::new(extension);
        }
    }
}

impl Alarm {
    fn new(wait: Duration) -> Self {
        Self { set_at: Instant::now(), wait, sleep: Box::pin(sleep(wait)) }
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.sleep.as_mut().poll(cx)
    }

    fn lateness(&self) -> Duration {
        self.set_at.elapsed().saturating_sub(self.wait)
    }
}
