//! The state machine of one connection. It touches no socket and no clock: bytes and time are its arguments.
//!
//! # States
//!
//! ```text
//!                                 Open
//!         +--------------+---------+---------+------------------+
//!         | our half     | our Close         | the input ends   | a write fails
//!         v Close        v                   v                  v
//!  HalfClosedLocal   CloseSent        HalfClosedRemote     WriteFailed
//!         |              |                   | our Close,       |
//!         | the input ends                   | or our answer    | the input ends
//!         +--------------+---------+---------+                  |
//!                                  v                            v
//!                              Flushing ---- all written ---> Closed
//! ```
//!
//! The input ends with the peer's Close, a fault, or the end of the transport. A failed write also leads from
//! `HalfClosedLocal` and `CloseSent` to `WriteFailed`, and from the states that no longer read to `Closed`. A timeout or
//! a failed read leads from any state to `Closed`. The [`Mode`] says which Close is a half Close.
//!
//! # Contract
//!
//! [`Protocol`] has four kinds of method.
//!
//! - Input, named `handle_*`, tells it what happened at the transport or the timer.
//! - Commands are what the application asks for: `send*`, `close`, `answer`, `fail`, `evict`, `abandon*` and `set_mode`.
//! - Polls, named `poll_*`, say what the driver is to do next.
//! - Getters change nothing.
//!
//! A driver polls in this order before it waits, and starts again after any input or command:
//!
//! 1. [`poll_broadcast_room`](Protocol::poll_broadcast_room), and `send_broadcast` for as much as it allows.
//! 2. [`poll_transmit`](Protocol::poll_transmit), until it gives nothing or the transport is full. Each result is
//!    answered with `handle_written`, `handle_flushed`, `handle_blocked` or `handle_write_error`.
//! 3. [`poll_timeout`](Protocol::poll_timeout), to arm the timer. It comes after writing, so that a write is never
//!    judged stuck without having been tried.
//! 4. [`poll_wake`](Protocol::poll_wake), for the side that another task is waiting on.

mod close_timer;
mod closing;
mod decoder;
mod encoder;
mod framing;
mod input;
mod keepalive;
mod lingering;
mod output;
mod pings;
mod prepared;
mod progress;
mod scheduler;
mod state;
#[cfg(test)]
mod tests;
mod time;
mod timers;
mod work;

use std::time::Duration;

use close_timer::CloseTimer;
pub(crate) use close_timer::IN_FLIGHT;
use decoder::Decoder;
pub(crate) use decoder::{Received, Want};
pub(crate) use encoder::{Outgoing, WriteBuffer};
pub(crate) use framing::Framing;
pub(crate) use input::Intake;
use keepalive::Keepalive;
pub(crate) use lingering::Lingering;
pub(crate) use output::Delivery;
use pings::Pings;
pub use prepared::Prepared;
use progress::Progress;
use scheduler::Scheduler;
pub(crate) use scheduler::Transmit;
use state::{PeerStream, State};
pub(crate) use time::{Clock, Time};
pub(crate) use timers::Reading;
pub(crate) use work::Work;

use crate::message::MessageBuffer;

pub(crate) struct Protocol {
    pub(crate) framing: Framing,
    mode: Mode,
    state: State,
    peer_stream: PeerStream,
    /// Held only while a frame or a message has partly arrived.
    decoder: Option<Box<Decoder>>,
    output: Output,
    /// A streamed message is half sent, so no other message can start.
    is_streaming: bool,
    /// Every message that was ever queued. While we close, the peer may still reply to so many.
    pub(crate) messages_sent: u32,
    keepalive: Keepalive,
    progress: Progress,
    pings: Pings,
    /// Runs from the first step of closing until the end, through every state between.
    close_timer: Option<Box<CloseTimer>>,
    /// No timer fails the connection before this. It is set when one is found to have expired while we did not run.
    grace_until: Time,
    /// For each [`Side`], whether something that it may wait for has changed since it last looked.
    changed: [bool; 2],
}

