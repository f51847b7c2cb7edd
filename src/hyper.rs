//! Upgrading requests that hyper has received, over HTTP/1.1 or HTTP/2 (RFC 8441).
//!
//! Serve HTTP/1.1 connections `with_upgrades()`, and HTTP/2 ones with `enable_connect_protocol()`. HTTP/2 also needs
//! larger windows, and there `Ok` from a send means only that hyper has the bytes: see
//! [the guide](crate::manual::http2).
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

use std::net::SocketAddr;
use std::{fmt, io};

use http::{Request, Response};
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use hyper_util::server::conn::auto;
use tokio::net::TcpStream;

use crate::deadline::Deadline;
use crate::engine::Transport;
use crate::error::HandshakeError;
use crate::handshake::Opened;
use crate::handshake::server::{Negotiation, Policy, response};
use crate::server::{Attempt, opening_span};
use crate::{Error, Server, WebSocket};

/// A valid WebSocket request from an allowed origin, not yet answered. To refuse it, drop this and send any other
/// response.
#[must_use = "the request is not answered yet"]
pub struct Upgrade {
    attempt: Attempt,
    negotiation: Negotiation,
    on_upgrade: OnUpgrade,
}

impl Upgrade {
    /// Checks a request as [`Server::accept`] would, gives it a place under the server's caps, and takes its
    /// connection. A request that fails is left as it was.
    ///
    /// TLS and the limits on the head are left to the HTTP server. hyper does not tell who sent a request, so pass
    /// [`server.for_peer(address)`](Server::for_peer) if the server has caps for each address:
    ///
    /// ```
    /// use std::net::SocketAddr;
    ///
    /// use halyard_ws::hyper::{Refusal, Upgrade};
    /// use halyard_ws::{Server, http::Request};
    ///
    /// fn upgrade<B>(server: &Server, peer: SocketAddr, request: &mut Request<B>) -> Result<Upgrade, Refusal> {
    ///     Upgrade::new(&server.for_peer(peer), request)
    /// }
    /// ```
    pub fn new<B>(server: &Server, request: &mut Request<B>) -> Result<Self, Refusal> {
        Self::from_peer(server, None, request)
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
        let Self { mut attempt, negotiation, on_upgrade } = self;
        let (response, opened) = negotiation.accept_as_response(&attempt.settings.config);
        let (request, peer) = (negotiation.request(), attempt.peer.map(tracing::field::display));
        tracing::debug!(path = request.uri().path(), peer, version = ?request.version(), "handshake accepted");
        // Boxed, or the caller's task would keep room for the handshake for as long as the connection lives.
        let opening = Box::pin(async move {
            let upgraded = async { on_upgrade.await.map_err(explain_failed_upgrade) };
            let upgraded = Deadline::new(attempt.settings.config.open_timeout).limit(upgraded).await;
            let upgraded = upgraded.inspect_err(|error| attempt.failed(error))?;
            Ok(into_websocket(attempt, upgraded, opened))
        });
        (response.map(|()| B::default()), opening)
    }

    pub(crate) fn from_peer<B>(
        server: &Server,
        peer: Option<SocketAddr>,
        request: &mut Request<B>,
    ) -> Result<Self, Refusal> {
        let mut attempt = server.attempt(peer);
        let _span = opening_span(attempt.peer).entered();
        let (negotiation, on_upgrade) =
            check(request, &server.settings.policy).inspect_err(|refusal| attempt.refused(&refusal.error))?;
        let upgrade = Self::admit(attempt, negotiation, on_upgrade)?;
        request.extensions_mut().remove::<OnUpgrade>();
        Ok(upgrade)
    }

    pub(crate) fn admit(
        mut attempt: Attempt,
        negotiation: Negotiation,
        on_upgrade: OnUpgrade,
    ) -> Result<Self, Refusal> {
        match attempt.admit() {
            Ok(()) => Ok(Self { attempt, negotiation, on_upgrade }),
            Err(error) => {
                attempt.refused(&error);
                Err(Refusal::new(error, negotiation.request()))
            }
        }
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
    pub(crate) error: HandshakeError,
    pub(crate) response: Box<Response<String>>,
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

    pub(crate) fn new(error: HandshakeError, request: &Request<()>) -> Self {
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

/// Checks a request, and gives a clone of its `OnUpgrade`. Only one copy may be awaited, so a caller that goes on must
/// remove the request's own.
pub(crate) fn check<B>(request: &Request<B>, policy: &Policy) -> Result<(Negotiation, OnUpgrade), Refusal> {
    let mut head = Request::new(());
    *head.method_mut() = request.method().clone();
    *head.uri_mut() = request.uri().clone();
    *head.version_mut() = request.version();
    *head.headers_mut() = request.headers().clone();
    if let Some(protocol) = request.extensions().get::<hyper::ext::Protocol>() {
        head.extensions_mut().insert(protocol.clone());
    }
    let negotiation = Negotiation::new(head, policy).map_err(|failed| Refusal::new(failed.0, &failed.1))?;
    if negotiation.is_hixie() {
        return Err(Refusal::new(HandshakeError::HixieDisabled, negotiation.request()));
    }
    match request.extensions().get::<OnUpgrade>() {
        Some(on_upgrade) => Ok((negotiation, on_upgrade.clone())),
        None => Err(Refusal::new(HandshakeError::NotUpgradable, negotiation.request())),
    }
}

fn explain_failed_upgrade(error: hyper::Error) -> io::Error {
    if error.is_user() {
        io::Error::other("hyper kept the connection; use `with_upgrades` or `serve_connection_with_upgrades`")
    } else if error.is_canceled() {
        io::Error::other("the client left before it was accepted, or hyper was given another response")
    } else {
        io::Error::other(error)
    }
}

/// Opens the connection, on the bare `TcpStream` if hyper can give it back. That frees hyper's buffer, lets
/// `TCP_NODELAY` be set, and lets the connection see a slow peer's progress.
fn into_websocket(attempt: Attempt, upgraded: Upgraded, mut opened: Opened) -> WebSocket {
    let socket =
        upgraded.downcast::<TokioIo<TcpStream>>().map(|parts| (parts.io, parts.read_buf)).or_else(|upgraded| {
            // hyper-util's automatic builder, which `axum::serve` uses, wraps the socket in a private type.
            auto::upgrade::downcast(upgraded).map(|parts| (parts.io, parts.read_buf))
        });
    let transport = match socket {
        Ok((io, leftover)) => {
            opened.leftover = leftover.to_vec();
            attempt.settings.set_nodelay(io.inner());
            Transport::Plain(io.into_inner())
        }
        Err(upgraded) => Transport::hyper(upgraded),
    };
    attempt.open(transport, opened)
}
