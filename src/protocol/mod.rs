//! The state machine of one connection. It touches no socket and no clock: bytes and time are its arguments.
//!
//! ```text
//!          our Close            the peer's Close,
//!   Open ------------> Closing ------------------+
//!    | |                          a fault or EOF |
//!    | |  the peer's Close, a fault or EOF       v     all written             EOF, quiet
//!    | +-----------------------------------> Finishing -----------> Lingering ------------> Ended
//!    |                                           ^                             or deadline
//!    +--> PeerClosed ----------------------------+
//!     (byte streams only)     our Close
//! ```
//!
//! A timeout or a failed read leads from anywhere straight to `Ended`.

mod closing;
mod failure;
#[cfg(feature = "hixie")]
mod hixie;
#[cfg(feature = "deflate")]
mod inflation;
mod liveness;
mod outbox;
mod prepared;
mod receiver;
mod sender;
mod sending;
mod shared;
mod time;

use std::time::Duration;

use bytes::Bytes;
use closing::Ending;
pub(crate) use failure::Failure;
use liveness::{Liveness, Pings, Verdict};
pub(crate) use outbox::Outbox;
pub use prepared::Prepared;
pub(crate) use receiver::Want;
use receiver::{Decoded, Receiver};
use sender::Sender;
pub(crate) use shared::Shared;
pub(crate) use time::{Clock, Time};

use crate::close::CloseFrame;
use crate::error::Timeout;
use crate::frame::OpCode;
use crate::message::{Chunk, Event, Message};

pub(crate) struct Protocol {
    pub(crate) shared: Shared,
    phase: Phase,
    receiver: Option<Box<Receiver>>,
    sender: Option<Box<Sender>>,
    ending: Option<Box<Ending>>,
    liveness: Liveness,
    pings: Pings,
    /// The application has queued something since the transport last took everything.
    unflushed: bool,
    /// Something must be written without waiting for the application to flush.
    urgent: bool,
    /// A streamed message is half sent.
    streaming: bool,
    /// A Close ends only its own direction, as a byte stream needs.
    half_closes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Open,
    /// We send no more messages, and still read the peer's.
    Closing,
    /// The peer sends no more, and our answering Close waits for the application.
    PeerClosed,
    /// Nothing more is read. What is queued is written.
    Finishing,
    /// Input is discarded until the peer ends the transport, so that no reset destroys our Close on its way.
    Lingering,
    Ended,
}

/// The outcome of [`Protocol::receive`].
pub(crate) enum Step {
    Data(Chunk),
    Control(Event),
    /// Something was done, or the phase changed: look again.
    Again,
    NeedInput,
}

impl Protocol {
    pub(crate) fn new(shared: Shared) -> Self {
        Self {
            shared,
            phase: Phase::Open,
            receiver: None,
            sender: None,
            ending: None,
            liveness: Liveness::new(),
            pings: Pings::default(),
            unflushed: false,
            urgent: false,
            streaming: false,
            half_closes: false,
        }
    }

    #[inline]
    pub(crate) fn phase(&self) -> Phase {
        self.phase
    }

    #[inline]
    pub(crate) fn is_reading(&self) -> bool {
        matches!(self.phase, Phase::Open | Phase::Closing)
    }

    /// Whether [`receive`](Self::receive) may have something to do without new input.
    #[inline]
    pub(crate) fn is_mid_message(&self) -> bool {
        self.receiver.is_some()
    }

    pub(crate) fn round_trip(&self) -> Option<Duration> {
        self.pings.round_trip()
    }

    /// Notes that `bytes` came from the transport.
    #[inline]
    pub(crate) fn heard(&mut self, bytes: usize, clock: &impl Clock) {
        self.liveness.heard(clock);
        self.shared.effort.copied(bytes);
    }

    /// The next message, if taking it needs no change of state. Otherwise [`receive`](Self::receive) has it.
    #[inline(always)]
    pub(crate) fn receive_simple(&self, input: &mut &[u8]) -> Option<Message> {
        let between_messages = self.receiver.is_none() && self.is_reading() && self.shared.is_rfc6455();
        if between_messages { Receiver::whole_message(input, &self.shared) } else { None }
    }

