//! What the clones of a server share: its checked settings, and the state that it keeps across connections.

use std::fmt;
use std::pin::Pin;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex, Once};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use tokio::sync::watch;

use super::balancers::Balancers;
use super::stats::Refusals;
use crate::close::CloseCode;
use crate::config::Config;
use crate::engine::as_tcp;
use crate::error::ConfigError;
use crate::handshake::server::Policy;
use crate::limits::Budget;
use crate::limits::RateLimit;
use crate::limits::{AddressCounts, Group, Rules};

/// The cap on each listener of a server that has no `max_connections`.
const CONNECTIONS_PER_LISTENER: usize = 100_000;

pub(crate) struct Settings {
    pub(crate) config: Arc<Config>,
    pub(crate) policy: Policy,
    pub(super) limits: Limits,
    pub(super) balancers: Balancers,
    pub(super) plain_http: Option<PlainHttp>,
    #[cfg(feature = "tls")]
    pub(super) tls: Option<crate::tls::Acceptor>,
    pub(super) state: ServerState,
}

impl Settings {
    pub(crate) fn set_nodelay(&self, io: &dyn std::any::Any) {
        if let Some(tcp) = as_tcp(io).filter(|_| self.config.nodelay) {
            // This fails only on a socket that is already dead, which the first read reports.
            let _ = tcp.set_nodelay(true);
        }
    }
}

/// The settings that only a server has: its caps, its rate limits and how it shuts down.
#[derive(Clone, Debug)]
pub(super) struct Limits {
    pub(super) max_connections: Option<usize>,
    pub(super) max_connections_per_address: Option<usize>,
    pub(super) max_pending_handshakes: usize,
    pub(super) max_pending_handshakes_per_address: Option<usize>,
    pub(super) ipv6_prefix_length: u8,
    pub(super) memory_budget: Option<usize>,
    pub(super) rate: RateLimit,
    pub(super) shutdown_code: CloseCode,
    pub(super) shutdown_period: Duration,
    pub(super) shutdown_timeout: Duration,
}

impl Limits {
    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        let caps = [
            ("max_connections", self.max_connections),
            ("max_connections_per_address", self.max_connections_per_address),
            ("max_pending_handshakes", Some(self.max_pending_handshakes)),
            ("max_pending_handshakes_per_address", self.max_pending_handshakes_per_address),
            ("memory_budget", self.memory_budget),
            ("max_messages_per_second", self.rate.messages_per_second),
            ("max_bytes_per_second", self.rate.bytes_per_second),
        ];
        if let Some((setting, _)) = caps.into_iter().find(|(_, cap)| *cap == Some(0)) {
            return Err(ConfigError::new(setting, "must be more than zero"));
        }
        if !(1..=128).contains(&self.ipv6_prefix_length) {
            return Err(ConfigError::new("ipv6_prefix_length", "must be from 1 to 128"));
        }
        if !self.shutdown_code.is_sendable() {
            let problem = format!("{} may not be sent in a Close frame", self.shutdown_code);
            return Err(ConfigError::new("shutdown_code", problem));
        }
        Ok(())
    }

    pub(super) fn counts_addresses(&self) -> bool {
        self.max_connections_per_address.is_some() || self.max_pending_handshakes_per_address.is_some()
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_connections: None,
            max_connections_per_address: None,
            max_pending_handshakes: 2048,
            max_pending_handshakes_per_address: None,
            ipv6_prefix_length: 64,
            memory_budget: None,
            rate: RateLimit::default(),
            shutdown_code: CloseCode::GOING_AWAY,
            shutdown_period: Duration::ZERO,
            shutdown_timeout: Duration::from_secs(10),
        }
    }
}

pub(super) struct ServerState {
    /// The connections that have been admitted.
    pub(super) group: Arc<Group>,
    /// How many handshakes have begun and not finished.
    pub(super) pending: AtomicUsize,
    pub(super) pending_by_address: Mutex<AddressCounts>,
    pub(super) refusals: Mutex<Refusals>,
    /// Becomes true to stop the listeners. Each listener and handler holds a receiver while it runs, so a shutdown
    /// waits until no receiver is left.
    pub(super) stop: watch::Sender<bool>,
    pub(super) unknown_address_warning: Once,
}

impl ServerState {
    pub(super) fn new(limits: &Limits) -> Self {
        let group = Group::new(Rules {
            max_members: limits.max_connections.unwrap_or(usize::MAX),
            max_per_subgroup: limits.max_connections.unwrap_or(CONNECTIONS_PER_LISTENER),
            max_per_address: limits.max_connections_per_address,
            ipv6_prefix_length: limits.ipv6_prefix_length,
            shutdown_code: limits.shutdown_code,
            rate: limits.rate,
            budget: limits.memory_budget.map(Budget::new),
        });
        Self {
            group,
            pending: AtomicUsize::new(0),
            pending_by_address: Mutex::new(AddressCounts::new(limits.ipv6_prefix_length)),
            refusals: Mutex::default(),
            stop: watch::Sender::new(false),
            unknown_address_warning: Once::new(),
        }
    }
}

#[derive(Clone)]
pub(super) struct PlainHttp(pub(super) Arc<dyn Fn(Request<()>) -> ResponseFuture + Send + Sync>);

type ResponseFuture = Pin<Box<dyn Future<Output = Response<Bytes>> + Send>>;

impl fmt::Debug for PlainHttp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PlainHttp")
    }
}
