//! The incoming side: what the transport gives, and what the application gets of it.

use std::io;

use bytes::Bytes;

use super::decoder::{self, Decoded, Decoder, Want};
use super::failure::Failure;
use super::state::State;
use super::time::Clock;
use super::{Mode, Output, Protocol};
use crate::close::{CloseCode, CloseFrame};
use crate::frame::OpCode;
use crate::message::{Chunk, Event, Message};

/// What the driver is to do with the transport's input.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intake {
    /// Pass it to [`Protocol::handle_input`].
    Decode,
    /// Read it and throw it away.
    Discard,
    /// Leave it, and go on writing.
    Leave,
    /// The stream of messages has ended.
    End,
}

/// What some input amounted to.
pub(crate) enum Received {
    Data(Chunk),
    Control(Event),
    /// Something was done, or the state changed: look again.
    Again,
    NeedInput,
}

impl Protocol {
    #[inline]
    pub(crate) fn poll_intake(&self) -> Intake {
        match self.state {
            State::Open | State::HalfClosedLocal | State::CloseSent(_) | State::WriteFailed(..) => Intake::Decode,
            // Also while writing is stuck, since the peer may not read until it has written.
            State::Flushing(_, Some(_)) | State::Lingering(..) => Intake::Discard,
            State::Flushing(_, None) => Intake::Leave,
            State::HalfClosedRemote(_) | State::Closed(_) => Intake::End,
        }
    }

    /// Notes how a read from the transport went.
    #[inline]
    pub(crate) fn handle_read(&mut self, result: io::Result<usize>, clock: &impl Clock) {
        match result {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result if !self.state.is_reading() => self.discarded(result.unwrap_or(0), clock),
            Ok(bytes @ 1..) => {
                self.keepalive.heard(clock.now());
                self.shared.work.copied(bytes);
                if let State::CloseSent(timer) | State::WriteFailed(_, timer) = &mut self.state {
                    timer.received(bytes);
                }
            }
            // This is how rustls reports an end without close_notify. Frames show for themselves if they were cut.
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => self.abort(Failure::Io(error)),
            _ if self.can_end_without_a_close() => {
                self.peer_closed(CloseFrame::bare(CloseCode::NO_STATUS), None, clock)
            }
            _ => self.fail(Failure::Lost, clock),
        }
    }

    /// Consumes `input` up to the first thing that the application could see. Later frames stay unread, so that it
    /// can answer a message before a Close or a fault behind it takes effect.
    #[inline]
    pub(crate) fn handle_input(&mut self, input: &mut &[u8], want: Want, clock: &impl Clock) -> Received {
        debug_assert!(self.state.is_reading(), "input in {}", self.state.name());
        match self.handle_whole_message(input) {
            Some(data) => Received::Data(Chunk { data, last: true }),
            None => self.decode(input, want, clock).unwrap_or_else(|failure| {
                self.fail(failure, clock);
                Received::Again
            }),
        }
    }

    /// The short cut of [`handle_input`](Self::handle_input): the next message, if taking it changes no state.
    #[inline(always)]
    pub(crate) fn handle_whole_message(&mut self, input: &mut &[u8]) -> Option<Message> {
        let applies = matches!(self.state, State::Open) && self.decoder.is_none() && self.shared.has_control_frames();
        if applies { decoder::whole_message(input, &mut self.shared) } else { None }
    }

    /// How much the transport can put straight into a message, with [`handle_direct`](Self::handle_direct).
    #[inline]
    pub(crate) fn poll_direct_room(&self) -> usize {
        self.decoder.as_ref().map_or(0, |decoder| decoder.direct_room())
    }

    /// Lets `read` append payload. [`handle_input`](Self::handle_input) then goes on from there.
    pub(crate) fn handle_direct(&mut self, read: impl FnOnce(&mut Vec<u8>), clock: &impl Clock) {
        if let Some(Err(violation)) = self.decoder.as_mut().map(|decoder| decoder.read_direct(read)) {
            self.fail(violation.into(), clock);
        }
    }

    /// Whether [`handle_input`](Self::handle_input) may have something to do without new input.
    #[inline]
    pub(crate) fn is_mid_message(&self) -> bool {
        self.decoder.is_some()
    }

    /// Whether the format has no Close frame, and the input stands between two messages.
    pub(super) fn can_end_without_a_close(&self) -> bool {
        !self.shared.has_control_frames() && self.decoder.is_none()
    }

    #[inline(never)]
    fn decode(&mut self, input: &mut &[u8], want: Want, clock: &impl Clock) -> Result<Received, Failure> {
        let decoder = self.decoder.get_or_insert_with(|| Decoder::new(self.shared.wire));
        let has_input = !input.is_empty();
        let decoded = decoder.decode(input, want, &mut self.shared)?;
        self.decoder.take_if(|decoder| decoder.is_idle());
        if let State::CloseSent(timer) = &mut self.state {
            let is_whole = matches!(decoded, Decoded::Data(Chunk { last: true, .. }));
            let is_part = has_input && !matches!(decoded, Decoded::Control(..)) && self.decoder.is_some();
            // Without a socket to ask, a full transport shows the peer's progress for itself.
            let can_tell = matches!(self.output, Output::Idle) || self.progress.has_unsent();
            if (is_whole || is_part) && can_tell {
                timer.answered(is_whole, self.progress.delivered(self.messages_sent), clock.now());
            }
        }
        Ok(match decoded {
            Decoded::Data(chunk) => Received::Data(chunk),
            Decoded::Control(OpCode::Ping, payload) => self.receive_ping(payload),
            Decoded::Control(OpCode::Pong, payload) => {
                Received::Control(Event::Pong { round_trip: self.pings.answered(&payload, clock), payload })
            }
            Decoded::Control(_, payload) => {
                self.peer_closed(CloseFrame::parse(&payload)?, Some(input), clock);
                Received::Again
            }
            Decoded::Busy => Received::Again,
            Decoded::NeedInput => Received::NeedInput,
        })
    }

    fn receive_ping(&mut self, payload: Bytes) -> Received {
        // Nothing follows our Close: the peer may be gone, and its reset could destroy unread messages.
        if matches!(self.state, State::Open) && self.mode != Mode::Relay {
            self.output.open().push_pong(payload.clone(), &mut self.shared);
        }
        Received::Control(Event::Ping(payload))
    }
}
