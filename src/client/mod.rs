//! Opening connections.

mod backoff;
mod builder;
mod dial;
mod exchange;
#[cfg(feature = "hyper")]
mod http2;
mod no_proxy;
mod opening;
mod proxy;
mod reconnect;
mod route;
mod target;
mod turns;
mod upgrade;

use std::fmt;
use std::sync::{Arc, OnceLock};

pub use builder::ClientBuilder;
use builder::Settings;
use http::{HeaderMap, Response, StatusCode};
use opening::Opening;
pub use reconnect::{Interruption, Reconnecting, Update};
pub use target::Target;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::WebSocket;
use crate::connection::Transport;
use crate::error::{ConnectError, Error, Stage};

/// Opens a connection with a [`Client`]'s default settings.
///
/// ```no_run
/// # async fn example() -> Result<(), halyard_ws::Error> {
/// let mut ws = halyard_ws::connect("wss://example.com/feed").await?;
/// ws.send("hello").await?;
/// # Ok(())
/// # }
/// ```
///
/// All calls share one client, which reads the proxy variables at the first.
///
/// # Errors
///
/// As for [`Client::connect`].
///
/// # Cancel safety
///
/// Dropping the future abandons the attempt and closes its socket.
pub async fn connect(target: impl Into<Target>) -> Result<WebSocket, Error> {
    static SHARED: OnceLock<Client> = OnceLock::new();
    SHARED.get_or_init(Client::default).connect(target).await
}

/// Opens connections with one set of settings. Build it once; clones share them.
///
/// ```no_run
/// use halyard_ws::Client;
///
/// # async fn example() -> Result<(), halyard_ws::Error> {
/// let client = Client::builder().header("Authorization", "Bearer token").subprotocols(["chat.v2"]).build()?;
/// let ws = client.connect("wss://example.com/chat").await?;
/// println!("speaking {:?}", ws.subprotocol());
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Client(Arc<Settings>);

impl Client {
    /// Starts from the default settings.
    pub fn builder() -> ClientBuilder {
        ClientBuilder::default()
    }

    /// Opens a connection to a URL, or to a [`Target`] with headers of its own.
    ///
    /// # Errors
    ///
    /// [`Error::Connect`], with the stage, the host, the cause and any refusing response; or [`Error::Config`] for a
    /// header that cannot be sent.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future abandons the attempt and closes its socket.
    pub async fn connect(&self, target: impl Into<Target>) -> Result<WebSocket, Error> {
        // Boxed, or the state of DNS, TLS and HTTP would size the caller's task for the connection's whole life.
        let opening = Box::pin(Opening::new(&self.0, target.into())?.dial());
        opening.await
    }

    /// Opens a connection over a transport that already reaches the server, such as a Unix socket or a tunnel.
    /// For a `wss` URL, TLS runs over it. Proxies, `resolve` and redirects do not apply.
    ///
    /// # Errors
    ///
    /// As for [`connect`](Self::connect).
    ///
    /// # Cancel safety
    ///
    /// Dropping the future abandons the attempt and drops the transport.
    pub async fn connect_over<S>(&self, io: S, target: impl Into<Target>) -> Result<WebSocket<S>, Error>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let opening = Box::pin(Opening::new(&self.0, target.into())?.over(io));
        opening.await
    }

    /// Makes a connection of a transport whose opening handshake other code has made and checked.
    ///
    /// The subprotocol and the compression are read from `response_headers`, those of the 101. `leftover` is
    /// whatever was read beyond its head.
    ///
    /// # Errors
    ///
    /// [`Error::Connect`] if the headers name several subprotocols or an extension that cannot be used, or lack
    /// compression that this client requires. The transport is dropped.
    pub fn adopt<S>(
        &self,
        io: S,
        response_headers: &HeaderMap,
        leftover: impl Into<Vec<u8>>,
    ) -> Result<WebSocket<S>, Error>
    where
        S: AsyncRead + AsyncWrite + Unpin + 'static,
    {
        let mut response = Response::new(());
        *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
        *response.headers_mut() = response_headers.clone();
        let mut opened =
            self.0.adopted(response).map_err(|cause| ConnectError::new(Stage::Upgrade, None, cause, None))?;
        opened.leftover = leftover.into();
        self.0.tune(&io);
        Ok(WebSocket::new(Transport::Plain(io), opened))
    }

    /// A connection that opens itself again after passing failures. Nothing happens until its
    /// [`recv`](Reconnecting::recv) is called.
    pub fn reconnecting(&self, target: impl Into<Target>) -> Reconnecting {
        Reconnecting::new(self.clone(), target.into())
    }
}

impl Default for Client {
    fn default() -> Self {
        Self::builder().build().expect("the default settings are valid")
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("config", &self.0.config)
            .field("headers", &self.0.headers)
            .field("dialect", &self.0.dialect)
            .finish_non_exhaustive()
    }
}
