//! The ways in which a connection ends (RFC 6455 section 7).

use std::io;

use super::close_timer::CloseTimer;
use super::encoder::{Job, Outgoing};
use super::failure::Failure;
use super::state::{Cause, PeerStream, State};
use super::time::{Clock, Time};
use super::{Mode, Output, Protocol};
use crate::close::{CloseCode, CloseFrame};
use crate::error::Error;
use crate::frame::OpCode;

/// The most output that an evicted connection still writes.
const KEPT_FOR_A_CLOSE: usize = 16 << 10;

impl Protocol {
    /// Queues our Close behind everything else, unless one has been queued. Either way the application waits for it.
    pub(crate) fn close(&mut self, frame: &CloseFrame, clock: &impl Clock) {
        match &self.state {
            State::Open => {
                tracing::debug!(code = %frame.code(), "closing");
                self.queue_end(Some(frame));
                if self.is_half_close(frame) {
                    self.transition(|_| State::HalfClosedLocal);
                } else {
                    self.start_close_timer(clock);
                    self.transition(|_| State::CloseSent);
                }
            }
            State::HalfClosedRemote(_) => self.flush_and_end(Some(frame), None, clock),
            State::WriteFailed(_) => self.output = Output::Lost,
            _ => {}
        }
        if let Output::Queued(scheduler) = &mut self.output {
            scheduler.await_close();
        }
    }

    /// Lets the end of the input take effect: the peer's Close is echoed, and a fault is named.
    pub(crate) fn answer(&mut self, clock: &impl Clock) {
        let State::HalfClosedRemote(cause) = &self.state else { return };
        let close = match &**cause {
            Cause::Clean(frame) | Cause::Failed(Failure::Truncated, frame) => Some(frame.clone()),
            Cause::Failed(failure, _) => failure.close_frame(),
        };
        self.flush_and_end(close.as_ref(), None, clock);
    }

    /// Fails the connection in order: what is queued still leaves, and then the Close that names the fault.
    pub(crate) fn fail(&mut self, failure: Failure, clock: &impl Clock) {
        if self.state.is_reading() || self.state.is_sending() {
            self.flush_and_end(failure.close_frame().as_ref(), Some(Cause::failed(failure)), clock);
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

    /// Ends the connection at once, because nobody will drive it any further.
    pub(crate) fn abandon(&mut self) {
        if !self.state.is_closed() {
            self.end(Some(Cause::failed(Failure::Lost)));
        }
    }

    /// How the connection ended. The first caller gets the transport's own error, and later ones a copy.
    pub(crate) fn poll_outcome(&mut self) -> Result<(), Error> {
        let State::Closed(cause) = &mut self.state else { return Ok(()) };
        if let Cause::Failed(failure, _) = &mut **cause { Err(failure.report()) } else { Ok(()) }
    }

    /// When closing began.
    pub(crate) fn closing_since(&self) -> Option<Time> {
        self.close_timer.as_ref().map(|timer| timer.started_at())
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
    pub(super) fn abort(&mut self, failure: Failure) {
        self.peer_stream = PeerStream::Ended;
        self.end(Some(Cause::failed(failure)));
    }

    pub(super) fn write_failed(&mut self, error: io::Error, clock: &impl Clock) {
        self.drop_output();
        match &self.state {
            state if state.is_reading() => {
                self.start_close_timer(clock);
                self.transition(|_| State::WriteFailed(error));
            }
            State::HalfClosedRemote(cause) if self.is_answered_by_application(cause) => self.abort(Failure::Io(error)),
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
            tracing::debug!(error = %failure.to_error(), "the connection failed");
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
        // The last half Close is the end of a stream of bytes, and waits for the peer as they do.
        let ends_stream =
            matches!(cause.as_ref().or(self.state.cause()), Some(Cause::Clean(frame)) if self.is_half_close(frame));
        if !ends_stream {
            self.start_close_timer(clock);
        }
        self.transition(|state| State::Flushing(state.into_cause(cause)));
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
        self.progress.cancel();
    }

    fn is_half_close(&self, frame: &CloseFrame) -> bool {
        self.mode == Mode::HalfClose && matches!(frame.code(), CloseCode::NORMAL | CloseCode::NO_STATUS)
    }
}
