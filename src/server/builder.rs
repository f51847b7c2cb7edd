//! Choosing a server's settings.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};

use super::Server;
use super::balancers::Balancers;
use super::settings::{Limits, PlainHttp, ServerState, Settings};
use crate::close::CloseCode;
use crate::config::{self, Config};
use crate::error::{ConfigError, Error};
use crate::handshake::head;
use crate::handshake::server::Policy;

/// Builds a [`Server`]. Settings are checked by [`build`](Self::build).
#[derive(Clone, Debug, Default)]
#[doc(alias = "WebSocketConfig")]
#[must_use]
pub struct ServerBuilder {
    config: Config,
    policy: Policy,
    limits: Limits,
    balancers: Vec<String>,
    plain_http: Option<PlainHttp>,
    #[cfg(feature = "tls")]
    tls: Option<crate::tls::ServerTls>,
}

impl ServerBuilder {
    /// Serves wss instead of ws. Default: off.
    #[cfg(feature = "tls")]
    pub fn tls(mut self, tls: crate::tls::ServerTls) -> Self {
        self.tls = Some(tls);
        self
    }

    /// Also accepts pages from this origin, such as `https://app.example.com`. Call it once for each.
    ///
    /// By default a request is refused with 403 unless it has no `Origin`, or one with the host of its `Host`, on
    /// the same port or the default one. The origin `null` stands for local files and sandboxed frames. Any site can
    /// make such a frame, so listing `null` admits them all.
    ///
    /// Some devices send a whole URL, such as `https://code.example/someone/client`. Listing one admits exactly that
    /// text. It does not admit `https://code.example`, which is what a browser sends for a page at that URL.
    pub fn allow_origin(mut self, origin: impl Into<String>) -> Self {
        self.policy.origins.listed.push(origin.into());
        self
    }

    /// Accepts pages from every origin. Any site can then connect with its visitors' cookies, so this suits only
    /// servers that are public, or that check the origin or a token themselves.
    pub fn allow_any_origin(mut self) -> Self {
        self.policy.origins.any = true;
        self
    }

    /// The subprotocols that the server speaks, best first. The first that a client offers is chosen; a client that
    /// offers none of them is accepted without one. Default: none.
    ///
    /// A name need not be an HTTP token, but it must be printable ASCII without a comma or a space.
    pub fn subprotocols(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.policy.subprotocols = names.into_iter().map(Into::into).collect();
        self
    }

    /// Also accepts the legacy hixie protocol, except through hyper and axum. Default: off.
    ///
    /// It has no key and no masking, so a page can choose the exact bytes that pass through proxies and caches on
    /// the way here. Turn it on only for clients that speak nothing else, and preferably over TLS.
    #[cfg(feature = "hixie")]
    pub fn hixie(mut self) -> Self {
        self.policy.hixie = true;
        self
    }

