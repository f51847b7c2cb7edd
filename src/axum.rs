//! An axum extractor, for HTTP/1.1 and HTTP/2 (RFC 8441).
//!
//! The router's state is a [`Server`], or gives one through `FromRef`. Route with `any`: over HTTP/2 the method is
//! CONNECT.
//!
//! ```
//! use axum::{Router, response::Response, routing::any};
//! use halyard_ws::{Server, axum::Upgrade};
//!
//! async fn greet(upgrade: Upgrade) -> Response {
//!     upgrade.on_upgrade(async |mut ws| {
//!         ws.send("welcome").await?;
//!         ws.close().await
//!     })
//! }
//!
//! let app: Router = Router::new().route("/ws", any(greet)).with_state(Server::default());
//! ```

use std::fmt;

use axum_core::extract::{FromRef, FromRequestParts};
use axum_core::response::{IntoResponse, Response};
use http::request::Parts;

use crate::hyper::Refusal;
use crate::{Error, Server, WebSocket};

/// Extracts a valid WebSocket request from an allowed origin; any other is answered with a [`Refusal`]. To refuse
/// this one too, drop it and return another response.
#[derive(Debug)]
#[must_use = "the request is not answered yet"]
pub struct Upgrade(crate::hyper::Upgrade);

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
        let (response, opening) = self.0.accept();
        tokio::spawn(async move {
            let Ok(ws) = opening.await else { return };
            if let Err(error) = handler(ws).await {
                tracing::debug!(%error, "handler failed");
            }
        });
        response
    }
}

impl<S: Sync> FromRequestParts<S> for Upgrade
where
    Server: FromRef<S>,
{
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Refusal> {
        let mut request = http::Request::from_parts(parts.clone(), ());
        let upgrade = crate::hyper::Upgrade::new(&Server::from_ref(state), &mut request)?;
        // The copy shared hyper's one handle on the connection, which no other extractor may now wait for.
        parts.extensions.remove::<hyper::upgrade::OnUpgrade>();
        Ok(Self(upgrade))
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        Refusal::into_response(self)
    }
}
