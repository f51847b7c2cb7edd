//! One handshake's standing with its server: the places that it holds under the caps, and its entry in the statistics.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::io::{AsyncRead, AsyncWrite};

use super::settings::Settings;
use super::stats::Refusals;
use crate::engine::Transport;
use crate::error::HandshakeError;
use crate::handshake::Opened;
use crate::limits::{Cohort, Membership};
use crate::lock::lock;
use crate::{Error, WebSocket};

/// How many handshakes over its cap an address may have while they are being refused.
const REFUSALS_PER_ADDRESS: usize = 8;

/// Every connection of a server begins as one of these, however it arrives. One that is dropped without an outcome
/// was given up by the application.
pub(crate) struct Attempt {
    pub(crate) settings: Arc<Settings>,
    pub(crate) peer: Option<SocketAddr>,
    listener: Option<Arc<Cohort>>,
    began_after_shutdown: bool,
    /// The address among whose pending handshakes this one is counted.
    pending_as: Option<IpAddr>,
    membership: Option<Membership>,
    has_outcome: bool,
}

/// Where a handshake stands against `max_pending_handshakes_per_address`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    Within,
    Over,
    /// A proper refusal takes time too, so waiting for any more of them would defeat the cap.
    FarOver,
}

impl Attempt {
    pub(super) fn new(settings: Arc<Settings>, peer: Option<SocketAddr>, listener: Option<Arc<Cohort>>) -> Self {
        settings.state.pending.fetch_add(1, Relaxed);
        let began_after_shutdown = settings.state.group.everyone().is_closing();
        Self { settings, peer, listener, began_after_shutdown, pending_as: None, membership: None, has_outcome: false }
    }

    /// Counts this among the pending handshakes of its address, until it is admitted or dropped.
    pub(super) fn count_as_pending(&mut self) -> Standing {
        let Some((peer, max)) = self.peer.zip(self.settings.limits.max_pending_handshakes_per_address) else {
            return Standing::Within;
        };
        let count =
            lock(&self.settings.state.pending_by_address).add(peer.ip(), max.saturating_add(REFUSALS_PER_ADDRESS));
        self.pending_as = count.map(|_| peer.ip());
        match count {
            Some(count) if count <= max => Standing::Within,
            Some(_) => Standing::Over,
            None => Standing::FarOver,
        }
    }

    /// Takes a place among the server's connections for a request that has passed the checks. One that was under way
    /// when a shutdown began may still open, and is then closed like the others.
    pub(crate) fn admit(&mut self) -> Result<(), HandshakeError> {
        if self.began_after_shutdown { Err(HandshakeError::ShuttingDown) } else { self.join() }
    }

    /// Like [`admit`](Self::admit), when it is too late to tell the client of a shutdown by a status.
    pub(super) fn join(&mut self) -> Result<(), HandshakeError> {
        let Settings { limits, state, .. } = &*self.settings;
        if self.peer.is_none() && limits.counts_addresses() {
            state.unknown_address_warning.call_once(|| {
                tracing::warn!("a client's address is not known, so its caps do not apply; see `Server::for_peer`");
            });
        }
        self.membership = Some(state.group.join(self.listener.take(), self.peer)?);
        self.stop_counting_as_pending();
        Ok(())
    }

    /// The handshake has succeeded, and the connection takes over its place.
    pub(crate) fn open<S>(self, transport: Transport<S>, opened: Opened) -> WebSocket<S>
    where
        S: AsyncRead + AsyncWrite + Unpin + 'static,
    {
        let membership = self.succeed();
        WebSocket::new(transport, opened, Some(membership))
    }

    /// Counts the handshake as accepted, and gives its place.
    pub(super) fn succeed(mut self) -> Membership {
        let membership = self.membership.take().expect("a handshake is admitted before it opens");
        membership.opened();
        self.settle();
        membership
    }

    pub(crate) fn refused(&mut self, error: &HandshakeError) {
        self.count_refusal(|refusals| refusals.counter_for(error));
    }

    pub(super) fn refused_by_application(&mut self) {
        self.count_refusal(|refusals| &mut refusals.application);
    }

    /// The transport failed or the deadline passed, so there is nobody to answer.
    pub(crate) fn failed(&mut self, error: &Error) {
        tracing::debug!(peer = self.peer.map(tracing::field::display), %error, "handshake failed");
        self.count_refusal(|refusals| match error {
            Error::Timeout(_) => &mut refusals.timeout,
            _ => &mut refusals.disconnected,
        });
    }

    /// Takes this out of the pending handshakes in the statistics. Returns false if it already had an outcome.
    pub(super) fn settle(&mut self) -> bool {
        let is_first = !std::mem::replace(&mut self.has_outcome, true);
        if is_first {
            self.settings.state.pending.fetch_sub(1, Relaxed);
        }
        is_first
    }

    fn count_refusal(&mut self, counter: impl FnOnce(&mut Refusals) -> &mut u64) {
        if self.settle() {
            *counter(&mut lock(&self.settings.state.refusals)) += 1;
        }
    }

    fn stop_counting_as_pending(&mut self) {
        if let Some(address) = self.pending_as.take() {
            lock(&self.settings.state.pending_by_address).remove(address);
        }
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        self.stop_counting_as_pending();
        self.refused_by_application();
    }
}

/// Names the client in what is logged of its handshake.
pub(crate) fn opening_span(peer: Option<SocketAddr>) -> tracing::Span {
    tracing::debug_span!("opening", peer = peer.map(tracing::field::display))
}
