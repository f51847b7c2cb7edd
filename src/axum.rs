//! axum extractors, for HTTP/1.1 and HTTP/2 (RFC 8441).
//!
//! [`WebSocketRequest`] works with any router state. Route with `any`, because over HTTP/2 the method is CONNECT.
//!
//! ```
//! use std::sync::Arc;
//!
//! use axum::{Router, extract::State, response::Response, routing::any};
//! use halyard_ws::{Server, axum::WebSocketRequest};
//!
//! struct App {
//!     server: Server,
//! }
//!
//! async fn greet(State(app): State<Arc<App>>, request: WebSocketRequest) -> Response {
//!     request.on_upgrade(&app.server, async |mut ws| {
//!         ws.send("welcome").await?;
//!         ws.close().await
//!     })
//! }
//!
//! let app = Arc::new(App { server: Server::default() });
//! let router: Router = Router::new().route("/ws", any(greet)).with_state(app);
//! ```
//!
//! Serve the router with `into_make_service_with_connect_info::<SocketAddr>()` to let the server know each client's
//! address, which its caps for each address need.
//!
//! Origins, subprotocols, message limits, keepalive, compression and the caps on connections come from the [`Server`].
//! Two routes that need different settings can use two of them. TLS and everything about reading the request belong to
//! axum and hyper.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Mutex;

use axum::extract::ConnectInfo;
use axum_core::extract::{FromRef, FromRequestParts};
use axum_core::response::{IntoResponse, Response};
use http::Request;
use http::request::Parts;
use hyper::upgrade::OnUpgrade;

use crate::handshake::server::{Negotiation, Policy};
use crate::hyper::Refusal;
use crate::lock::lock;
use crate::server::opening_span;
use crate::{Error, Server, WebSocket};

/// Extracts a well-formed WebSocket request, with any router state. Any other request is answered with a
/// [`Refusal`]. To refuse this one too, drop it and return another response.
///
/// No [`Server`] is involved until [`on_upgrade`](Self::on_upgrade), which is where the origin and the caps are
/// checked. So do the work that only an accepted client may cause in the handler, and not before.
#[doc(alias = "WebSocketUpgrade")]
#[must_use = "the request is not answered yet"]
pub struct WebSocketRequest {
    negotiation: Negotiation,
    on_upgrade: OnUpgrade,
    peer: Option<SocketAddr>,
    /// The mutex only makes the request `Sync`, so that a route can hold a reference to it while it awaits.
    callbacks: Mutex<ErrorCallbacks>,
}

#[derive(Default)]
struct ErrorCallbacks {
    failed_upgrade: Option<Box<dyn FnOnce(Error) + Send>>,
    handler_error: Option<HandlerErrorCallback>,
}

type HandlerErrorCallback = Box<dyn FnOnce(&dyn fmt::Display) + Send>;

impl WebSocketRequest {
    /// The subprotocols that the client offers, in its order of preference.
    pub fn offered_subprotocols(&self) -> impl Iterator<Item = &str> {
        self.negotiation.offered_subprotocols()
    }

    /// Chooses the subprotocol, in place of the one from the server's
    /// [`subprotocols`](crate::server::ServerBuilder::subprotocols).
    ///
    /// # Errors
    ///
    /// [`Error::Handshake`] if the client did not offer it. The choice then stays as it was.
    pub fn set_subprotocol(&mut self, name: &str) -> Result<(), Error> {
        Ok(self.negotiation.set_subprotocol(name)?)
    }

    /// Calls `observe` if [`on_upgrade`](Self::on_upgrade) never gets to run its handler: because the server refuses
    /// the request, the client goes away, or the response is not sent within `open_timeout`.
    pub fn on_failed_upgrade(self, observe: impl FnOnce(Error) + Send + 'static) -> Self {
        lock(&self.callbacks).failed_upgrade = Some(Box::new(observe));
        self
    }

    /// Calls `observe` if the handler returns an error. To act on the error's type, match on it in the handler.
    pub fn on_handler_error(self, observe: impl FnOnce(&dyn fmt::Display) + Send + 'static) -> Self {
        lock(&self.callbacks).handler_error = Some(Box::new(observe));
        self
    }

    /// The response to return, to which headers may be added. Once it has been sent, `handler` runs in a task of
    /// its own. It may return `()` or a `Result`, whose error is logged at the debug level.
    ///
    /// If `server` does not allow the request's origin, is at a cap or has been shut down, the response is a refusal
    /// and `handler` is dropped.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    #[must_use = "the connection opens only if this response is sent"]
    pub fn on_upgrade<F>(self, server: &Server, handler: impl FnOnce(WebSocket) -> F + Send + 'static) -> Response
    where
        F: Future<Output: HandlerOutput> + Send + 'static,
    {
        let Self { mut negotiation, on_upgrade, peer, callbacks } = self;
        let callbacks = std::mem::take(&mut *lock(&callbacks));
        let mut attempt = server.attempt(peer);
        let span = opening_span(attempt.peer).entered();
        let upgrade =
            match negotiation.apply_policy(&server.settings.policy).inspect_err(|error| attempt.refused(error)) {
                Ok(()) => crate::hyper::Upgrade::admit(attempt, negotiation, on_upgrade),
                Err(error) => Err(Refusal::new(error, negotiation.request())),
            };
        drop(span);
        match upgrade {
            Ok(upgrade) => spawn_handler(server, upgrade, callbacks, handler),
            Err(Refusal { error, response }) => {
                if let Some(observe) = callbacks.failed_upgrade {
                    observe(error.into());
                }
                response.map(Into::into)
            }
        }
    }
}

impl<S: Sync> FromRequestParts<S> for WebSocketRequest {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let _span = opening_span(peer_of(parts)).entered();
        let mut any_origin = Policy::default();
        any_origin.origins.any = true;
        let (negotiation, on_upgrade) = crate::hyper::check(&Request::from_parts(parts.clone(), ()), &any_origin)?;
        parts.extensions.remove::<OnUpgrade>();
        Ok(Self { negotiation, on_upgrade, peer: peer_of(parts), callbacks: Mutex::default() })
    }
}

