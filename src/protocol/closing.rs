//! The ways in which a connection ends (RFC 6455 section 7).

use std::io;

use super::close_timer::CloseTimer;
use super::encoder::{Job, Outgoing};
use super::failure::Failure;
use super::progress::saturated;
use super::state::{Cause, Ending, Linger, State};
use super::time::Clock;
use super::{Mode, Output, Protocol};
use crate::close::{CloseCode, CloseFrame};
use crate::config::Role;
use crate::error::Error;
use crate::frame::OpCode;

/// Lingering ends when the peer has sent this much more.
const LINGER_BYTES: u32 = 256 << 20;

/// The most output that an evicted connection still writes.
const KEPT_FOR_A_CLOSE: usize = 16 << 10;

impl Protocol {
    /// Queues our Close behind everything else, unless one has been queued. Either way the application waits for it.
    pub(crate) fn close(&mut self, frame: &CloseFrame, clock: &impl Clock) {
        match &self.state {
            State::Open => {
                tracing::debug!(code = %frame.code(), "closing");
                self.queue_end(Some(frame), !self.shared.has_control_frames());
                let next = if self.is_half_close(frame) {
                    State::HalfClosedLocal
                } else {
                    State::CloseSent(Box::new(CloseTimer::new(clock.now())))
                };
                self.transition(|_| next);
            }
            State::HalfClosedRemote(peer) => {
                let (peer, lingers) = (peer.clone(), self.awaits_servers_end());
                self.flush_and_end(Some(frame), lingers, |_| Cause::Clean(peer), clock);
            }
            State::WriteFailed(..) => self.output = Output::Lost,
            _ => {}
        }
        if let Output::Queued(scheduler) = &mut self.output {
            scheduler.claim();
        }
    }

    /// Fails the connection in order: what is queued still leaves, and then the Close that names the fault.
    pub(crate) fn fail(&mut self, failure: Failure, clock: &impl Clock) {
        if self.state.is_reading() || self.state.is_sending() {
            let (close, lingers) = (failure.close_frame(), !matches!(failure, Failure::Lost));
            self.flush_and_end(close.as_ref(), lingers, |state| state.into_cause(failure), clock);
        }
    }

    /// Frees the connection's memory now. The peer gets a Close unless that would have to wait behind much output.
    pub(crate) fn evict(&mut self, clock: &impl Clock) {
        self.fail(Failure::OverBudget, clock);
        if self.memory() > KEPT_FOR_A_CLOSE {
            self.abort(Failure::OverBudget);
        }
    }

    /// A half-sent message can be neither finished nor taken back, so the connection must fail.
    #[inline]
    pub(crate) fn abandon_message(&mut self, clock: &impl Clock) {
        if std::mem::take(&mut self.is_streaming) && self.state.is_sending() {
            self.fail(Failure::Abandoned, clock);
        }
    }

    /// How the connection ended. The first caller gets the transport's own error, and later ones a copy.
    pub(crate) fn poll_outcome(&mut self) -> Result<(), Error> {
        match &mut self.state {
            State::Closed(cause) => match &mut **cause {
                Cause::Clean(_) => Ok(()),
                Cause::Failed(failure, _) => Err(failure.report()),
            },
            _ => Ok(()),
        }
    }

    /// `rest` is the input behind the Close, if the transport has not ended.
    pub(super) fn peer_closed(&mut self, frame: CloseFrame, rest: Option<&[u8]>, clock: &impl Clock) {
        tracing::debug!(code = %frame.code(), "the peer closed");
        if matches!(self.state, State::Open)
            && (self.is_half_close(&frame) || matches!(self.mode, Mode::Queued | Mode::Relay))
        {
            return self.transition(|_| State::HalfClosedRemote(frame));
        }
        let lingers = rest.is_some_and(|rest| !rest.is_empty() || self.awaits_servers_end());
        self.flush_and_end(Some(&frame.clone()), lingers, |_| Cause::Clean(frame), clock);
    }

    /// Ends the connection at once.
    pub(super) fn abort(&mut self, failure: Failure) {
        self.end(|state| state.into_cause(failure));
    }