    /// Consumes `input` up to the first thing that the application could see. Later frames stay unread, so that it
    /// can answer a message before a Close or a fault behind it takes effect.
    pub(crate) fn receive(&mut self, input: &mut &[u8], want: Want, clock: &impl Clock) -> Step {
        if let Some(data) = self.receive_simple(input) {
            return Step::Data(Chunk { data, last: true });
        }
        let receiver = self.receiver.get_or_insert_default();
        let decoded = match self.shared.wire {
            crate::config::WireProtocol::Rfc6455 => receiver.decode(input, want, &mut self.shared),
            #[cfg(feature = "hixie")]
            crate::config::WireProtocol::Hixie => receiver.decode_hixie(input, want, &self.shared),
        };
        self.receiver.take_if(|receiver| receiver.is_idle());
        let step = decoded.and_then(|decoded| match decoded {
            Decoded::Data(chunk) => Ok(Step::Data(chunk)),
            Decoded::Control(opcode, payload) => self.receive_control(opcode, payload, !input.is_empty(), clock),
            Decoded::Busy => Ok(Step::Again),
            Decoded::NeedInput => Ok(Step::NeedInput),
        });
        step.unwrap_or_else(|failure| {
            self.fail(failure, clock);
            Step::Again
        })
    }

    /// How much the transport can put straight into a message, through [`receive_direct`](Self::receive_direct).
    #[inline]
    pub(crate) fn direct_room(&self) -> usize {
        self.receiver.as_ref().map_or(0, |receiver| receiver.direct_room())
    }

    /// Lets `read` append payload. [`receive`](Self::receive) then goes on from there.
    pub(crate) fn receive_direct(&mut self, read: impl FnOnce(&mut Vec<u8>), clock: &impl Clock) {
        if let Some(Err(violation)) = self.receiver.as_mut().map(|receiver| receiver.read_direct(read)) {
            self.fail(violation.into(), clock);
        }
    }

    fn receive_control(
        &mut self,
        opcode: OpCode,
        payload: Bytes,
        more: bool,
        clock: &impl Clock,
    ) -> Result<Step, Failure> {
        Ok(match opcode {
            OpCode::Ping => {
                // Nothing follows our Close: the peer may be gone, and its reset could destroy unread messages.
                if self.phase == Phase::Open {
                    self.sender.get_or_insert_with(Sender::borrow).answer_ping(payload.clone(), &self.shared);
                    self.urgent = true;
                }
                Step::Control(Event::Ping(payload))
            }
            OpCode::Pong => Step::Control(Event::Pong { round_trip: self.pings.answered(&payload, clock), payload }),
            _ => {
                self.peer_closed(CloseFrame::parse(&payload)?, more, clock);
                Step::Again
            }
        })
    }

    /// The earliest deadline that holds whether or not input is waiting.
    #[inline]
    pub(crate) fn hard_deadline(&self) -> Time {
        let closing = self.ending.as_ref().map_or(Time::NEVER, |ending| ending.deadline);
        if self.liveness.is_stalled() {
            closing.min(self.liveness.write_deadline(&self.shared.config))
        } else {
            closing
        }
    }

    /// The deadline that holds only while there is nothing to read.
    #[inline]
    pub(crate) fn silence_deadline(&self) -> Time {
        match self.ending.as_ref() {
            Some(ending) if self.phase == Phase::Lingering => ending.quiet_until,
            // Once there is a closing deadline, it alone decides.
            Some(ending) if ending.deadline != Time::NEVER => Time::NEVER,
            _ if self.is_reading() && self.shared.is_rfc6455() => self.liveness.keepalive_deadline(&self.shared.config),
            _ => Time::NEVER,
        }
    }

    pub(crate) fn check_hard_deadline(&mut self, now: Time) {
        if now >= self.liveness.write_deadline(&self.shared.config) {
            self.abort(Failure::Timeout(Timeout::Write));
        } else if now >= self.hard_deadline() {
            self.closing_timed_out();
        }
    }

    /// Call only when nothing is waiting to be read: such bytes would count as life.
    pub(crate) fn check_silence(&mut self, now: Time) {
        match self.phase {
            _ if self.silence_deadline() == Time::NEVER => {}
            Phase::Lingering if now >= self.silence_deadline() => self.end(),
            Phase::Lingering => {}
            _ => match self.liveness.check(now, &self.shared.config) {
                Verdict::Alive => {}
                Verdict::Ping if self.phase == Phase::Open => self.queue_control(OpCode::Ping, Bytes::new(), &now),
                Verdict::Ping => {}
                Verdict::Gone => self.abort(Failure::Timeout(Timeout::Keepalive)),
            },
        }
    }
}
