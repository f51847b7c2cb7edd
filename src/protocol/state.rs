//! The state machine's ways to end (RFC 6455 section 7).

use std::io;
use std::time::Duration;

use super::sender::Sender;
use super::{Clock, Failure, Phase, Protocol, Time};
use crate::close::{CloseCode, CloseFrame};
use crate::config::Role;
use crate::error::{Error, Timeout};

/// Lingering ends when the peer has been quiet for this long.
const LINGER_QUIET: Duration = Duration::from_secs(1);

/// Lingering ends when the peer has sent this much more.
const LINGER_BYTES: usize = 256 << 20;

/// What a connection needs only once it has begun to end.
pub(super) struct Ending {
    pub(super) deadline: Time,
    pub(super) quiet_until: Time,
    peer: Option<CloseFrame>,
    /// Why the end is not clean.
    failure: Option<Failure>,
    /// Why nothing more can be written. The peer's Close may still arrive and make the end clean.
    write_failure: Option<Failure>,
    /// Whether the peer may still be sending.
    lingers: bool,
    discarded: usize,
    shut_down: bool,
    reported: bool,
}

impl Protocol {
    /// From now on a Close with code 1000 ends only its own direction, and waiting for the other has no deadline
    /// but keepalive's.
    pub(crate) fn allow_half_close(&mut self) {
        self.half_closes = true;
    }

    /// Queues our Close behind everything else, unless one has been queued.
    pub(crate) fn start_close(&mut self, frame: &CloseFrame, clock: &impl Clock) {
        if !self.is_sending() {
            return;
        }
        tracing::debug!(code = %frame.code(), "closing");
        self.queue_close(Some(frame));
        self.unflushed = true;
        self.phase = if self.phase == Phase::Open { Phase::Closing } else { Phase::Finishing };
        if self.phase == Phase::Finishing || !self.is_half_close(frame) {
            self.start_deadline(clock);
        } else {
            self.ending();
        }
    }

    /// `more` says that bytes followed the Close.
    pub(super) fn peer_closed(&mut self, frame: CloseFrame, more: bool, clock: &impl Clock) {
        tracing::debug!(code = %frame.code(), "the peer closed");
        if self.phase == Phase::Open && self.is_half_close(&frame) {
            (self.phase, self.receiver) = (Phase::PeerClosed, None);
        } else {
            self.finish(Some(&frame), clock);
        }
        // The server ends the transport first, so that it, not the client, holds the TIME_WAIT state.
        self.ending().lingers = more || (self.shared.role == Role::Client && self.shared.is_rfc6455());
        self.ending().peer = Some(frame);
    }

    /// Fails the connection in order: what is queued still leaves, and then the Close that names the fault.
    pub(crate) fn fail(&mut self, failure: Failure, clock: &impl Clock) {
        if self.is_reading() || self.is_sending() {
            self.finish(failure.close_frame().as_ref(), clock);
            self.ending().lingers = !matches!(failure, Failure::Lost);
            self.record(failure);
        }
    }

    /// Ends the connection at once.
    pub(crate) fn abort(&mut self, failure: Failure) {
        if self.phase != Phase::Ended {
            self.record(failure);
            self.end();
        }
    }

    pub(crate) fn read_ended(&mut self, clock: &impl Clock) {
        if self.shared.is_rfc6455() || self.receiver.is_some() {
            self.fail(Failure::Lost, clock);
        } else {
            // Ending the transport between frames is all the closing that hixie has.
            self.peer_closed(CloseFrame::bare(CloseCode::NO_STATUS), false, clock);
        }
    }

    /// Reading goes on, because the peer's last messages and its Close may have arrived before it hung up.
    pub(crate) fn write_failed(&mut self, error: io::Error, clock: &impl Clock) {
        (self.sender, self.urgent) = (None, false);
        self.liveness.wrote(0, clock);
        self.start_deadline(clock);
        self.ending().write_failure.get_or_insert(Failure::Io(error));
        if self.is_reading() { self.phase = Phase::Closing } else { self.end() }
    }

    /// Whether the transport's writing side is to be shut down once the output is flushed.
    #[inline]
    pub(crate) fn wants_shutdown(&self) -> bool {
        self.ending.as_ref().is_some_and(|ending| match self.phase {
            _ if ending.shut_down => false,
            Phase::Finishing => !self.awaits_servers_shutdown(ending),
            Phase::Closing => !self.shared.is_rfc6455(),
            _ => false,
        })
    }

    pub(crate) fn did_shutdown(&mut self) {
        self.ending().shut_down = true;
    }

    /// Whether the transport has yet to be shut down at all.
    pub(crate) fn owes_shutdown(&self) -> bool {
        self.ending.as_ref().is_some_and(|ending| !ending.shut_down)
    }