/// Shows the path alone, since the query and the headers may hold credentials.
impl fmt::Debug for WebSocketRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.negotiation.request().uri().path();
        f.debug_struct("WebSocketRequest").field("path", &path).finish_non_exhaustive()
    }
}

/// What a handler may return: `()`, or a `Result<(), E>` whose error can be displayed. No other type can implement
/// this.
pub trait HandlerOutput: sealed::Sealed {}

impl HandlerOutput for () {}

impl<E: fmt::Display> HandlerOutput for Result<(), E> {}

mod sealed {
    use std::fmt::Display;

    pub trait Sealed {
        fn error(&self) -> Option<&dyn Display>;
    }

    impl Sealed for () {
        fn error(&self) -> Option<&dyn Display> {
            None
        }
    }

    impl<E: Display> Sealed for Result<(), E> {
        fn error(&self) -> Option<&dyn Display> {
            self.as_ref().err().map(|error| error as _)
        }
    }
}

/// Extracts a valid WebSocket request from an allowed origin; any other is answered with a [`Refusal`]. To refuse
/// this one too, drop it and return another response.
///
/// Use [`WebSocketRequest`] unless the origin and the caps must be checked before the route runs. For that, the
/// router's state must be a [`Server`], or give one through `FromRef`.
#[must_use = "the request is not answered yet"]
pub struct Upgrade(crate::hyper::Upgrade, Server);

impl Upgrade {
    /// The subprotocols that the client offers, in its order of preference.
    pub fn offered_subprotocols(&self) -> impl Iterator<Item = &str> {
        self.0.offered_subprotocols()
    }

    /// Chooses the subprotocol, in place of the one from the server's
    /// [`subprotocols`](crate::server::ServerBuilder::subprotocols). Fails if the client did not offer it.
    pub fn set_subprotocol(&mut self, name: &str) -> Result<(), Error> {
        self.0.set_subprotocol(name)
    }

    /// The response to return, to which headers may be added. Once it has been sent, `handler` runs in a task of
    /// its own. A handler's error is logged at the debug level.
    #[must_use = "the connection opens only if this response is sent"]
    pub fn on_upgrade<F, E>(self, handler: impl FnOnce(WebSocket) -> F + Send + 'static) -> Response
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: fmt::Display,
    {
        spawn_handler(&self.1, self.0, ErrorCallbacks::default(), handler)
    }
}

impl<S: Sync> FromRequestParts<S> for Upgrade
where
    Server: FromRef<S>,
{
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Refusal> {
        let (server, mut request) = (Server::from_ref(state), Request::from_parts(parts.clone(), ()));
        let upgrade = crate::hyper::Upgrade::from_peer(&server, peer_of(parts), &mut request)?;
        // `upgrade` holds a clone of hyper's `OnUpgrade`. Remove the original, so that no other extractor awaits it.
        parts.extensions.remove::<OnUpgrade>();
        Ok(Self(upgrade, server))
    }
}

impl fmt::Debug for Upgrade {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        Refusal::into_response(self)
    }
}

fn peer_of(parts: &Parts) -> Option<SocketAddr> {
    parts.extensions.get::<ConnectInfo<SocketAddr>>().map(|info| info.0)
}

/// Spawns the task that waits for the connection and runs its handler, and gives the response that opens it.
fn spawn_handler<F>(
    server: &Server,
    upgrade: crate::hyper::Upgrade,
    callbacks: ErrorCallbacks,
    handler: impl FnOnce(WebSocket) -> F + Send + 'static,
) -> Response
where
    F: Future<Output: HandlerOutput> + Send + 'static,
{
    let (response, opening) = upgrade.accept();
    let guard = server.handler_guard();
    tokio::spawn(async move {
        let _guard = guard;
        // The connection is moved into the handler before the next await, or the task would keep room for two.
        let handling = match opening.await {
            Ok(ws) => handler(ws),
            Err(error) => return callbacks.failed_upgrade.map_or((), |observe| observe(error)),
        };
        if let Some(error) = sealed::Sealed::error(&handling.await) {
            tracing::debug!(%error, "handler failed");
            if let Some(observe) = callbacks.handler_error {
                observe(error);
            }
        }
    });
    response
}