    pub(super) fn write_failed(&mut self, error: io::Error, clock: &impl Clock) {
        self.drop_output();
        if self.state.is_reading() {
            let timer = Box::new(CloseTimer::new(clock.now()));
            self.transition(|_| State::WriteFailed(error, timer));
        } else if matches!(self.state, State::Flushing(..)) {
            // The peer need not wait for the answer to its Close. What the application loses, a flush reports.
            self.end_as_decided();
        } else {
            self.abort(Failure::Io(error));
        }
    }

    pub(super) fn finish_flushing(&mut self, clock: &impl Clock) {
        let State::Flushing(_, Some(linger)) = self.state else { return self.end_as_decided() };
        self.transition(|state| match state {
            State::Flushing(ending, _) => State::Lingering(ending, Linger { quiet_since: clock.now(), ..linger }),
            other => other,
        });
    }

    /// Notes input that was thrown away; none means that the transport has ended.
    pub(super) fn discarded(&mut self, bytes: usize, clock: &impl Clock) {
        self.shared.work.copied(bytes);
        let after = |linger: Linger| {
            let discarded = linger.discarded.saturating_add(saturated(bytes));
            (bytes > 0 && discarded <= LINGER_BYTES).then(|| Linger { quiet_since: clock.now(), discarded })
        };
        match &mut self.state {
            State::Flushing(_, linger) => *linger = linger.and_then(after),
            State::Lingering(_, linger) => match after(*linger) {
                Some(next) => *linger = next,
                None => self.end_as_decided(),
            },
            _ => {}
        }
    }

    /// Ends a connection that is flushing or lingering, with the cause that it has.
    pub(super) fn end_as_decided(&mut self) {
        self.end(|state| match state {
            State::Flushing(ending, _) | State::Lingering(ending, _) => ending.cause,
            other => other.into_cause(Failure::Lost),
        });
    }

    pub(super) fn end(&mut self, cause: impl FnOnce(State) -> Cause) {
        self.drop_output();
        self.shared.release();
        self.transition(|state| State::Closed(Box::new(cause(state))));
        if let Some(failure) = self.state.failure() {
            tracing::debug!(error = %failure.to_error(), "the connection failed");
        }
    }

    /// Stops decoding, and writes what is queued and `close` unless we have closed already.
    fn flush_and_end(
        &mut self,
        close: Option<&CloseFrame>,
        lingers: bool,
        cause: impl FnOnce(State) -> Cause,
        clock: &impl Clock,
    ) {
        if matches!(self.state, State::WriteFailed(..)) {
            return self.end(cause);
        }
        self.queue_end(close.filter(|_| self.state.is_sending()), false);
        let (timer, linger) = (CloseTimer::new(clock.now()), Linger { quiet_since: clock.now(), discarded: 0 });
        self.transition(|state| {
            State::Flushing(Box::new(Ending { cause: cause(state), timer }), lingers.then_some(linger))
        });
        let leaves_it_to_the_server = lingers && self.awaits_servers_end() && self.state.failure().is_none();
        self.queue_end(None, !leaves_it_to_the_server);
    }

    fn queue_end(&mut self, close: Option<&CloseFrame>, shutdown: bool) {
        // A format without a Close frame refuses the job, and has only the shutdown.
        let job =
            |frame: &CloseFrame| Job::new(Outgoing::Control(OpCode::Close, frame.to_payload().into()), &self.shared);
        let close = close.and_then(|frame| job(frame).ok());
        self.output.open().push_end(close, shutdown, &mut self.shared);
    }

    fn drop_output(&mut self) {
        if let Output::Queued(scheduler) = &self.output {
            self.output = if scheduler.application_bytes() > 0 { Output::Lost } else { Output::Idle };
        }
        self.progress.cancel();
    }

    fn is_half_close(&self, frame: &CloseFrame) -> bool {
        self.mode == Mode::ByteStream && matches!(frame.code(), CloseCode::NORMAL | CloseCode::NO_STATUS)
    }

    /// The server ends the transport first, so that it, not the client, holds the TIME_WAIT state.
    fn awaits_servers_end(&self) -> bool {
        self.shared.role == Role::Client && self.shared.has_control_frames()
    }
}