    pub(super) fn finished_writing(&mut self, clock: &impl Clock) {
        if self.ending().lingers {
            self.phase = Phase::Lingering;
            self.ending().quiet_until = clock.now() + LINGER_QUIET;
        } else {
            self.end();
        }
    }

    pub(crate) fn discards_input(&self) -> bool {
        self.ending.as_ref().is_some_and(|ending| ending.lingers)
    }

    /// Notes input that was thrown away; none means that the transport has ended.
    pub(crate) fn discarded(&mut self, bytes: usize, clock: &impl Clock) {
        let ending = self.ending();
        ending.quiet_until = clock.now() + LINGER_QUIET;
        ending.discarded += bytes;
        ending.lingers = bytes > 0 && ending.discarded <= LINGER_BYTES;
        if !ending.lingers && self.phase == Phase::Lingering {
            self.end();
        }
    }

    pub(super) fn closing_timed_out(&mut self) {
        let written = self.sender.is_none();
        match self.phase {
            Phase::Lingering => self.end(),
            Phase::Closing if written && !self.shared.is_rfc6455() && self.receiver.is_none() => {
                self.ending().peer = Some(CloseFrame::bare(CloseCode::NO_STATUS));
                self.end();
            }
            _ => self.abort(Failure::Timeout(Timeout::Closing)),
        }
    }

    pub(crate) fn end(&mut self) {
        (self.phase, self.receiver, self.sender, self.urgent) = (Phase::Ended, None, None, false);
        self.liveness = super::Liveness::new();
        #[cfg(feature = "deflate")]
        if let Some(context) = &mut self.shared.deflate {
            context.sent.clear();
            context.received.clear();
        }
        let ending = self.ending();
        ending.deadline = Time::NEVER;
        ending.peer.get_or_insert(CloseFrame::bare(CloseCode::ABNORMAL));
    }

    pub(crate) fn close_frame(&self) -> Option<&CloseFrame> {
        self.ending.as_ref()?.peer.as_ref()
    }

    /// How the connection ended.
    pub(crate) fn outcome(&mut self) -> Result<(), Error> {
        let ending = self.ending();
        ending.reported = true;
        ending.failure.as_mut().map_or(Ok(()), |failure| Err(failure.report()))
    }

    /// The error that ends the stream of messages, once.
    pub(crate) fn take_error(&mut self) -> Option<Error> {
        if self.ending().reported { None } else { self.outcome().err() }
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.ending.as_ref().is_some_and(|ending| ending.failure.is_some())
    }

    /// Why nothing more can be sent.
    #[cold]
    pub(crate) fn refusal(&self) -> Error {
        let failure = self.ending.as_ref().and_then(|ending| ending.failure.as_ref().or(ending.write_failure.as_ref()));
        failure.map_or(Error::Closed, Failure::to_error)
    }

    fn finish(&mut self, close: Option<&CloseFrame>, clock: &impl Clock) {
        if self.ending().write_failure.is_some() {
            return self.end();
        }
        let close = close.filter(|_| self.is_sending());
        self.queue_close(close);
        (self.phase, self.receiver) = (Phase::Finishing, None);
        self.start_deadline(clock);
    }

    /// Even with no frame to send, holding a sender makes the connection flush and shut down.
    fn queue_close(&mut self, frame: Option<&CloseFrame>) {
        let sender = self.sender.get_or_insert_with(Sender::borrow);
        if let Some(frame) = frame.filter(|_| self.shared.is_rfc6455()) {
            sender.push_close(frame.to_payload());
        }
        self.urgent = true;
    }

    /// Keeps the first failure. A failed write is the cause of whatever went wrong after it.
    fn record(&mut self, failure: Failure) {
        let ending = self.ending();
        if ending.failure.is_none() {
            let failure = ending.write_failure.take().unwrap_or(failure);
            tracing::debug!(error = %failure.to_error(), "the connection failed");
            ending.failure = Some(failure);
        }
    }

    fn is_half_close(&self, frame: &CloseFrame) -> bool {
        self.half_closes && matches!(frame.code(), CloseCode::NORMAL | CloseCode::NO_STATUS)
    }

    fn awaits_servers_shutdown(&self, ending: &Ending) -> bool {
        self.shared.role == Role::Client && ending.lingers && ending.failure.is_none()
    }

    fn start_deadline(&mut self, clock: &impl Clock) {
        let deadline = clock.now() + self.shared.config.close_timeout;
        let ending = self.ending();
        ending.deadline = ending.deadline.min(deadline);
    }

    fn ending(&mut self) -> &mut Ending {
        self.ending.get_or_insert_with(|| {
            Box::new(Ending {
                deadline: Time::NEVER,
                quiet_until: Time::NEVER,
                peer: None,
                failure: None,
                write_failure: None,
                lingers: false,
                discarded: 0,
                shut_down: false,
                reported: false,
            })
        })
    }
}
