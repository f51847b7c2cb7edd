//! Accepting connections.

mod builder;
mod deadline;
mod incoming;
mod listener;
mod opening;
mod pending;
mod refuse;

use std::fmt;
use std::sync::{Arc, LazyLock};

pub use builder::ServerBuilder;
use builder::Settings;
pub(crate) use deadline::Deadline;
use http::HeaderMap;
pub use incoming::Incoming;
pub use listener::Listener;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::ToSocketAddrs;

use crate::connection::{Transport, as_tcp};
use crate::{Error, WebSocket, handshake};

/// Accepts a connection on any transport, with the default settings of [`Server`].
///
/// ```no_run
/// # async fn example() -> Result<(), halyard_ws::Error> {
/// let listener = tokio::net::TcpListener::bind("127.0.0.1:9001").await?;
/// let (tcp, _) = listener.accept().await?;
/// let mut ws = halyard_ws::accept(tcp).await?;
/// ws.send("welcome").await?;
/// # Ok(()) }
/// ```
///
/// # Cancel safety
///
/// Dropping the future drops the transport.
pub fn accept<S>(io: S) -> impl Future<Output = Result<WebSocket<S>, Error>>
where
    S: AsyncRead + AsyncWrite + Unpin + 'static,
{
    static DEFAULT: LazyLock<Server> = LazyLock::new(Server::default);
    DEFAULT.accept(io)
}

/// Settings for accepting connections. Built once; clones share them.
///
/// ```no_run
/// use halyard_ws::server::Incoming;
/// use halyard_ws::{Error, Server};
///
/// async fn echo(incoming: Incoming) -> Result<(), Error> {
///     let mut ws = incoming.accept().await?;
///     while let Some(message) = ws.recv().await {
///         ws.feed(message?).await?;
///     }
///     Ok(())
/// }
///
/// # async fn example() -> Result<(), Error> {
/// let server = Server::builder().allow_origin("https://example.com").build()?;
/// server.bind("127.0.0.1:9001").await?.serve(echo).await;
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
pub struct Server {
    pub(crate) settings: Arc<Settings>,
}

impl Server {
    /// Starts from the default settings.
    pub fn builder() -> ServerBuilder {
        ServerBuilder::default()
    }

    /// Listens on the first of these addresses that can be bound.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: nothing stays bound.
    pub async fn bind(&self, address: impl ToSocketAddrs) -> Result<Listener, Error> {
        Ok(Listener::bind(self.clone(), address).await?)
    }

    /// Runs the whole opening on a transport: TLS if the server has it, then the handshake. A request that fails a
    /// check is answered with a status and a message before the error is returned.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future drops the transport.
    pub fn accept<S>(&self, io: S) -> impl Future<Output = Result<WebSocket<S>, Error>> + use<S>
    where
        S: AsyncRead + AsyncWrite + Unpin + 'static,
    {
        let server = self.clone();
        // Boxed, so that the opening does not size the caller's task for the life of the connection.
        Box::pin(async move { server.open(io).await?.send_acceptance().await })
    }

    /// Like [`accept`](Self::accept), but stops once the request has passed the checks, for the application to
    /// decide on it.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future drops the transport.
    pub fn read_request<S>(&self, io: S) -> impl Future<Output = Result<Incoming<S>, Error>> + use<S>
    where
        S: AsyncRead + AsyncWrite + Unpin + 'static,
    {
        let server = self.clone();
        Box::pin(async move { server.open(io).await })
    }

    /// Takes over a transport on which another HTTP server has already checked the request and sent the 101.
    ///
    /// The subprotocol and compression are read from that response's headers. `leftover` is whatever was read
    /// beyond the request's head. The server's TLS and Origin settings play no part.
    pub fn adopt<S>(
        &self,
        io: S,
        response_headers: &HeaderMap,
        leftover: impl Into<Vec<u8>>,
    ) -> Result<WebSocket<S>, Error>
    where
        S: AsyncRead + AsyncWrite + Unpin + 'static,
    {
        let mut opened = handshake::server::adopt(&self.settings.config, response_headers)?;
        opened.leftover = leftover.into();
        self.set_nodelay(&io);
        Ok(WebSocket::new(Transport::Plain(io), opened))
    }

    async fn open<S>(self, io: S) -> Result<Incoming<S>, Error>
    where
        S: AsyncRead + AsyncWrite + Unpin + 'static,
    {
        self.set_nodelay(&io);
        let mut deadline = Deadline::new(self.settings.config.open_timeout);
        let outcome = deadline.limit(opening::read(&self.settings, io)).await;
        match outcome.inspect_err(|error| tracing::debug!(%error, "handshake failed"))? {
            Ok(arrival) => Ok(Incoming::new(self, arrival, deadline)),
            Err(refused) => Err(refused.answer(&self.settings).await.into()),
        }
    }

    pub(crate) fn set_nodelay(&self, io: &dyn std::any::Any) {
        if let Some(tcp) = as_tcp(io).filter(|_| self.settings.config.nodelay) {
            // This fails only on a socket that is already dead, which the first read reports.
            let _ = tcp.set_nodelay(true);
        }
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Settings { config, policy, limits, .. } = &*self.settings;
        let mut server = f.debug_struct("Server");
        server.field("config", config).field("policy", policy).field("limits", limits).finish_non_exhaustive()
    }
}
