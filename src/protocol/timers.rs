//! Every timer of a connection: when it expires, and what happens then.

use std::time::Duration;

use bytes::Bytes;

use super::state::{Cause, State};
use super::time::Time;
use super::{Mode, Protocol, Want};
use crate::close::{CloseCode, CloseFrame};
use crate::config::Role;
use crate::error::{Error, Timeout};

#[derive(Clone, Copy)]
enum Timer {
    /// When to fail a blocked write that has made no progress.
    Write,
    /// When to give up a peer that has not answered a ping.
    Pong,
    /// When to give up a closing handshake that has made no progress.
    Close,
    /// When to ask a silent peer whether it is there.
    Probe,
    /// When to show the peer that we are here.
    Heartbeat,
    /// When to look at the socket's queue for progress.
    Sample,
}

/// How things stand with the input. Only a peer that we are waiting for can be blamed for the wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reading {
    /// There is nothing to read.
    Waiting,
    /// Input is at hand or is being left unread, so the application sets the pace.
    AtHand,
    /// Input is at hand, and the application wants only its end.
    Discarding,
    /// The caller only writes.
    NotAsked,
}

impl Reading {
    /// How things stand while input is at hand.
    pub(crate) fn with_input(want: Want) -> Self {
        if want == Want::Nothing { Self::Discarding } else { Self::AtHand }
    }
}

impl Protocol {
    /// When [`handle_timeout`](Self::handle_timeout) is due.
    #[inline(always)]
    pub(crate) fn poll_timeout(&self, reading: Reading) -> Time {
        let expiry = |timer| self.expiry(timer, reading);
        let keepalive =
            expiry(Timer::Pong).max(self.grace_until).min(expiry(Timer::Probe)).min(expiry(Timer::Heartbeat));
        if self.close_timer.is_none() && !self.progress.is_blocked() {
            return keepalive;
        }
        keepalive.min(expiry(Timer::Write).min(expiry(Timer::Close)).max(self.grace_until)).min(expiry(Timer::Sample))
    }

    /// Acts on each timer that has expired. `unsent` is what the socket holds that the peer has had no room for.
    /// Returns whether that shows progress.
    pub(crate) fn handle_timeout(&mut self, now: Time, reading: Reading, unsent: usize) -> bool {
        let has_moved = self.progress.sample(unsent, now);
        if has_moved {
            self.keepalive.postpone_answer(Time::START, now);
        }
        if self.has_run_out(Timer::Write, reading, now) {
            self.abort(Error::Timeout(Timeout::Write));
        } else if self.has_run_out(Timer::Pong, reading, now) {
            self.abort(Error::Timeout(Timeout::Keepalive));
        } else if self.has_run_out(Timer::Close, reading, now) {
            self.closing_timed_out();
        } else if now >= self.expiry(Timer::Probe, reading) {
            self.keepalive.probed(now);
            self.ping(now);
        } else if now >= self.expiry(Timer::Heartbeat, reading) {
            self.ping(now);
        }
        has_moved
    }

    /// Whether a timer that fails the connection has expired. Time in which we did not run is not the peer's fault,
    /// and its answer may be waiting unseen. So an expiry that is noticed late is put off once, by that long.
    fn has_run_out(&mut self, timer: Timer, reading: Reading, now: Time) -> bool {
        let expiry = self.expiry(timer, reading);
        if self.grace_until <= expiry && expiry < now {
            self.grace_until = now + (now - expiry).min(self.framing.config.close_timeout);
        }
        now >= expiry.max(self.grace_until)
    }

    #[inline(always)]
    fn expiry(&self, timer: Timer, reading: Reading) -> Time {
        let (config, keepalive, progress) = (&*self.framing.config, &self.keepalive, &self.progress);
        let interval = config.keepalive_interval.filter(|_| self.can_ping());
        let write = || progress.blocked_since.zip(config.write_timeout);
        let expiry = match (timer, reading) {
            (Timer::Write, _) => write().map(|(start, timeout)| progress.last_since(start) + timeout),
            (Timer::Pong, Reading::Waiting) => interval.map(|_| keepalive.answer_deadline(config, progress)),
            (Timer::Probe, Reading::Waiting) => interval.map(|interval| keepalive.silent_since + interval),
            (Timer::Pong | Timer::Probe, _) | (Timer::Heartbeat, Reading::NotAsked) => None,
            // A server that has read everything needs no heartbeat, since it answers the client's pings.
            (Timer::Heartbeat, Reading::Waiting) if self.framing.role == Role::Server => None,
            (Timer::Heartbeat, _) => interval.map(|interval| keepalive.spoke_at + interval),
            (Timer::Close, _) => {
                // What has arrived is still handed over, however long the application takes.
                let is_our_delay = reading == Reading::AtHand && self.state.is_reading();
                let timer = self.close_timer.as_ref().filter(|timer| !is_our_delay || timer.is_flooded());
                timer.map(|timer| timer.deadline(config.close_timeout, progress))
            }
            (Timer::Sample, _) => {
                let write = progress.blocked_since.map(|start| (start, config.write_timeout.unwrap_or(Duration::MAX)));
                let close = self.close_timer.as_ref().map(|timer| (timer.started_at, config.close_timeout));
                let waits = write.into_iter().chain(close);
                waits.map(|(start, timeout)| progress.next_sample(start, timeout)).min()
            }
        };
        expiry.unwrap_or(Time::NEVER)
    }

    /// No ping can follow our Close, so from then on keepalive has no say.
    fn can_ping(&self) -> bool {
        self.state.is_sending() && self.framing.has_control_frames() && self.mode != Mode::Relay
    }

    fn ping(&mut self, now: Time) {
        self.keepalive.spoke_at = now;
        if self.output.open().push_keepalive(&mut self.framing) {
            self.pings.sent(Bytes::new(), now);
        }
    }

    fn closing_timed_out(&mut self) {
        // With no Close frame, the peer owes no answer.
        if matches!(self.state, State::CloseSent) && self.scheduler().is_none() && self.can_end_without_a_close() {
            self.end(Some(Cause::Clean(CloseFrame::bare(CloseCode::NO_STATUS))));
        } else {
            self.abort(Error::Timeout(Timeout::Closing));
        }
    }
}
