//! The incoming side: what the transport gives, and what the application gets of it.

use std::io;

use super::close_timer::QUIET;
use super::decoder::{self, Decoder, Received, Want};
use super::state::{Cause, PeerStream, State};
use super::time::Clock;
use super::{Mode, Protocol};
use crate::close::{CloseCode, CloseFrame};
use crate::error::Error;
use crate::message::{Chunk, Message};

/// What the driver is to do with the transport's input.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intake {
    /// Pass it to [`Protocol::handle_input`].
    Decode,
    /// Read it and throw it away.
    Discard,
    /// It has ended. Call [`Protocol::answer`] once the application has dealt with the messages before that.
    Answer,
    /// It has ended. Go on writing.
    Flush,
    /// The stream of messages has ended.
    End,
}

impl Protocol {
    pub(crate) fn poll_intake(&self) -> Intake {
        match &self.state {
            State::Open | State::HalfClosedLocal | State::CloseSent | State::WriteFailed(_) => Intake::Decode,
            State::HalfClosedRemote(cause) if !self.is_answered_by_application(cause) => Intake::Answer,
            State::Flushing(_) if self.peer_stream == PeerStream::Ended => Intake::Flush,
            // The peer may not read until it has written.
            State::Flushing(_) => Intake::Discard,
            State::HalfClosedRemote(_) | State::Closed(_) => Intake::End,
        }
    }

    /// Notes how a read from the transport went.
    #[inline(always)]
    pub(crate) fn handle_read(&mut self, result: io::Result<usize>, clock: &impl Clock) {
        match result {
            Ok(bytes @ 1..) => {
                self.peer_stream = PeerStream::Open;
                self.keepalive.heard(clock.now());
                self.framing.work.copied(bytes);
                if let Some(timer) = &mut self.close_timer {
                    timer.received = timer.received.saturating_add(bytes);
                }
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            // This is how rustls reports an end without close_notify. Frames show for themselves if they were cut.
            end => self.transport_ended(end.err().filter(|error| error.kind() != io::ErrorKind::UnexpectedEof), clock),
        }
    }

    /// Consumes `input` up to the first thing that the application could see. Later frames stay unread, so that it
    /// can answer a message before a Close or a fault behind it takes effect.
    pub(crate) fn handle_input(&mut self, input: &mut &[u8], want: Want, clock: &impl Clock) -> Received {
        debug_assert!(self.state.is_reading(), "input in {}", self.state.name());
        match self.handle_whole_message(input) {
            Some(data) => Received::Data(Chunk { data, last: true }),
            None => self.decode(input, want, clock).unwrap_or_else(|failure| {
                self.end_input(Cause::failed(failure), clock);
                Received::Again
            }),
        }
    }

    /// The fast path of [`handle_input`](Self::handle_input): the next message, if taking it changes no state.
    #[inline(always)]
    pub(crate) fn handle_whole_message(&mut self, input: &mut &[u8]) -> Option<Message> {
        let applies = matches!(self.state, State::Open) && self.decoder.is_none() && self.framing.has_control_frames();
        if applies { decoder::whole_message(input, &mut self.framing) } else { None }
    }

    /// How much the transport can put straight into a message, with [`handle_direct`](Self::handle_direct).
    pub(crate) fn poll_direct_room(&self) -> usize {
        self.decoder.as_ref().map_or(0, |decoder| decoder.direct_room())
    }

    /// Lets `read` append payload. [`handle_input`](Self::handle_input) then goes on from there.
    pub(crate) fn handle_direct(&mut self, read: impl FnOnce(&mut Vec<u8>), clock: &impl Clock) {
        if let Some(Err(violation)) = self.decoder.as_mut().map(|decoder| decoder.read_direct(read)) {
            self.end_input(Cause::failed(violation.into()), clock);
        }
    }

    /// Whether [`handle_input`](Self::handle_input) may have something to do without new input.
    pub(crate) fn is_mid_message(&self) -> bool {
        self.decoder.is_some()
    }

    /// Whether the format has no Close frame, and the input stands between two messages.
    pub(super) fn can_end_without_a_close(&self) -> bool {
        !self.framing.has_control_frames() && self.decoder.is_none()
    }

    #[cold]
    fn transport_ended(&mut self, error: Option<io::Error>, clock: &impl Clock) {
        self.peer_stream = PeerStream::Ended;
        if !self.state.is_reading() {
            return;
        }
        let follows_first_ping = matches!(self.state, State::Open)
            && self.framing.config.keepalive_interval.is_some()
            && self.pings.first_unanswered_keepalive().is_some_and(|sent_at| clock.now() < sent_at + QUIET);
        let failure = |error| {
            if follows_first_ping { hung_up_at_ping(error) } else { error.map_or(Error::ConnectionLost, Error::Io) }
        };
        match error {
            Some(error) => self.abort(failure(Some(error))),
            None if self.can_end_without_a_close() => {
                self.end_input(Cause::Clean(CloseFrame::bare(CloseCode::NO_STATUS)), clock);
            }
            None => self.end_input(Cause::failed(failure(None)), clock),
        }
    }

    #[inline(never)]
    fn decode(&mut self, input: &mut &[u8], want: Want, clock: &impl Clock) -> Result<Received, Error> {
        let decoder = self.decoder.get_or_insert_with(|| Decoder::new(&self.framing));
        let has_input = !input.is_empty();
        let decoded = decoder.decode(input, want, &mut self.framing)?;
        self.decoder.take_if(|decoder| decoder.is_idle());
        // A peer that leaves our writes blocked is not working through them, whatever it says.
        if let Some(timer) = self.close_timer.as_mut().filter(|_| !self.progress.is_blocked()) {
            let is_whole = matches!(decoded, Received::Data(Chunk { last: true, .. }));
            let is_part = has_input && !decoded.is_control() && self.decoder.is_some();
            if is_whole || is_part {
                timer.replied(is_whole, clock.now());
            }
        }
        Ok(match decoded {
            // Nothing follows our Close: the peer may be gone, and its reset could destroy unread messages.
            Received::Ping(payload) if matches!(self.state, State::Open) && self.mode != Mode::Relay => {
                self.output.open().push_pong(payload.clone(), &mut self.framing);
                Received::Ping(payload)
            }
            Received::Pong(payload, _) => Received::Pong(payload.clone(), self.pings.answered(&payload, clock)),
            Received::Close(payload) => {
                self.receive_close(CloseFrame::parse(&payload)?, input, clock);
                Received::Again
            }
            other => other,
        })
    }

    /// `rest` is the input behind the Close.
    fn receive_close(&mut self, frame: CloseFrame, rest: &[u8], clock: &impl Clock) {
        tracing::debug!(code = %frame.code(), "the peer closed");
        if rest.is_empty() {
            self.peer_stream = PeerStream::Finished;
        }
        let is_truncated = self.decoder.as_ref().is_some_and(|decoder| decoder.is_read_in_chunks);
        self.end_input(
            if is_truncated { Cause::Failed(Error::TruncatedMessage, frame) } else { Cause::Clean(frame) },
            clock,
        );
    }
}

/// Some servers hang up at any ping, and a user who never asked for pings would not think of them.
fn hung_up_at_ping(error: Option<io::Error>) -> Error {
    let text = "the peer hung up right after the first ping (1006); \
                if it cannot take pings, turn them off with `keepalive_interval(None)`";
    Error::Io(io::Error::new(error.map_or(io::ErrorKind::UnexpectedEof, |error| error.kind()), text))
}
