//! The ways in which a connection ends (RFC 6455 section 7).

use std::io;

use super::close_timer::{CloseTimer, QUIET};
use super::encoder::{Job, Outgoing};
use super::state::{Cause, PeerStream, State};
use super::time::{Clock, Time};
use super::{Mode, Output, Protocol};
use crate::close::{CloseCode, CloseFrame};
use crate::error::{Error, Misuse};
use crate::frame::OpCode;

/// The most output that an evicted connection still writes.
const KEPT_FOR_A_CLOSE: usize = 16 << 10;

impl Protocol {
    /// Queues our Close behind everything else, unless one has been queued. In both cases the application now waits for it to be written.
    pub(crate) fn close(&mut self, frame: &CloseFrame, clock: &impl Clock) {
        match &self.state {
            State::Open => {
                tracing::debug!(code = %frame.code(), "closing");
                self.queue_end(Some(frame));
                if self.is_half_close(frame) {
                    self.transition(|_| State::HalfClosedLocal);
                } else {
                    self.await_answer(clock);
                }
            }
            State::HalfClosedRemote(_) => self.flush_and_end(Some(frame), None, clock),
            State::WriteFailed(_) => self.output = Output::Lost,
            _ => {}
        }
        if let Output::Queued(scheduler) = &mut self.output {
            scheduler.round.is_close_awaited = true;
        }
    }

    /// Lets the end of the input take effect: the peer's Close is echoed, and a fault is named.
    pub(crate) fn answer(&mut self, clock: &impl Clock) {
        let State::HalfClosedRemote(cause) = &self.state else { return };
        let close = match &**cause {
            Cause::Clean(frame) | Cause::Failed(Error::TruncatedMessage, frame) => Some(frame.clone()),
            Cause::Failed(failure, _) => close_frame_for(failure),
        };
        self.flush_and_end(close.as_ref(), None, clock);
    }

    /// Fails the connection in order: what is queued still leaves, and then the Close that names the fault.
    pub(crate) fn fail(&mut self, failure: Error, clock: &impl Clock) {
        if self.state.is_reading() || self.state.is_sending() {
            self.flush_and_end(close_frame_for(&failure).as_ref(), Some(Cause::failed(failure)), clock);
        }
    }

    /// Frees the connection's memory now. The peer gets a Close unless that would have to wait behind much output.
    pub(crate) fn evict(&mut self, clock: &impl Clock) {
        self.fail(Error::OverBudget, clock);
        if self.memory() > KEPT_FOR_A_CLOSE {
            self.abort(Error::OverBudget);
        }
    }

    /// A half-sent message can be neither finished nor taken back, so the connection must fail.
    pub(crate) fn abandon_message(&mut self, clock: &impl Clock) {
        if std::mem::take(&mut self.is_streaming) && self.state.is_sending() {
            self.fail(Misuse::AbandonedMessage.into(), clock);
        }
    }

    /// Ends the connection at once, because nobody will drive it any further.
    pub(crate) fn abandon(&mut self) {
        if !self.state.is_closed() {
            self.end(Some(Cause::failed(Error::ConnectionLost)));
        }
    }

    /// How the connection ended. The first caller gets the transport's own error, and later ones a copy.
    pub(crate) fn poll_outcome(&mut self) -> Result<(), Error> {
        let State::Closed(cause) = &mut self.state else { return Ok(()) };
        let Cause::Failed(failure, _) = &mut **cause else { return Ok(()) };
        Err(std::mem::replace(failure, failure.duplicate()))
    }

    /// When a closing peer that has not replied will have made no progress for [`QUIET`].
    pub(crate) fn quiet_deadline(&self) -> Option<Time> {
        self.close_timer.as_ref().map(|timer| self.progress.last_since(timer.started_at) + QUIET)
    }

    /// The application is still taking the messages that lie before the peer's answer, so the wait is its own doing.
    pub(crate) fn postpone_close(&mut self, clock: &impl Clock) {
        self.close_timer
            .iter_mut()
            .filter(|timer| !timer.is_flooded())
            .for_each(|timer| timer.started_at = clock.now());
    }

    /// Ends both directions, whatever the mode, because the server is shutting down.
    pub(crate) fn go_away(&mut self, code: CloseCode, clock: &impl Clock) {
        if self.mode == Mode::HalfClose {
            self.mode = Mode::Messages;
        }
        if matches!(self.state, State::HalfClosedLocal) {
            self.await_answer(clock);
        } else if self.state.is_sending() {
            self.close(&CloseFrame::explaining(code, "shutting down"), clock);
        }
    }