/// Who answers the peer's control frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// The library answers them all.
    Messages,
    /// A normal Close ends only its own direction, as a FIN does.
    HalfClose,
    /// The application answers them all, and there is no keepalive.
    Relay,
}

/// The two tasks that can wait on a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Reader,
    Writer,
}

enum Output {
    /// The transport has taken and flushed everything.
    Idle,
    Queued(Box<Scheduler>),
    /// Writing ended before the transport had taken all that the application queued.
    Lost,
}

impl Side {
    pub(crate) fn other(self) -> Self {
        match self {
            Self::Reader => Self::Writer,
            Self::Writer => Self::Reader,
        }
    }
}

impl Protocol {
    pub(crate) fn new(framing: Framing) -> Self {
        Self {
            framing,
            mode: Mode::Messages,
            state: State::Open,
            peer_stream: PeerStream::Open,
            decoder: None,
            output: Output::Idle,
            is_streaming: false,
            messages_sent: 0,
            keepalive: Keepalive::default(),
            progress: Progress::default(),
            pings: Pings::default(),
            close_timer: None,
            grace_until: Time::START,
            changed: [false; 2],
        }
    }

    pub(crate) fn set_mode(&mut self, mode: Mode) {
        self.mode = mode;
    }

    /// Whether a task that waits on `side` must look again.
    pub(crate) fn poll_wake(&mut self, side: Side) -> bool {
        // What is fed leaves before a read waits, and the reader may be waiting already.
        let is_fed = side == Side::Reader && self.scheduler().is_some_and(|_| !self.progress.is_blocked());
        std::mem::take(&mut self.changed[side as usize]) || is_fed
    }

    pub(crate) fn state(&self) -> &State {
        &self.state
    }

    pub(crate) fn round_trip(&self) -> Option<Duration> {
        self.pings.round_trip()
    }

    /// The memory that partly received messages and queued output take.
    pub(crate) fn memory(&self) -> usize {
        let input = self.decoder.as_ref().map_or(0, |decoder| decoder.memory());
        input + self.scheduler().map_or(0, |scheduler| scheduler.memory(&self.framing))
    }

    /// Makes sure that the memory of a large message that is arriving can go back to the system.
    pub(crate) fn move_to_own_pages(&mut self) {
        self.decoder.iter_mut().flat_map(|decoder| &mut decoder.message).for_each(MessageBuffer::move_to_own_pages);
    }

    fn scheduler(&self) -> Option<&Scheduler> {
        match &self.output {
            Output::Queued(scheduler) => Some(scheduler),
            Output::Idle | Output::Lost => None,
        }
    }

    /// Every change of state goes through here.
    fn transition(&mut self, next: impl FnOnce(State) -> State) {
        let from = self.state.name();
        self.state = next(std::mem::replace(&mut self.state, State::Open));
        tracing::trace!(from, to = self.state.name(), "transition");
        if !self.state.is_reading() {
            self.decoder = None;
        }
        self.changed = [true; 2];
        self.debug_assert_invariants();
    }

    fn debug_assert_invariants(&self) {
        let (state, is_queued) = (&self.state, self.scheduler().is_some());
        let can_write = !matches!(state, State::WriteFailed(_) | State::Closed(_));
        debug_assert!(can_write || !is_queued, "{} has output", state.name());
        debug_assert!(is_queued || !matches!(state, State::Flushing(_)), "nothing would end the flushing");
        debug_assert!(is_queued || !self.progress.is_blocked(), "{} is blocked with nothing to write", state.name());
        debug_assert!(!can_write || !matches!(self.output, Output::Lost), "{} has lost output", state.name());
        debug_assert!(state.is_reading() || self.decoder.is_none(), "{} has a decoder", state.name());
    }
}

impl Output {
    /// The scheduler, borrowed from the thread's pool if nothing was queued.
    #[inline(always)]
    fn open(&mut self) -> &mut Scheduler {
        if !matches!(self, Self::Queued(_)) {
            *self = Self::Queued(crate::pool::take(&scheduler::SPARES, |_| true).unwrap_or_default());
        }
        let Self::Queued(scheduler) = self else { unreachable!("it was just set") };
        scheduler
    }
}
