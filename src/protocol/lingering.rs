//! Whether a transport must outlive its connection, and for how long.
//!
//! A socket that has been closed answers the peer's next byte with a reset, which destroys whatever the peer has yet to
//! read. So while that could happen, it stays open and its input is thrown away, as in nginx's lingering close.

use std::sync::Arc;

use super::Protocol;
use super::close_timer::{CloseTimer, QUIET};
use super::progress::Progress;
use super::state::{PeerStream, State};
use super::time::Time;
use crate::config::{Config, Role};

/// Lingering ends when the peer has sent this much more. One whose message was too big reads only after writing it.
const MAX_DISCARDED: usize = 256 << 20;

/// The wait for the peer to end the transport. Its time starts at [`Time::START`].
pub(crate) struct Lingering {
    config: Arc<Config>,
    timer: CloseTimer,
    progress: Progress,
    /// The connection has failed while the peer may still be sending.
    is_turned_away: bool,
    discarded: usize,
    /// If the wait ends as soon as the peer is [`QUIET`], when it was last heard.
    heard_at: Option<Time>,
    /// The server ends the transport first, so that it, not the client, holds the TIME_WAIT state.
    pub(crate) is_peer_first: bool,
    /// If not, only our own shutdown is waited for.
    pub(crate) awaits_peer: bool,
}

impl Protocol {
    /// How the transport should end, for a connection that is closed or is being dropped. `unsent` is what its socket
    /// holds. None means that there is nothing to wait for.
    pub(crate) fn lingering(&self, unsent: usize) -> Option<Lingering> {
        let has_closed = !self.state.is_sending();
        if !has_closed && unsent == 0 || matches!(self.state, State::WriteFailed(_)) {
            return None;
        }
        let (is_peer_first, awaits_peer) = match self.peer_stream {
            PeerStream::Open => (false, true),
            PeerStream::Finished if self.framing.role == Role::Client => (true, true),
            PeerStream::Finished => (false, unsent > 0),
            PeerStream::Ended => return None,
        };
        // Whatever the peer sends shows that it is still there to read, unless it is being turned away.
        let is_turned_away = self.state.failure().is_some() && self.peer_stream == PeerStream::Open;
        let timer = CloseTimer::new(if is_turned_away { 0 } else { u32::MAX }, Time::START);
        let (config, mut progress) = (Arc::clone(&self.framing.config), Progress::default());
        progress.sample(unsent, Time::START);
        Some(Lingering {
            config,
            timer,
            progress,
            is_turned_away,
            discarded: 0,
            heard_at: None,
            is_peer_first,
            awaits_peer,
        })
    }
}

impl Lingering {
    /// Waits only for a peer that is being turned away, and only while it sends, because the application has to wait too.
    pub(crate) fn keep_short(&mut self) {
        self.heard_at = Some(Time::START);
        (self.is_peer_first, self.awaits_peer) = (false, self.awaits_peer && self.is_turned_away);
    }

    pub(crate) fn handle_input(&mut self, bytes: usize, now: Time) {
        self.discarded = self.discarded.saturating_add(bytes);
        self.heard_at = self.heard_at.map(|_| now);
        self.timer.replied(true, now);
    }

    /// When [`handle_timeout`](Self::handle_timeout) is due.
    pub(crate) fn poll_timeout(&self) -> Time {
        self.deadline().min(self.progress.next_sample(Time::START, self.config.close_timeout))
    }

    /// Returns whether the wait is over.
    pub(crate) fn handle_timeout(&mut self, now: Time, unsent: usize) -> bool {
        self.progress.sample(unsent, now);
        now >= self.deadline()
    }

    /// Bytes that are still in the socket are a write that is not over, and have at least its time.
    fn deadline(&self) -> Time {
        let closing = self.timer.deadline(self.config.close_timeout, &self.progress);
        let write =
            self.config.write_timeout.map_or(Time::NEVER, |timeout| self.progress.last_since(Time::START) + timeout);
        match self.heard_at {
            _ if self.discarded > MAX_DISCARDED => Time::START,
            Some(heard_at) => closing.min(self.progress.last_since(heard_at) + QUIET),
            None if self.progress.has_unsent() => closing.max(write),
            None => closing,
        }
    }
}
