//! The accept loop.

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{oneshot, watch};
use tokio::time::sleep;

use super::attempt::Attempt;
use super::incoming::Incoming;
use super::opening::{self, Arrival};
use super::pending::{GRACE, Pending, Ticket};
use super::settings::Settings;
use super::shutdown;
use super::socket::{ListeningSocket, Socket, Stream};
use crate::deadline::{Deadline, until};
use crate::error::Timeout;
use crate::limits::Cohort;

/// How long to wait before accepting again when the system is out of descriptors or memory.
const RETRY: Duration = Duration::from_millis(50);

/// A bound socket, from [`Server::bind`](super::Server::bind) or [`Server::listen`](super::Server::listen), ready to
/// [`serve`](Self::serve). `A` is the type of its address, which differs only for a Unix socket.
#[must_use = "connections are accepted only by `serve`"]
pub struct Listener<A = SocketAddr> {
    settings: Arc<Settings>,
    socket: Socket,
    address: A,
    signal: Signal,
}

type Signal = Pin<Box<dyn Future<Output = ()> + Send>>;

impl<A> Listener<A> {
    /// The bound address, with the port that the system chose if 0 was asked for.
    pub fn local_addr(&self) -> A
    where
        A: Clone,
    {
        self.address.clone()
    }

    /// Makes [`serve`](Self::serve) shut down gracefully when `signal` finishes.
    ///
    /// This does what [`Server::shutdown`](super::Server::shutdown) does, but only to this listener and to the
    /// connections that came through it. `serve` returns when that is over.
    pub fn shutdown_on(mut self, signal: impl Future + Send + 'static) -> Self {
        self.signal = Box::pin(async {
            signal.await;
        });
        self
    }

    /// Calls `handler` in a task of its own for each valid WebSocket request, until this listener or its whole server
    /// has shut down.
    ///
    /// Nothing else ends it: not a failed handshake, a handler that fails or panics, or a lack of file descriptors.
    /// A handler's error is logged at the debug level.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future stops listening and drops unfinished handshakes. Handlers go on running.
    pub fn serve<H, F, E>(self, handler: H) -> impl Future<Output = ()> + Send
    where
        H: Fn(Incoming) -> F + Send + Sync + 'static,
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: fmt::Display,
    {
        // Subscribed before the first poll, so that a shutdown also waits for a loop that has only just been spawned.
        let stop = self.settings.state.stop.subscribe();
        run(self.settings, self.socket, self.signal, stop, handler)
    }

    pub(super) fn new(settings: Arc<Settings>, socket: impl ListeningSocket<Addr = A>) -> io::Result<Self> {
        let (socket, address) = socket.into_socket()?;
        Ok(Self { settings, socket, address, signal: Box::pin(std::future::pending()) })
    }
}

impl<A: fmt::Debug> fmt::Debug for Listener<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listener").field("address", &self.address).finish_non_exhaustive()
    }
}

/// What each connection's task holds, behind one pointer.
struct Shared<H> {
    settings: Arc<Settings>,
    handler: H,
    cohort: Arc<Cohort>,
    /// Dropped with the last task, which is how the listener's shutdown and the server's learn of it.
    _alive: (oneshot::Sender<()>, watch::Receiver<bool>),
}

/// Without the loop nothing keeps the deadlines of pending handshakes, so they end with it.
struct EvictOnDrop(Arc<Pending>);

impl Drop for EvictOnDrop {
    fn drop(&mut self) {
        while self.0.evict_oldest(Duration::ZERO).is_ok() {}
    }
}

async fn run<H, F, E>(
    settings: Arc<Settings>,
    socket: Socket,
    signal: Signal,
    mut stop: watch::Receiver<bool>,
    handler: H,
) where
    H: Fn(Incoming) -> F + Send + Sync + 'static,
    F: Future<Output = Result<(), E>> + Send + 'static,
    E: fmt::Display,
{
    let (cohort, pending) = (Arc::<Cohort>::default(), EvictOnDrop(Arc::default()));
    let (alive, tasks_ended) = oneshot::channel();
    let shared = Shared { settings: settings.clone(), handler, cohort: cohort.clone(), _alive: (alive, stop.clone()) };

    let accepting = accept_for_ever(socket, Arc::new(shared), &pending.0);
    let serving = until(signal, until(pending.0.expire(settings.config.open_timeout), accepting));
    let server_stopped = until(async move { _ = stop.wait_for(|&stop| stop).await }, serving).await.is_some();

    let ending = async {
        if server_stopped {
            shutdown::wait(&settings, &cohort, tasks_ended).await;
        } else {
            shutdown::close(&settings, &cohort, tasks_ended).await;
        }
    };
    // Requests under way may still finish, but a peer that says nothing is not waited for.
    until(ending, pending.0.expire(GRACE)).await;
}

async fn accept_for_ever<H, F, E>(socket: Socket, shared: Arc<Shared<H>>, pending: &Arc<Pending>)
where
    H: Fn(Incoming) -> F + Send + Sync + 'static,
    F: Future<Output = Result<(), E>> + Send + 'static,
    E: fmt::Display,
{
    let mut inherits_nodelay = None;
    loop {
        let (stream, peer) = next_connection(&socket, pending).await;
        match &stream {
            // Most systems pass the listener's option on, which saves a system call for each connection.
            Stream::Tcp(tcp) if !*inherits_nodelay.get_or_insert_with(|| tcp.nodelay().unwrap_or(false)) => {
                shared.settings.set_nodelay(tcp);
            }
            _ => {}
        }
        let ticket = pending.admit(shared.settings.limits.max_pending_handshakes).await;
        let attempt = Attempt::new(shared.settings.clone(), peer, Some(shared.cohort.clone()));
        let opening = Box::pin(open(attempt, stream, ticket));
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

async fn next_connection(socket: &Socket, pending: &Pending) -> (Stream, Option<SocketAddr>) {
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

/// Takes a connection as far as the handler, unless it is refused or loses its place among the pending.
async fn open(mut attempt: Attempt, stream: Stream, ticket: Ticket) -> Option<Incoming> {
    let reading = async {
        match stream {
            Stream::Tcp(tcp) => read_or_answer(&mut attempt, tcp).await,
            #[cfg(unix)]
            Stream::Unix(stream) => read_or_answer(&mut attempt, stream).await.map(Arrival::boxed),
        }
    };
    let Some(arrival) = until(reading, ticket.evicted()).await else {
        attempt.failed(&Timeout::Opening.into());
        return None;
    };
    let deadline = Deadline::since(ticket.since, attempt.settings.config.open_timeout);
    Some(Incoming::new(attempt, arrival?, deadline))
}

async fn read_or_answer<S>(attempt: &mut Attempt, io: S) -> Option<Arrival<S>>
where
    S: AsyncRead + AsyncWrite + Unpin + 'static,
{
    match opening::read(attempt, io).await {
        Ok(Ok(arrival)) => return Some(arrival),
        Ok(Err(refused)) => _ = refused.answer(attempt).await,
        Err(error) => attempt.failed(&error.into()),
    }
    None
}
