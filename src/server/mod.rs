//! Accepting connections.

mod attempt;
mod balancers;
mod builder;
mod framed;
mod incoming;
mod listener;
mod opening;
mod pending;
mod read;
mod refuse;
mod settings;
mod shutdown;
mod socket;
mod stats;

use std::any::Any;
use std::fmt;
use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock};

pub(crate) use attempt::{Attempt, opening_span};
pub use builder::ServerBuilder;
use http::HeaderMap;
pub use incoming::Incoming;
pub use listener::Listener;
use settings::Settings;
pub use socket::ListeningSocket;
pub use stats::{Refusals, Stats};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::ToSocketAddrs;

use crate::deadline::Deadline;
use crate::engine::{Transport, as_tcp};
pub use crate::limits::Closes;
use crate::limits::Totals;
use crate::lock::lock;
use crate::{Error, WebSocket, handshake};

/// Accepts a connection on any transport, with the default settings. To change any of them, or to shut down
/// cleanly, build a [`Server`].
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
#[doc(alias = "accept_async")]
pub fn accept<S>(io: S) -> impl Future<Output = Result<WebSocket<S>, Error>>
where
    S: AsyncRead + AsyncWrite + Unpin + 'static,
{
    static DEFAULT: LazyLock<Server> = LazyLock::new(Server::default);
    DEFAULT.accept(io)
}

