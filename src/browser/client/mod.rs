//! Opening connections.

mod builder;
mod target;

use std::fmt;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

pub use builder::ClientBuilder;
use target::{Endpoint, check_subprotocols};
pub use target::{IntoTarget, Target};

use super::runtime::sleep;
use super::socket::Socket;
use crate::error::{ConnectCause, ConnectError, Stage};
pub use crate::feed::{FeedSender, Interruption, Reconnecting, Update, Updates};
use crate::{Error, WebSocket};

/// Opens a connection with the default settings.
///
/// # Errors
///
/// As for [`Client::connect`].
///
/// # Cancel safety
///
/// Dropping the future abandons the attempt and closes its socket.
pub async fn connect<K>(target: impl IntoTarget<K>) -> Result<WebSocket, Error> {
    Client::default().connect(target).await
}

/// Opens connections with one set of settings. Build it once; clones share them.
#[derive(Clone, Default)]
pub struct Client(Arc<ClientBuilder>);

impl Client {
    /// Starts from the default settings.
    pub fn builder() -> ClientBuilder {
        ClientBuilder::default()
    }

    /// Opens a connection to a URL, or to a [`Target`] with subprotocols of its own.
    ///
    /// # Errors
    ///
    /// [`Error::Connect`], whose cause is [`ConnectCause::HiddenByBrowser`] for a refusal and for any failure of the
    /// network; or [`Error::Config`] for a subprotocol that cannot be sent.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future abandons the attempt and closes its socket.
    pub async fn connect<K>(&self, target: impl IntoTarget<K>) -> Result<WebSocket, Error> {
        let target = target.into_target();
        let endpoint =
            Endpoint::parse(&target.url).map_err(|cause| ConnectError::new(Stage::Url, None, cause, None))?;
        let subprotocols = target.subprotocols.as_ref().unwrap_or(&self.0.subprotocols);
        check_subprotocols(subprotocols)?;

        let failure = |stage, cause| Error::from(ConnectError::new(stage, endpoint.host.clone(), cause, None));
        let socket = Socket::new(&endpoint.url, subprotocols, self.0.config.clone())
            .ok_or_else(|| failure(Stage::Url, ConnectCause::ForbiddenByBrowser))?;
        let mut deadline = pin!(sleep(self.0.config.open_timeout));
        let opening = poll_fn(|cx| match socket.poll_opened(cx) {
            Poll::Ready(true) => Poll::Ready(Ok(())),
            Poll::Ready(false) => Poll::Ready(Err(ConnectCause::HiddenByBrowser)),
            Poll::Pending => deadline.as_mut().poll(cx).map(|()| Err(ConnectCause::TimedOut)),
        });
        opening.await.map_err(|cause| failure(Stage::Upgrade, cause))?;
        Ok(WebSocket { socket })
    }

    /// A connection that opens itself again after transient failures. Nothing happens until its
    /// [`recv`](Reconnecting::recv) or [`spawn`](Reconnecting::spawn) is called.
    pub fn reconnecting<K>(&self, target: impl IntoTarget<K>) -> Reconnecting {
        Reconnecting::new(self.clone(), target.into_target(), &self.0.config, self.0.backoff.clone())
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}
