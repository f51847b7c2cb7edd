//! A server's bookkeeping for one handshake: how it counts against the caps, and in the statistics.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::io::{AsyncRead, AsyncWrite};

use super::settings::Settings;
use super::stats::Refusals;
use crate::engine::Transport;
use crate::error::HandshakeError;
use crate::handshake::Opened;
use crate::limits::{Membership, Subgroup};
use crate::lock::lock;
use crate::{Error, WebSocket};

/// How many refusals can be on their way to an address that is over its cap. Each holds a socket while it is sent.
const MAX_REFUSALS_IN_PROGRESS: usize = 8;

/// A handshake in progress. Every connection of a server begins as one, however it arrives. If it is dropped before it
/// has finished, the statistics count it as refused by the application.
pub(crate) struct Attempt {
    pub(crate) settings: Arc<Settings>,
    pub(crate) peer: Option<SocketAddr>,
    /// The connections of the listener that accepted this one, if a listener did.
    listener: Option<Arc<Subgroup>>,
    began_after_shutdown: bool,
    /// Set while this handshake counts towards that address's `max_pending_handshakes_per_address`.
    counted_address: Option<IpAddr>,
    /// Its place among the server's connections, once it has been admitted.
    membership: Option<Membership>,
    is_finished: bool,
}

/// Where a handshake stands against `max_pending_handshakes_per_address`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AddressCap {
    Within,
    /// The client gets a 429.
    Over,
    /// Over the cap, with [`MAX_REFUSALS_IN_PROGRESS`] on their way already. This refusal must not wait for the client.
    TooManyRefusals,
}

impl Attempt {
    pub(super) fn new(settings: Arc<Settings>, peer: Option<SocketAddr>, listener: Option<Arc<Subgroup>>) -> Self {
        settings.state.pending.fetch_add(1, Relaxed);
        let began_after_shutdown = settings.state.group.everyone().is_closing();
        Self {
            settings,
            peer,
            listener,
            began_after_shutdown,
            counted_address: None,
            membership: None,
            is_finished: false,
        }
    }

    /// Counts this among the pending handshakes of its address, until it is admitted or dropped.
    pub(super) fn count_as_pending(&mut self) -> AddressCap {
        let Some((peer, max)) = self.peer.zip(self.settings.limits.max_pending_handshakes_per_address) else {
            return AddressCap::Within;
        };
        let count =
            lock(&self.settings.state.pending_by_address).add(peer.ip(), max.saturating_add(MAX_REFUSALS_IN_PROGRESS));
        self.counted_address = count.map(|_| peer.ip());
        match count {
            Some(count) if count <= max => AddressCap::Within,
            Some(_) => AddressCap::Over,
            None => AddressCap::TooManyRefusals,
        }
    }

    /// Takes a place among the server's connections for a request that has passed the checks. A handshake that was
    /// under way when a shutdown began may still open, and is then closed like the other connections.
    pub(crate) fn admit(&mut self) -> Result<(), HandshakeError> {
        if self.began_after_shutdown { Err(HandshakeError::ShuttingDown) } else { self.admit_despite_shutdown() }
    }

    /// Like [`admit`](Self::admit), but checks only the caps. A handshake that another server has answered cannot get a
    /// 503, so during a shutdown it opens and is then closed.
    pub(super) fn admit_despite_shutdown(&mut self) -> Result<(), HandshakeError> {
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
        let membership = self.into_membership();
        WebSocket::new(transport, opened, Some(membership))
    }

    /// Counts the handshake as accepted, and gives its place among the server's connections.
    pub(super) fn into_membership(mut self) -> Membership {
        let membership = self.membership.take().expect("a handshake is admitted before it opens");
        membership.opened();
        self.mark_finished();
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

    /// Takes this out of the pending handshakes in the statistics. Returns false if it had finished already.
    pub(super) fn mark_finished(&mut self) -> bool {
        let is_first = !std::mem::replace(&mut self.is_finished, true);
        if is_first {
            self.settings.state.pending.fetch_sub(1, Relaxed);
        }
        is_first
    }

    fn count_refusal(&mut self, counter: impl FnOnce(&mut Refusals) -> &mut u64) {
        if self.mark_finished() {
            *counter(&mut lock(&self.settings.state.refusals)) += 1;
        }
    }

    fn stop_counting_as_pending(&mut self) {
        if let Some(address) = self.counted_address.take() {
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

/// A span that adds the client's address to the log events of its handshake.
pub(crate) fn opening_span(peer: Option<SocketAddr>) -> tracing::Span {
    tracing::debug_span!("opening", peer = peer.map(tracing::field::display))
}
