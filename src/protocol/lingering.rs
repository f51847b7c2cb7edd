//! Whether a transport must outlive its connection, and for how long.
//!
//! A socket that has been closed answers the peer's next byte with a reset, which destroys whatever the peer has yet to
//! read. So while that could happen, it stays open and its input is thrown away, as in nginx's lingering close.

use std::time::Duration;

use super::close_timer::{CloseTimer, QUIET};
use super::progress::Progress;
use super::state::{PeerStream, State};
use super::time::Time;
use super::{Delivery, Protocol};
use crate::config::Role;

/// Lingering ends when the peer has sent this much more. One whose message was too big reads only after writing it.
const MAX_DISCARDED: usize = 256 << 20;

/// The wait for the peer to end the transport. Its time starts at [`Time::START`].
pub(crate) struct Lingering {
    timeout: Duration,
    timer: CloseTimer,
    progress: Progress,
    /// The connection has failed while the peer may still be sending.
    has_failed: bool,
    discarded: usize,
    /// If the wait ends as soon as the peer is [`QUIET`], when it was last heard.
    heard_at: Option<Time>,
    /// The server ends the transport first, so that it, not the client, holds the TIME_WAIT state.
    pub(crate) peer_hangs_up_first: bool,
    /// If not, only our own shutdown is waited for.
    pub(crate) awaits_peer: bool,
}

impl Protocol {
    /// How the transport should end, for a connection that is closed or is being dropped. `unsent` is what its socket
    /// holds. None means that there is nothing to wait for.
    pub(crate) fn lingering(&self, unsent: usize) -> Option<Lingering> {
        let has_nothing_to_lose = self.state.is_sending() && unsent == 0;
        // Output that is cut short has been given up.
        if has_nothing_to_lose || self.delivery() == Delivery::Pending || matches!(self.state, State::WriteFailed(_)) {
            return None;
        }
        let (peer_hangs_up_first, awaits_peer) = match self.peer_stream {
            PeerStream::Open => (false, true),
            PeerStream::Finished if self.framing.role == Role::Client => (true, true),
            PeerStream::Finished => (false, unsent > 0),
            PeerStream::Ended => return None,
        };
        // Whatever the peer sends shows that it is still there to read our messages, unless the connection has failed.
        let has_failed = self.state.failure().is_some() && self.peer_stream == PeerStream::Open;
        let timer = CloseTimer::new(if has_failed || self.messages_sent == 0 { 0 } else { u32::MAX }, Time::START);
        let (timeout, mut progress) = (self.framing.config.close_timeout, Progress::default());
        progress.sample(unsent, Time::START);
        // Nobody waits for this, so a socket's first step gets as long as the others.
        progress.step_at = progress.unsent_at;
        Some(Lingering {
            timeout,
            timer,
            progress,
            has_failed,
            discarded: 0,
            heard_at: None,
            peer_hangs_up_first,
            awaits_peer,
        })
    }
}

impl Lingering {
    /// For lingering that keeps the application waiting. It is done only after a failure, and until the peer is [`QUIET`].
    pub(crate) fn shorten(&mut self) {
        self.heard_at = Some(Time::START);
        (self.peer_hangs_up_first, self.awaits_peer) = (false, self.awaits_peer && self.has_failed);
    }

    pub(crate) fn handle_input(&mut self, bytes: usize, now: Time) {
        self.discarded = self.discarded.saturating_add(bytes);
        self.heard_at = self.heard_at.map(|_| now);
        self.timer.replied(true, now);
    }

    /// When [`handle_timeout`](Self::handle_timeout) is due.
    pub(crate) fn poll_timeout(&self) -> Time {
        self.deadline().min(self.progress.next_sample(Time::START, self.timeout))
    }

    /// Returns whether the wait is over.
    pub(crate) fn handle_timeout(&mut self, now: Time, unsent: usize) -> bool {
        self.progress.sample(unsent, now);
        now >= self.deadline()
    }

    fn deadline(&self) -> Time {
        let closing = self.timer.deadline(self.timeout, &self.progress);
        let quiet = self.heard_at.map_or(Time::NEVER, |heard_at| self.progress.last_since(heard_at) + QUIET);
        if self.discarded > MAX_DISCARDED { Time::START } else { closing.min(quiet) }
    }
}
