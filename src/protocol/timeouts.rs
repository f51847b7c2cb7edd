//! Every deadline of an open connection, and what happens when it passes.

use std::time::Duration;

use bytes::Bytes;

use super::failure::Failure;
use super::state::{Cause, State};
use super::time::Time;
use super::{Mode, Protocol};
use crate::close::{CloseCode, CloseFrame};
use crate::config::Role;
use crate::error::Timeout;

/// Lingering ends when the peer has been quiet for this long.
const LINGER_QUIET: Duration = Duration::from_secs(1);

/// How often the socket's queue is sampled within a timeout that depends on it. It is at least once a second, since
/// a hub's publishers watch it too.
const SAMPLES: u32 = 8;

/// What the driver is doing. Only a peer that we are waiting for can be blamed for the wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Activity {
    /// There is nothing to read.
    Listening,
    /// Input is at hand or is being left unread, so it is the application that sets the pace.
    Behind,
    /// Input is at hand, and nobody wants it.
    Discarding,
    /// It only writes, and knows nothing of the input.
    Writing,
}

impl Protocol {
    /// When [`handle_timeout`](Self::handle_timeout) is due.
    #[inline]
    pub(crate) fn poll_timeout(&self, activity: Activity) -> Time {
        let keepalive = self.keepalive_deadlines(activity).into_iter().fold(Time::NEVER, Time::min);
        let is_untroubled = matches!(self.state, State::Open) && !self.progress.is_blocked();
        if is_untroubled { keepalive } else { keepalive.min(self.other_deadlines(activity)) }
    }

    /// Acts on each deadline that has passed. `unsent` is what the socket holds that the peer has had no room for.
    /// Returns whether that shows progress.
    pub(crate) fn handle_timeout(&mut self, now: Time, activity: Activity, unsent: usize) -> bool {
        let has_moved = self.progress.sample(unsent, now);
        if has_moved {
            self.keepalive.excuse(Time::START, now);
        }
        if let (State::Lingering(_, linger), 1..) = (&mut self.state, unsent) {
            linger.quiet_since = now;
        }
        let [answer, probe, heartbeat] = self.keepalive_deadlines(activity);
        if now >= self.write_deadline() {
            self.abort(Failure::Timeout(Timeout::Write));
        } else if now >= answer {
            self.abort(Failure::Timeout(Timeout::Keepalive));
        } else if now >= self.close_deadline(activity).min(self.quiet_deadline(activity)) {
            self.closing_timed_out();
        } else if now >= probe {
            self.keepalive.probed(now);
            self.ping(now);
        } else if now >= heartbeat {
            self.ping(now);
        }
        has_moved
    }

    fn ping(&mut self, now: Time) {
        self.keepalive.spoke(0, now);
        if matches!(self.state, State::Open) && self.output.open().push_keepalive(&mut self.shared) {
            self.pings.sent(Bytes::new(), now);
        }
    }

    fn closing_timed_out(&mut self) {
        match self.state {
            State::Lingering(..) => self.end_as_decided(),
            // With no Close frame, the peer owes no answer.
            State::CloseSent(_) if self.scheduler().is_none() && self.can_end_without_a_close() => {
                self.end(|_| Cause::Clean(CloseFrame::bare(CloseCode::NO_STATUS)));
            }
            _ => self.abort(Failure::Timeout(Timeout::Closing)),
        }
    }

    /// When to give the peer up, when to ask whether it is there, and when to show that we are.
    #[inline(always)]
    fn keepalive_deadlines(&self, activity: Activity) -> [Time; 3] {
        let (config, keepalive) = (&self.shared.config, &self.keepalive);
        let applies = matches!(self.state, State::Open | State::HalfClosedLocal)
            && self.shared.has_control_frames()
            && self.mode != Mode::Relay;
        let Some(interval) = config.keepalive_interval.filter(|_| applies) else { return [Time::NEVER; 3] };
        let heartbeat = keepalive.heartbeat_deadline(interval);
        match activity {
            Activity::Listening => {
                // Servers expect a sign of life from a client. One that is up to date answers the client's pings.
                let heartbeat = if self.shared.role == Role::Client { heartbeat } else { Time::NEVER };
                [keepalive.answer_deadline(config, &self.progress), keepalive.probe_deadline(interval), heartbeat]
            }
            Activity::Behind | Activity::Discarding => [Time::NEVER, Time::NEVER, heartbeat],
            Activity::Writing => [Time::NEVER; 3],
        }
    }

    #[inline(never)]
    fn other_deadlines(&self, activity: Activity) -> Time {
        let ending = self.close_deadline(activity).min(self.quiet_deadline(activity));
        self.write_deadline().min(ending).min(self.sample_deadline())
    }

    fn write_deadline(&self) -> Time {
        self.progress.stuck_since().zip(self.shared.config.write_timeout).map_or(Time::NEVER, |(at, wait)| at + wait)
    }

    fn close_deadline(&self, activity: Activity) -> Time {
        // What has arrived is still handed over, however long the application takes.
        let is_excused = activity == Activity::Behind && self.state.is_reading();
        let timer = self.state.close_timer().filter(|timer| !is_excused || timer.is_flooded());
        timer.map_or(Time::NEVER, |timer| timer.deadline(self.shared.config.close_timeout, &self.progress))
    }

    fn quiet_deadline(&self, activity: Activity) -> Time {
        match &self.state {
            State::Lingering(_, linger) if activity == Activity::Listening => linger.quiet_since + LINGER_QUIET,
            _ => Time::NEVER,
        }
    }

    fn sample_deadline(&self) -> Time {
        let config = &self.shared.config;
        let waits = [
            self.progress.stuck_since().zip(config.write_timeout),
            self.state.close_timer().map(|timer| (timer.since(), config.close_timeout)),
        ];
        let next = |(since, timeout): (Time, Duration)| {
            since.max(self.progress.sampled_at())
                + (timeout / SAMPLES).clamp(Duration::from_millis(1), Duration::from_secs(1))
        };
        waits.into_iter().flatten().map(next).min().unwrap_or(Time::NEVER)
    }
}