    /// Answers requests that do not ask for a WebSocket, such as a health check or a page. Default: 426.
    ///
    /// Each connection gets one response, within `open_timeout`, and request bodies are discarded. The library sets
    /// `Content-Length` and `Connection`, and leaves out the body for HEAD. After answering, [`Server::accept`]
    /// returns [`NotWebSocket`](crate::error::HandshakeError::NotWebSocket). Until the response is sent, the connection
    /// counts as a [pending handshake](Self::max_pending_handshakes).
    ///
    /// ```
    /// use halyard_ws::{Server, http::Response};
    ///
    /// let server = Server::builder().plain_http(|_request| async { Response::new("ok") }).build()?;
    /// # Ok::<(), halyard_ws::Error>(())
    /// ```
    pub fn plain_http<F, B>(mut self, respond: impl Fn(Request<()>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Response<B>> + Send + 'static,
        B: Into<Bytes>,
    {
        self.plain_http = Some(PlainHttp(Arc::new(move |request| {
            let response = respond(request);
            Box::pin(async { response.await.map(Into::into) })
        })));
        self
    }

    /// The most connections that the server has at once, however they arrive. A connection counts from the moment
    /// that its request has passed the checks. Further requests get 503.
    ///
    /// Listeners do not count each other's connections, so that a full public port does not lock you out of a private
    /// one. A server with two of them can therefore have twice this many. [`plain_http`](Self::plain_http) still
    /// answers when the server is full.
    ///
    /// Default: 100,000 for each [`Listener`](super::Listener), and no limit on connections that arrive otherwise.
    pub fn max_connections(mut self, connections: usize) -> Self {
        self.limits.max_connections = Some(connections);
        self
    }

    /// The most connections that one client address has at once. Further requests get 429. Default: no limit.
    ///
    /// Many people can share an address, so leave room. A connection whose address is not known is not counted, and
    /// the first such logs a warning: see [`Server::for_peer`] and [`proxy_protocol`](Self::proxy_protocol). The server
    /// remembers an address only while it has a connection or a handshake, so many addresses cannot fill its memory.
    pub fn max_connections_per_address(mut self, connections: usize) -> Self {
        self.limits.max_connections_per_address = Some(connections);
        self
    }

    /// The most pending handshakes that each [`Listener`](super::Listener) has at once. A handshake is pending from
    /// when the client connects until its request reaches the handler. Default: 2,048.
    ///
    /// At the limit, a new connection waits until one of them finishes. If the oldest has taken more than a second, it
    /// is dropped to make room. A crowd of real clients is thus slowed down, and only stalled ones are turned away.
    pub fn max_pending_handshakes(mut self, handshakes: usize) -> Self {
        self.limits.max_pending_handshakes = handshakes;
        self
    }

    /// The most connections that one client address has at once whose requests are still being read. Further ones
    /// get 429. Default: no limit.
    ///
    /// Over TLS a 429 costs a TLS handshake, so only eight at a time are sent to an address, and its other
    /// connections are closed. hyper and axum read requests themselves, so this does not apply to them.
    pub fn max_pending_handshakes_per_address(mut self, handshakes: usize) -> Self {
        self.limits.max_pending_handshakes_per_address = Some(handshakes);
        self
    }

    /// IPv6 addresses that share this many leading bits count as one address for the caps, because one client
    /// usually has a whole network to choose from. Default: 64.
    pub fn ipv6_prefix_length(mut self, bits: u8) -> Self {
        self.limits.ipv6_prefix_length = bits;
        self
    }

    /// The most memory that all connections hold together in messages that have partly arrived, inflated data and
    /// queued output. Default: no limit.
    ///
    /// Past it, the connections that hold most fail with [`Error::OverBudget`] and close code 1013, until the rest fit.
    /// A single message larger than the budget gets 1009. Messages that you have received, a hub's backlogs and the
    /// fixed cost of each connection are not counted.
    ///
    /// A connection can hold a reply and the next message at once, so allow at least twice
    /// [`max_message_size`](Self::max_message_size). Sending a message larger than the budget fails its connection.
    pub fn memory_budget(mut self, bytes: usize) -> Self {
        self.limits.memory_budget = Some(bytes);
        self
    }

    /// How many messages, pings and pongs each connection takes from its peer in a second. A peer that sends more is
    /// read more slowly, and nothing is dropped. One that has been quiet may send a second's worth at once.
    /// Default: no limit.
    ///
    /// A flood of pings is slowed down even without this, unless you read with `recv_event` or `into_events`. After 24
    /// pings or pongs in a row in one read, the connection reads only 4 KiB at a time and pauses in between. That lets
    /// about 300 to 2,000 through each second, depending on their size.
    pub fn max_messages_per_second(mut self, messages: usize) -> Self {
        self.limits.rate.messages_per_second = Some(messages);
        self
    }

    /// Like [`max_messages_per_second`](Self::max_messages_per_second), in bytes. A compressed message counts at its
    /// inflated size. Default: no limit.
    pub fn max_bytes_per_second(mut self, bytes: usize) -> Self {
        self.limits.rate.bytes_per_second = Some(bytes);
        self
    }

    /// The load balancers that begin each connection with a PROXY protocol header, of version 1 or 2. `peer_addr`
    /// and the caps for each address then use the client that the header names. Default: none.
    ///
    /// Each entry is an IP address, a network such as `10.0.0.0/8`, or `unix` for every peer on a Unix socket. A
    /// listed peer must send the header. Any other peer is served as a direct client, and is refused if it sends one.
    /// The header is read before TLS and within `open_timeout`. hyper and axum do not read it.
    ///
    /// ```
    /// let server = halyard_ws::Server::builder().proxy_protocol(["10.0.0.0/8", "::1"]).build()?;
    /// # Ok::<(), halyard_ws::Error>(())
    /// ```
    pub fn proxy_protocol(mut self, balancers: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.balancers = balancers.into_iter().map(Into::into).collect();
        self
    }

    /// The close code that a shutdown sends, such as [`CloseCode::SERVICE_RESTART`]. Default: 1001.
    pub fn shutdown_code(mut self, code: impl Into<CloseCode>) -> Self {
        self.limits.shutdown_code = code.into();
        self
    }

    /// Spreads the Close frames of a shutdown evenly over this period, so that the clients do not all reconnect in
    /// the same second. A connection works as usual until its turn. Default: zero, which closes all at once.
    pub fn shutdown_period(mut self, period: Duration) -> Self {
        self.limits.shutdown_period = period;
        self
    }

    /// How long a shutdown waits for connections and handlers, after its
    /// [`shutdown_period`](Self::shutdown_period). Default: 10 s.
    pub fn shutdown_timeout(mut self, timeout: Duration) -> Self {
        self.limits.shutdown_timeout = timeout;
        self
    }

    config::shared_settings!();

    /// Checks the settings. The error names the first that cannot be used.
    pub fn build(mut self) -> Result<Server, Error> {
        self.config.validate()?;
        self.limits.validate()?;
        self.config.max_message_size =
            self.config.max_message_size.min(self.limits.memory_budget.unwrap_or(usize::MAX));
        self.policy.origins.normalize()?;
        if let Some(name) = self.policy.subprotocols.iter().find(|name| !head::is_subprotocol(name)) {
            let problem =
                format!("{name:?} is empty, or has a comma, a space or a character that is not printable ASCII");
            return Err(ConfigError::new("subprotocols", problem).into());
        }
        let settings = Settings {
            config: Arc::new(self.config),
            policy: self.policy,
            state: ServerState::new(&self.limits),
            limits: self.limits,
            balancers: Balancers::parse(&self.balancers)?,
            plain_http: self.plain_http,
            #[cfg(feature = "tls")]
            tls: self.tls.map(|tls| tls.build()).transpose()?,
        };
        Ok(Server { settings: Arc::new(settings), peer: None })
    }
}
