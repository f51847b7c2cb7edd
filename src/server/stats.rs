//! What a server has counted.

use crate::error::HandshakeError;
use crate::limits::Closes;

/// A snapshot of a server's counters, from [`Server::stats`](super::Server::stats). It covers every way in which a
/// connection can arrive. The totals count from when the server was built.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The connections that are open now.
    pub open_connections: usize,
    /// The handshakes that have begun and are not yet answered.
    pub pending_handshakes: usize,
    /// How much of the [`memory_budget`](super::ServerBuilder::memory_budget) is in use now, in bytes. Without a budget
    /// nothing is counted.
    pub memory_in_use: usize,
    /// The total of handshakes that opened a connection.
    pub accepted_handshakes: u64,
    /// The totals of handshakes that did not.
    pub refusals: Refusals,
    /// The totals of connections that have ended.
    pub closes: Closes,
}

/// How many of a server's handshakes opened no connection, by cause. Each handshake is counted once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusals {
    /// The request was malformed, too large or of another version of the protocol.
    pub bad_request: u64,
    /// The request did not ask for a WebSocket. Those that `plain_http` answers are not counted.
    pub not_websocket: u64,
    /// The request's `Origin` was not allowed.
    pub forbidden_origin: u64,
    /// The server had reached `max_connections`.
    pub server_full: u64,
    /// The client's address had reached one of its caps.
    pub address_full: u64,
    /// The server had been shut down.
    pub shutting_down: u64,
    /// The TLS handshake failed, or only one side spoke TLS.
    pub tls: u64,
    /// A PROXY protocol header was missing, malformed or not expected.
    pub proxy_protocol: u64,
    /// The handshake passed `open_timeout`, or was slow and had to make room for another.
    pub timeout: u64,
    /// The client went away before it was answered.
    pub disconnected: u64,
    /// The application refused the request, dropped it or gave an answer that could not be sent.
    pub application: u64,
}

impl Refusals {
    /// Every count with the name of its field, to use as a metric's label. Later versions may add more.
    pub fn by_cause(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        [
            ("bad_request", self.bad_request),
            ("not_websocket", self.not_websocket),
            ("forbidden_origin", self.forbidden_origin),
            ("server_full", self.server_full),
            ("address_full", self.address_full),
            ("shutting_down", self.shutting_down),
            ("tls", self.tls),
            ("proxy_protocol", self.proxy_protocol),
            ("timeout", self.timeout),
            ("disconnected", self.disconnected),
            ("application", self.application),
        ]
        .into_iter()
    }

    pub(super) fn counter_for(&mut self, error: &HandshakeError) -> &mut u64 {
        use HandshakeError as E;
        match error {
            E::NotWebSocket => &mut self.not_websocket,
            E::ForbiddenOrigin => &mut self.forbidden_origin,
            E::TooManyConnections => &mut self.server_full,
            E::TooManyConnectionsFromAddress | E::TooManyHandshakesFromAddress => &mut self.address_full,
            E::ShuttingDown => &mut self.shutting_down,
            #[cfg(feature = "tls")]
            E::Tls(_) | E::PlainOnTlsPort => &mut self.tls,
            E::TlsOnPlainPort => &mut self.tls,
            E::UnexpectedProxyHeader | E::MissingProxyHeader | E::MalformedProxyHeader => &mut self.proxy_protocol,
            E::IncompleteHead => &mut self.disconnected,
            _ if error.status().is_server_error() => &mut self.application,
            _ => &mut self.bad_request,
        }
    }
}