    pub(super) fn end_input(&mut self, cause: Cause, clock: &impl Clock) {
        if matches!(self.state, State::Open) {
            self.transition(|_| State::HalfClosedRemote(Box::new(cause)));
        } else {
            self.flush_and_end(None, Some(cause), clock);
        }
    }

    /// Whether an input that ended for `cause` is answered only when the application closes.
    pub(super) fn is_answered_by_application(&self, cause: &Cause) -> bool {
        matches!(cause, Cause::Clean(frame) if self.mode == Mode::Relay || self.is_half_close(frame))
    }

    /// Ends the connection at once, and gives the peer up.
    pub(super) fn abort(&mut self, failure: Error) {
        self.peer_stream = PeerStream::Ended;
        self.end(Some(Cause::failed(failure)));
    }

    pub(crate) fn handle_write_error(&mut self, error: io::Error, clock: &impl Clock) {
        self.drop_output();
        match &self.state {
            state if state.is_reading() => {
                self.start_close_timer(clock);
                self.transition(|_| State::WriteFailed(Box::new(error.into())));
            }
            State::HalfClosedRemote(cause) if self.is_answered_by_application(cause) => self.abort(Error::Io(error)),
            _ => {
                self.peer_stream = PeerStream::Ended;
                self.end(None);
            }
        }
    }

    /// Closes for `cause`, or for the one that the state has.
    pub(super) fn end(&mut self, cause: Option<Cause>) {
        self.drop_output();
        self.framing.release();
        self.close_timer = None;
        self.transition(|state| State::Closed(state.into_cause(cause)));
        if let Some(failure) = self.state.failure() {
            tracing::debug!(error = %failure, "the connection failed");
        }
    }

    /// Stops decoding, and ends once what is queued is written, with `close` unless we have closed already.
    fn flush_and_end(&mut self, close: Option<&CloseFrame>, cause: Option<Cause>, clock: &impl Clock) {
        if self.state.is_sending() {
            self.queue_end(close);
        }
        if self.scheduler().is_none() {
            return self.end(cause);
        }
        // The Close that ends a byte stream has `write_timeout` to leave, like the bytes before it.
        let ends_stream =
            matches!(cause.as_ref().or(self.state.cause()), Some(Cause::Clean(frame)) if self.is_half_close(frame));
        if !ends_stream {
            self.start_close_timer(clock);
        }
        self.transition(|state| State::Flushing(state.into_cause(cause)));
    }

    fn await_answer(&mut self, clock: &impl Clock) {
        self.start_close_timer(clock);
        self.transition(|_| State::CloseSent);
    }

    fn start_close_timer(&mut self, clock: &impl Clock) {
        self.close_timer.get_or_insert_with(|| Box::new(CloseTimer::new(self.messages_sent, clock.now())));
    }

    /// A format without a Close frame refuses that job, and closes by shutting the transport down.
    fn queue_end(&mut self, close: Option<&CloseFrame>) {
        let item = close.map(|frame| Outgoing::Control(OpCode::Close, frame.to_payload().into()));
        let close = item.and_then(|item| Job::new(item, &self.framing).ok());
        self.output.open().push_end(close, !self.framing.has_control_frames(), &mut self.framing);
    }

    fn drop_output(&mut self) {
        if let Output::Queued(scheduler) = &self.output {
            self.output = if scheduler.is_awaited() { Output::Lost } else { Output::Idle };
        }
        self.progress.blocked_since = None;
    }

    fn is_half_close(&self, frame: &CloseFrame) -> bool {
        self.mode == Mode::HalfClose && matches!(frame.code(), CloseCode::NORMAL | CloseCode::NO_STATUS)
    }
}

/// What to tell the peer, if it can still be told.
fn close_frame_for(failure: &Error) -> Option<CloseFrame> {
    let code = failure.close_code().filter(|code| code.is_sendable())?;
    Some(match failure {
        Error::Protocol(violation) => CloseFrame::explaining(code, &violation.to_string()),
        Error::Lagged => CloseFrame::explaining(code, "too slow to keep up with the broadcast"),
        other => CloseFrame::explaining(code, &other.to_string()),
    })
}
