//! Upgrading requests that hyper has received, over HTTP/1.1 or HTTP/2 (RFC 8441).
//!
//! Serve HTTP/1.1 connections `with_upgrades()`, and HTTP/2 ones with `enable_connect_protocol()`.
//!
//! ```
//! use halyard_ws::Server;
//! use halyard_ws::http::{Request, Response};
//! use halyard_ws::hyper::Upgrade;
//!
//! fn respond(server: &Server, mut request: Request<hyper::body::Incoming>) -> Response<String> {
//!     let upgrade = match Upgrade::new(server, &mut request) {
//!         Ok(upgrade) => upgrade,
//!         Err(refusal) => return refusal.into_response(),
//!     };
//!     let (response, opening) = upgrade.accept();
//!     tokio::spawn(async move {
//!         let mut ws = opening.await?;
//!         ws.send("welcome").await?;
//!         ws.close().await
//!     });
//!     response
//! }
//! ```

use std::{fmt, io};

use http::{Request, Response};
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use crate::connection::Transport;
use crate::error::HandshakeError;
use crate::handshake::Opened;
use crate::handshake::server::{Negotiation, response};
use crate::server::Deadline;
use crate::{Error, Server, WebSocket};

/// A valid WebSocket request from an allowed origin, not yet answered. To refuse it, drop this and send any other
/// response.
#[must_use = "the request is not answered yet"]
pub struct Upgrade {
    server: Server,
    negotiation: Negotiation,
    on_upgrade: OnUpgrade,
}

impl Upgrade {
    /// Checks a request as [`Server::accept`] would, and takes its connection. TLS, the limits on the head and the
    /// listener's settings are left to the HTTP server. A request that fails is left as it was.
    pub fn new<B>(server: &Server, request: &mut Request<B>) -> Result<Self, Refusal> {
        let mut head = Request::new(());
        *head.method_mut() = request.method().clone();
        *head.uri_mut() = request.uri().clone();
        *head.version_mut() = request.version();
        *head.headers_mut() = request.headers().clone();
        if let Some(protocol) = request.extensions().get::<hyper::ext::Protocol>() {
            head.extensions_mut().insert(protocol.clone());
        }
        let negotiation =
            Negotiation::new(head, &server.settings.policy).map_err(|failed| Refusal::new(failed.0, &failed.1))?;
        if negotiation.is_legacy() {
            return Err(Refusal::new(HandshakeError::HixieDisabled, negotiation.request()));
        }
        match request.extensions_mut().remove() {
            Some(on_upgrade) => Ok(Self { server: server.clone(), negotiation, on_upgrade }),
            None => Err(Refusal::new(HandshakeError::NotUpgradable, negotiation.request())),
        }
    }

    /// The subprotocols that the client offers, in its order of preference.
    pub fn offered_subprotocols(&self) -> impl Iterator<Item = &str> {
        self.negotiation.offered_subprotocols()
    }

    /// Chooses the subprotocol, in place of the one from the server's
    /// [`subprotocols`](crate::server::ServerBuilder::subprotocols). Fails if the client did not offer it.
    pub fn set_subprotocol(&mut self, name: &str) -> Result<(), Error> {
        Ok(self.negotiation.set_subprotocol(name)?)
    }

    /// The response to give to hyper, to which headers may be added, and the connection that follows it. The future
    /// finishes only after hyper has sent the response, so await it in another task.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future drops the connection.
    pub fn accept<B: Default>(self) -> (Response<B>, impl Future<Output = Result<WebSocket, Error>> + Send + use<B>) {
        let Self { server, negotiation, on_upgrade } = self;
        let (response, opened) = negotiation.accept_as_response(&server.settings.config);
        let request = negotiation.request();
        tracing::debug!(path = request.uri().path(), version = ?request.version(), "handshake accepted");
        // Boxed, so that the opening does not size the caller's task for the life of the connection.
        let opening = Box::pin(async move {
            let upgraded = async { on_upgrade.await.map_err(io::Error::other) };
            let upgraded = Deadline::new(server.settings.config.open_timeout).limit(upgraded).await;
            Ok(take_over(&server, upgraded.inspect_err(|error| tracing::debug!(%error, "handshake failed"))?, opened))
        });
        (response.map(|()| B::default()), opening)
    }
}

impl fmt::Debug for Upgrade {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Upgrade").field("path", &self.negotiation.request().uri().path()).finish_non_exhaustive()
    }
}

/// Why a request cannot be upgraded, and the response that says so.
#[derive(Debug)]
pub struct Refusal {
    error: HandshakeError,
    response: Box<Response<String>>,
}

impl Refusal {
    /// The cause. [`NotWebSocket`](HandshakeError::NotWebSocket) means a plain request, which may be served as such.
    pub fn error(&self) -> &HandshakeError {
        &self.error
    }

    /// The status, headers and message that the library's own listener would send.
    pub fn into_response<B: From<String>>(self) -> Response<B> {
        self.response.map(B::from)
    }

    fn new(error: HandshakeError, request: &Request<()>) -> Self {
        Self { response: Box::new(response::refusal(&error, Some(request))), error }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl std::error::Error for Refusal {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.error.source()
    }
}

/// Takes the bare socket where hyper has one, which frees hyper's buffer and lets `TCP_NODELAY` be set.
fn take_over(server: &Server, upgraded: Upgraded, mut opened: Opened) -> WebSocket {
    let transport = match upgraded.downcast::<TokioIo<TcpStream>>() {
        Ok(parts) => {
            opened.leftover = parts.read_buf.to_vec();
            server.set_nodelay(parts.io.inner());
            Transport::Plain(parts.io.into_inner())
        }
        Err(upgraded) => Transport::hyper(upgraded),
    };
    WebSocket::new(transport, opened)
}
