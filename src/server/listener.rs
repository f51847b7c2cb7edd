//! The accept loop.

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use tokio::net::{TcpListener, TcpSocket, TcpStream, ToSocketAddrs, lookup_host};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::deadline::until;
use super::pending::{GRACE, Pending, Ticket};
use super::refuse::Refused;
use super::{Deadline, Incoming, Server, opening};
use crate::connection::Group;
use crate::error::HandshakeError;

/// Room for every client reconnecting at once. The system lowers it to its own limit.
const BACKLOG: u32 = 65_535;
/// How long to wait before accepting again when the system is out of descriptors or memory.
const RETRY: Duration = Duration::from_millis(50);

/// A bound socket, from [`Server::bind`], ready to [`serve`](Self::serve).
#[must_use = "connections are accepted only by `serve`"]
pub struct Listener {
    server: Server,
    socket: TcpListener,
    address: SocketAddr,
    shutdown: Pin<Box<dyn Future<Output = ()> + Send>>,
}

impl Listener {
    /// The bound address, with the port that the system chose if 0 was asked for.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Makes [`serve`](Self::serve) shut down gracefully when `signal` finishes.
    ///
    /// It then stops listening, closes every connection with code 1001, and returns when all connections and
    /// handlers have ended or [`shutdown_timeout`](super::ServerBuilder::shutdown_timeout) has passed. Handlers
    /// that outlast that are left running.
    pub fn shutdown_on(mut self, signal: impl Future + Send + 'static) -> Self {
        self.shutdown = Box::pin(async {
            signal.await;
        });
        self
    }

    /// Calls `handler` in a task of its own for each valid WebSocket request, until shutdown.
    ///
    /// Nothing else ends it: not a failed handshake, a handler that fails or panics, or a lack of file descriptors.
    /// A handler's error is logged at the debug level.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future stops listening and drops unfinished handshakes. Handlers go on running.
    pub async fn serve<H, F, E>(self, handler: H)
    where
        H: Fn(Incoming) -> F + Send + Sync + 'static,
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: fmt::Display,
    {
        let Self { server, socket, shutdown, .. } = self;
        let settings = server.settings.clone();
        let (group, pending) = (Group::new(), EvictOnDrop(Arc::default()));
        let (alive, tasks_ended) = oneshot::channel();
        let shared = Arc::new(Shared { server, handler, group: group.clone(), _alive: alive });

        let accepting = accept_for_ever(socket, shared, &pending.0);
        until(shutdown, until(pending.0.expire(settings.config.open_timeout), accepting)).await;

        tracing::debug!(connections = group.len(), "shutting down");
        group.close_all();
        let ended = async {
            let _ = tasks_ended.await;
            group.fewer_than(1).await;
        };
        // Requests under way may still finish, but a peer that says nothing is not waited for.
        if timeout(settings.limits.shutdown_timeout, until(ended, pending.0.expire(GRACE))).await.is_err() {
            tracing::warn!(connections = group.len(), "`shutdown_timeout` passed before every handler had ended");
        }
    }

    pub(super) async fn bind(server: Server, addresses: impl ToSocketAddrs) -> io::Result<Self> {
        let mut failure = io::Error::new(io::ErrorKind::InvalidInput, "there is no address to listen on");
        for address in lookup_host(addresses).await? {
            match listen(address, server.settings.config.nodelay) {
                Ok(socket) => {
                    let address = socket.local_addr()?;
                    return Ok(Self { server, socket, address, shutdown: Box::pin(std::future::pending()) });
                }
                Err(error) => failure = io::Error::new(error.kind(), format!("cannot listen on {address}: {error}")),
            }
        }
        Err(failure)
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listener").field("address", &self.address).finish_non_exhaustive()
    }
}

/// What each connection's task holds, behind one pointer.
struct Shared<H> {
    server: Server,
    handler: H,
    group: Arc<Group>,
    /// Dropped with the last task, which is how shutdown learns of it.
    _alive: oneshot::Sender<()>,
}

/// Without the loop nothing keeps the deadlines of pending handshakes, so they end with it.
struct EvictOnDrop(Arc<Pending>);

impl Drop for EvictOnDrop {
    fn drop(&mut self) {
        while self.0.evict_oldest(Duration::ZERO).is_ok() {}
    }
}

fn listen(address: SocketAddr, nodelay: bool) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Lets a restarted server bind at once. On Windows it would let another process take over the port.
    socket.set_reuseaddr(!cfg!(windows))?;
    socket.set_nodelay(nodelay)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

async fn accept_for_ever<H, F, E>(socket: TcpListener, shared: Arc<Shared<H>>, pending: &Arc<Pending>)
where
    H: Fn(Incoming) -> F + Send + Sync + 'static,
    F: Future<Output = Result<(), E>> + Send + 'static,
    E: fmt::Display,
{
    let mut inherits_nodelay = None;
    loop {
        let (tcp, peer) = next_connection(&socket, pending).await;
        // Most systems pass the listener's option on, which saves a system call for each connection.
        if !*inherits_nodelay.get_or_insert_with(|| tcp.nodelay().unwrap_or(false)) {
            shared.server.set_nodelay(&tcp);
        }
        let ticket = pending.admit(shared.server.settings.limits.max_pending_handshakes).await;
        let opening = Box::pin(open(shared.server.clone(), shared.group.clone(), tcp, peer, ticket));
        let shared = shared.clone();
        // This future lives as long as the connection: beside the handler's own it holds just two pointers.
        tokio::spawn(async move {
            let Some(incoming) = opening.await else { return };
            if let Err(error) = (shared.handler)(incoming).await {
                tracing::debug!(%error, "handler failed");
            }
        });
    }
}

async fn next_connection(socket: &TcpListener, pending: &Pending) -> (TcpStream, SocketAddr) {
    use io::ErrorKind::{ConnectionAborted, ConnectionRefused, ConnectionReset, Interrupted};
    let mut warned = false;
    loop {
        match socket.accept().await {
            Ok(connection) => return connection,
            // That one client gave up while it waited.
            Err(error)
                if matches!(error.kind(), ConnectionAborted | ConnectionRefused | ConnectionReset | Interrupted) => {}
            Err(error) => {
                if !std::mem::replace(&mut warned, true) {
                    tracing::warn!(%error, "cannot accept connections for now");
                }
                // Slow handshakes may be what holds the descriptors.
                while pending.evict_oldest(GRACE).is_ok() {}
                sleep(RETRY).await;
            }
        }
    }
}

/// Takes a connection as far as the handler, or answers it.
async fn open(server: Server, group: Arc<Group>, tcp: TcpStream, peer: SocketAddr, ticket: Ticket) -> Option<Incoming> {
    let settings = &*server.settings;
    let opening = async {
        let outcome = opening::read(settings, tcp).await;
        let refused = match outcome.inspect_err(|error| tracing::debug!(%peer, %error, "handshake failed")).ok()? {
            Ok(arrival) => {
                // Joining before counting keeps two threads from both taking the last place.
                let membership = group.join();
                if group.len() <= settings.limits.max_connections {
                    let deadline = Deadline::since(ticket.since, settings.config.open_timeout);
                    return Some(Incoming::new(server.clone(), arrival, deadline).on_listener(peer, membership));
                }
                Refused::new(arrival.transport, HandshakeError::TooManyConnections, None)
            }
            Err(refused) => refused,
        };
        tracing::Instrument::instrument(refused.answer(settings), tracing::debug_span!("opening", %peer)).await;
        None
    };
    until(opening, ticket.evicted()).await.unwrap_or_else(|| {
        tracing::debug!(%peer, "handshake dropped for being too slow");
        None
    })
}
