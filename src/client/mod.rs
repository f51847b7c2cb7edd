//! Opening connections.

mod builder;
mod dial;
mod exchange;
mod framed;
mod handshake;
mod host_locks;
#[cfg(feature = "hyper")]
mod http2;
mod link;
mod network;
mod no_proxy;
mod offer;
mod opening;
mod proxy;
mod route;
#[cfg(feature = "tls")]
mod secure;
mod target;
mod upgrade;

use std::fmt;
use std::future::poll_fn;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

pub use builder::ClientBuilder;
use builder::Settings;
pub use handshake::Handshake;
use http::{HeaderMap, StatusCode};
use opening::Opening;
use target::SameAs;
pub use target::{IntoTarget, Target};
use tokio::io::{AsyncRead, AsyncWrite};

use crate::WebSocket;
use crate::engine::{Transport, as_tcp};
use crate::error::{ConnectError, Error, Stage};
pub use crate::feed::{FeedSender, Interruption, Reconnecting, Update, Updates};
use crate::handshake::client::response;

/// Opens a connection with the default settings. To change any of them, build a [`Client`].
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
#[doc(alias = "connect_async")]
pub async fn connect<K>(target: impl IntoTarget<K>) -> Result<WebSocket, Error> {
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

    /// Opens a connection to a URL, a [`Target`] with headers of its own, or an `http::Request<()>`.
    ///
    /// The client tries all of a name's addresses, alternating between IPv6 and IPv4. It starts on the next one when an
    /// attempt fails, or after 250 ms.
    ///
    /// # Errors
    ///
    /// [`Error::Connect`], with the stage, the host, the cause and any refusing response; or [`Error::Config`] for a
    /// header or subprotocol that cannot be sent.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future abandons the attempt and closes its socket.
    #[doc(alias("connect_async_with_config", "connect_async_tls_with_config"))]
    pub async fn connect<K>(&self, target: impl IntoTarget<K>) -> Result<WebSocket, Error> {
        // The opening is boxed so that the state of DNS, TLS and HTTP does not enlarge the caller's task for good. The
        // mutex is never locked. It only makes this future `Sync`, which a connector's future may not be.
        let mut opening = Mutex::new(Box::pin(Opening::new(&self.0, target.into_target())?.dial()));
        poll_fn(move |cx| opening.get_mut().unwrap_or_else(PoisonError::into_inner).as_mut().poll(cx)).await
    }

    /// Opens a connection over a transport that already reaches the server, such as a tunnel. `target` is any
    /// [`IntoTarget`]. For a `wss` URL, TLS runs over the transport.
    ///
    /// Proxies, `resolve` and redirects do not apply. To have those, use [`ClientBuilder::connector`].
    ///
    /// # Errors
    ///
    /// As for [`connect`](Self::connect).
    ///
    /// # Cancel safety
    ///
    /// Dropping the future abandons the attempt and drops the transport.
    #[doc(alias("client_async", "client_async_with_config", "client_async_tls", "client_async_tls_with_config"))]
    pub async fn connect_over<S>(
        &self,
        io: S,
        target: impl SameAs<Type: IntoTarget<impl Sized>>,
    ) -> Result<WebSocket<S>, Error>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let opening = Box::pin(Opening::new(&self.0, target.into_same().into_target())?.over(io));
        opening.await.map(WebSocket::detachable)
    }

    /// Begins an opening handshake for another HTTP client to carry. It is always that of RFC 6455 over HTTP/1.1.
    pub fn handshake(&self) -> Handshake {
        Handshake::new(self.0.clone())
    }

    /// Makes a connection of a transport whose opening handshake other code has made and checked, with the help of
    /// a [`Handshake`] or without. If the handshake is still to be made, choose [`connect_over`](Self::connect_over).
    ///
    /// The subprotocol and the compression are read from `response_headers`, those of the 101. `leftover` is
    /// whatever was read beyond its head.
    ///
    /// # Errors
    ///
    /// [`Error::Connect`] if the headers name several subprotocols or an extension that cannot be used, or lack
    /// compression that this client requires. The transport is dropped.
    #[doc(alias("from_raw_socket", "from_partially_read"))]
    pub fn adopt<S>(
        &self,
        io: S,
        response_headers: &HeaderMap,
        leftover: impl Into<Vec<u8>>,
    ) -> Result<WebSocket<S>, Error>
    where
        S: AsyncRead + AsyncWrite + Unpin + 'static,
    {
        let response = response::from_parts(StatusCode::SWITCHING_PROTOCOLS, response_headers);
        let mut opened = self
            .0
            .offer
            .adopt_response(response)
            .map_err(|cause| ConnectError::new(Stage::Upgrade, None, cause, None))?;
        opened.leftover = leftover.into();
        self.0.apply_nodelay(as_tcp(&io));
        Ok(WebSocket::new(Transport::Plain(io), opened, None))
    }

    /// A connection that opens itself again after transient failures. Nothing happens until its
    /// [`recv`](Reconnecting::recv) or [`spawn`](Reconnecting::spawn) is called.
    pub fn reconnecting<K>(&self, target: impl IntoTarget<K>) -> Reconnecting {
        Reconnecting::new(self.clone(), target.into_target(), &self.0.config, self.0.backoff.clone())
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