/// Accepts connections and keeps track of them. Build it once: its clones share the settings, the caps, the
/// statistics and the shutdown.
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
#[derive(Clone)]
pub struct Server {
    pub(crate) settings: Arc<Settings>,
    peer: Option<SocketAddr>,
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
        self.listen(socket::bind(address, self.settings.config.nodelay).await?)
    }

    /// Takes over a TCP or Unix socket that is already listening, such as one from systemd or one with
    /// `SO_REUSEPORT`. Handlers, caps and shutdown work as they do after [`bind`](Self::bind).
    ///
    /// It takes a `TcpListener` or a `UnixListener`, from Tokio or from the standard library. The file of a Unix socket
    /// stays yours: remove an old one before you bind, and set its permissions. Its clients have no address, unless a
    /// load balancer names them through the [PROXY protocol](ServerBuilder::proxy_protocol).
    ///
    /// ```no_run
    /// # async fn example(server: halyard_ws::Server) -> Result<(), halyard_ws::Error> {
    /// let listener = server.listen(std::net::TcpListener::bind("127.0.0.1:9001")?)?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Io`] if the socket's address cannot be read, or the socket cannot be registered with the runtime.
    ///
    /// # Panics
    ///
    /// Panics if it is given a socket of the standard library outside a Tokio runtime.
    pub fn listen<L: ListeningSocket>(&self, socket: L) -> Result<Listener<L::Addr>, Error> {
        Ok(Listener::new(self.settings.clone(), socket)?)
    }

    /// Opens a connection on a transport: first TLS if the server has it, then the handshake. A request that fails a
    /// check is answered with a status and a message before the error is returned.
    ///
    /// This is for an accept loop of your own. Otherwise choose [`bind`](Self::bind) and [`Listener::serve`], which
    /// also limit how many handshakes can be under way.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future drops the transport.
    #[doc(alias = "accept_async_with_config")]
    pub fn accept<S>(&self, io: S) -> impl Future<Output = Result<WebSocket<S>, Error>> + use<S>
    where
        S: AsyncRead + AsyncWrite + Unpin + 'static,
    {
        let server = self.clone();
        // Boxed, or the caller's task would keep room for the handshake for as long as the connection lives.
        Box::pin(async move { server.open(io).await?.send_acceptance().await })
    }

    /// Like [`accept`](Self::accept), but stops once the request has passed the checks, for the application to
    /// decide on it.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future drops the transport.
    #[doc(alias("accept_hdr_async", "accept_hdr_async_with_config"))]
    pub fn read_request<S>(&self, io: S) -> impl Future<Output = Result<Incoming<S>, Error>> + use<S>
    where
        S: AsyncRead + AsyncWrite + Unpin + 'static,
    {
        let server = self.clone();
        Box::pin(async move { server.open(io).await })
    }

    /// Takes over a transport on which another HTTP server has already checked the request and sent the 101. With
    /// hyper or axum, choose `hyper::Upgrade` or `axum::WebSocketRequest`, which also check the request.
    ///
    /// The subprotocol and compression are read from that response's headers. `leftover` is whatever was read
    /// beyond the request's head. The server's TLS and Origin settings play no part. At a cap on connections it is
    /// too late for a status, so the transport is dropped and the error names the cap.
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
        let mut attempt = self.attempt_on(&io);
        let mut opened = handshake::server::adopt(&self.settings.config, response_headers)
            .and_then(|opened| attempt.admit_despite_shutdown().map(|()| opened))
            .inspect_err(|error| attempt.refused(error))?;
        opened.leftover = leftover.into();
        Ok(attempt.open(Transport::Plain(io), opened))
    }

    /// The same server, told the address of the client whose connection it is about to be given.
    ///
    /// The address is what `peer_addr` reports, and what the caps for each address and `proxy_protocol` go by. The
    /// server finds it without help on a `TcpStream` and in axum's `ConnectInfo<SocketAddr>`. Use this with hyper,
    /// with other transports, and when a proxy that you trust names the client in a header. Listeners ignore it.
    ///
    /// ```no_run
    /// # async fn example(server: halyard_ws::Server, listener: tokio::net::TcpListener) -> Result<(), halyard_ws::Error> {
    /// let (tcp, peer) = listener.accept().await?;
    /// let ws = server.for_peer(peer).accept(tokio::io::BufReader::new(tcp)).await?;
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn for_peer(&self, address: SocketAddr) -> Self {
        Self { settings: self.settings.clone(), peer: Some(address) }
    }

    /// Stops this server's listeners, closes every connection however it arrived, and waits for them to end.
    ///
    /// Each connection sends Close 1001, or the [`shutdown_code`](ServerBuilder::shutdown_code), when it is next
    /// read, written or dropped. [`shutdown_period`](ServerBuilder::shutdown_period) spreads those over time. New
    /// requests get 503 from now on, and the server cannot be started again.
    ///
    /// The future also waits for the handlers that [`Listener::serve`] and axum's `on_upgrade` have started, so a
    /// handler should spawn it instead of awaiting it. It gives up after
    /// [`shutdown_timeout`](ServerBuilder::shutdown_timeout), logs a warning, and leaves what remains running.
    ///
    /// # Cancel safety
    ///
    /// Nothing happens until the future is polled. Dropping it later tells the remaining connections to close at once.
    pub fn shutdown(&self) -> impl Future<Output = ()> + Send + use<> {
        let settings = self.settings.clone();
        async move {
            let state = &settings.state;
            state.stop.send_replace(true);
            shutdown::close(&settings, state.group.everyone(), state.stop.closed()).await;
        }
    }

    /// A snapshot of the server's counters. It costs the same however many connections there are, and nothing is
    /// counted for each message.
    pub fn stats(&self) -> Stats {
        let state = &self.settings.state;
        let Totals { open, opened, closes } = state.group.totals();
        Stats {
            open_connections: open,
            pending_handshakes: state.pending.load(Ordering::Relaxed),
            memory_in_use: state.group.memory_in_use(),
            accepted_handshakes: opened,
            refusals: lock(&state.refusals).clone(),
            closes,
        }
    }

    /// Begins a handshake. An address from [`for_peer`](Self::for_peer) wins over `peer`.
    pub(crate) fn attempt(&self, peer: Option<SocketAddr>) -> Attempt {
        Attempt::new(self.settings.clone(), self.peer.or(peer), None)
    }

    /// A shutdown waits until this is dropped.
    #[cfg(feature = "axum")]
    pub(crate) fn handler_guard(&self) -> impl Send + use<> {
        self.settings.state.stop.subscribe()
    }

    /// Begins a handshake on a transport, and sets `TCP_NODELAY` if that is a socket.
    fn attempt_on(&self, io: &dyn Any) -> Attempt {
        let settings = &self.settings;
        settings.set_nodelay(io);
        // Asking the socket is a system call, which only these settings need.
        let needs_address = settings.limits.counts_addresses() || settings.balancers.has_networks();
        self.attempt(as_tcp(io).filter(|_| needs_address).and_then(|tcp| tcp.peer_addr().ok()))
    }

    async fn open<S>(self, io: S) -> Result<Incoming<S>, Error>
    where
        S: AsyncRead + AsyncWrite + Unpin + 'static,
    {
        let mut attempt = self.attempt_on(&io);
        let mut deadline = Deadline::new(self.settings.config.open_timeout);
        let outcome = deadline.limit(opening::read(&mut attempt, io)).await;
        match outcome.inspect_err(|error| attempt.failed(error))? {
            Ok(admitted) => Ok(Incoming::new(attempt, admitted, deadline)),
            Err(refused) => Err(refused.answer(&mut attempt).await.into()),
        }
    }
}

impl Default for Server {
    fn default() -> Self {
        Self::builder().build().expect("the default settings are valid")
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Settings { config, policy, limits, .. } = &*self.settings;
        let mut server = f.debug_struct("Server");
        server.field("config", config).field("policy", policy).field("limits", limits).finish_non_exhaustive()
    }
}
