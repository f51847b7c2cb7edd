//! A server's settings.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};

use super::Server;
use crate::config::{self, Config};
use crate::error::{ConfigError, Error};
use crate::handshake::head;
use crate::handshake::server::Policy;

/// Builds a [`Server`]. Settings are checked by [`build`](Self::build).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ServerBuilder {
    config: Config,
    policy: Policy,
    limits: Limits,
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
    /// the same port or the default one. `null` stands for local files and sandboxed frames, and any site can make one.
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
    /// returns [`NotWebSocket`](crate::error::HandshakeError::NotWebSocket).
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

    /// The most connections that each [`Listener`](super::Listener) has at once, counted from the call of the
    /// handler. Further requests get 503. Default: 100,000.
    pub fn max_connections(mut self, connections: usize) -> Self {
        self.limits.max_connections = connections;
        self
    }

    /// The most connections that each [`Listener`](super::Listener) has at once that have not reached the handler.
    /// At the limit a newcomer waits for a place, or takes that of the oldest once it is a second old.
    /// Default: 2,048.
    pub fn max_pending_handshakes(mut self, handshakes: usize) -> Self {
        self.limits.max_pending_handshakes = handshakes;
        self
    }

    /// How long a [`Listener`](super::Listener) that shuts down waits for its connections and handlers.
    /// Default: 10 s.
    pub fn shutdown_timeout(mut self, timeout: Duration) -> Self {
        self.limits.shutdown_timeout = timeout;
        self
    }

    config::shared_settings!();

    /// Checks the settings. The error names the first that cannot be used.
    pub fn build(mut self) -> Result<Server, Error> {
        self.config.validate()?;
        self.limits.validate()?;
        self.policy.origins.normalize()?;
        if let Some(name) = self.policy.subprotocols.iter().find(|name| !head::is_token(name.as_bytes())) {
            return Err(ConfigError::new("subprotocols", format!("{name:?} is not an HTTP token")).into());
        }
        let settings = Settings {
            config: Arc::new(self.config),
            policy: self.policy,
            limits: self.limits,
            plain_http: self.plain_http,
            #[cfg(feature = "tls")]
            tls: self.tls.map(|tls| tls.build()).transpose()?.map(Into::into),
        };
        Ok(Server { settings: Arc::new(settings) })
    }
}

#[derive(Default)]
pub(crate) struct Settings {
    pub(crate) config: Arc<Config>,
    pub(crate) policy: Policy,
    pub(super) limits: Limits,
    pub(super) plain_http: Option<PlainHttp>,
    #[cfg(feature = "tls")]
    pub(super) tls: Option<tokio_rustls::TlsAcceptor>,
}

/// The settings of the accept loop.
#[derive(Clone, Debug)]
pub(super) struct Limits {
    pub(super) max_connections: usize,
    pub(super) max_pending_handshakes: usize,
    pub(super) shutdown_timeout: Duration,
}

impl Limits {
    fn validate(&self) -> Result<(), ConfigError> {
        let caps = [("max_connections", self.max_connections), ("max_pending_handshakes", self.max_pending_handshakes)];
        match caps.into_iter().find(|(_, cap)| *cap == 0) {
            Some((setting, _)) => Err(ConfigError::new(setting, "must be more than zero")),
            None => Ok(()),
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self { max_connections: 100_000, max_pending_handshakes: 2048, shutdown_timeout: Duration::from_secs(10) }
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
