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
use super::opening::{self, AdmittedRequest};
use super::pending::{EVICTION_GRACE, PendingHandshakes, Slot};
use super::settings::Settings;
use super::shutdown;
use super::socket::{ListeningSocket, Socket, Stream};
use crate::deadline::{Deadline, until};
use crate::error::Timeout;
use crate::limits::Subgroup;

/// How long to wait before accepting again when the system is out of descriptors or memory.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(50);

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
    /// A handler's error is logged at the debug level. When the process runs out of file descriptors, the listener logs
    /// a warning, drops the handshakes that are over a second old, and tries to accept again every 50 ms.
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

/// What the tasks of one listener's connections share.
struct ListenerContext<H> {
    settings: Arc<Settings>,
    handler: H,
    /// This listener's connections.
    subgroup: Arc<Subgroup>,
    /// Dropped when the last task ends. The listener's shutdown waits on the sender, and the server's on the receiver.
    _shutdown_guards: (oneshot::Sender<()>, watch::Receiver<bool>),
}

/// Ends the pending handshakes when the accept loop is dropped, since only that loop enforces their deadlines.
struct EvictOnDrop(Arc<PendingHandshakes>);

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
    let (subgroup, pending) = (Arc::<Subgroup>::default(), EvictOnDrop(Arc::default()));
    let (tasks_running, tasks_ended) = oneshot::channel();
    let context = ListenerContext {
        settings: settings.clone(),
        handler,
        subgroup: subgroup.clone(),
        _shutdown_guards: (tasks_running, stop.clone()),
    };

    let accepting = accept_for_ever(socket, Arc::new(context), &pending.0);
    let serving = until(signal, until(pending.0.expire(settings.config.open_timeout), accepting));
    let server_stopped = until(async move { _ = stop.wait_for(|&stop| stop).await }, serving).await.is_some();

    let ending = async {
        if server_stopped {
            shutdown::wait(&settings, &subgroup, tasks_ended).await;
        } else {
            shutdown::close(&settings, &subgroup, tasks_ended).await;
        }
    };
    // Requests under way may still finish, but a peer that says nothing is not waited for.
    until(ending, pending.0.expire(EVICTION_GRACE)).await;
}

async fn accept_for_ever<H, F, E>(socket: Socket, context: Arc<ListenerContext<H>>, pending: &Arc<PendingHandshakes>)
where
    H: Fn(Incoming) -> F + Send + Sync + 'static,
    F: Future<Output = Result<(), E>> + Send + 'static,
    E: fmt::Display,
{
    let mut inherits_nodelay = None;
    loop {
        let (stream, peer) = next_connection(&socket, pending).await;
        match &stream {
            // Sockets usually inherit `TCP_NODELAY` from their listener. If the first did, skip the system call.
            Stream::Tcp(tcp) if !*inherits_nodelay.get_or_insert_with(|| tcp.nodelay().unwrap_or(false)) => {
                context.settings.set_nodelay(tcp);
            }
            _ => {}
        }
        let slot = pending.acquire(context.settings.limits.max_pending_handshakes).await;
        let attempt = Attempt::new(context.settings.clone(), peer, Some(context.subgroup.clone()));
        let opening = Box::pin(open(attempt, stream, slot));
        let context = context.clone();
        // This task lives as long as the connection, so it is kept small: the handler's future and two pointers.
        tokio::spawn(async move {
            let Some(incoming) = opening.await else { return };
            if let Err(error) = (context.handler)(incoming).await {
                tracing::debug!(%error, "handler failed");
            }
        });
    }
}

async fn next_connection(socket: &Socket, pending: &PendingHandshakes) -> (Stream, Option<SocketAddr>) {
    use io::ErrorKind::{ConnectionAborted, ConnectionRefused, ConnectionReset, Interrupted};
    let mut warned = false;
    loop {
        match socket.accept().await {
            Ok(connection) => return connection,
            // These errors concern one client, which gave up while it waited to be accepted.
            Err(error)
                if matches!(error.kind(), ConnectionAborted | ConnectionRefused | ConnectionReset | Interrupted) => {}
            Err(error) => {
                if !std::mem::replace(&mut warned, true) {
                    tracing::warn!(%error, "cannot accept connections for now");
                }
                // The process is probably out of file descriptors, and stalled handshakes may be holding them.
                while pending.evict_oldest(EVICTION_GRACE).is_ok() {}
                sleep(ACCEPT_RETRY_DELAY).await;
            }
        }
    }
}

/// Reads a connection's request for the handler. Gives `None` if the handshake fails, is refused or is evicted.
async fn open(mut attempt: Attempt, stream: Stream, slot: Slot) -> Option<Incoming> {
    let reading = async {
        match stream {
            Stream::Tcp(tcp) => read_or_answer(&mut attempt, tcp).await,
            #[cfg(unix)]
            Stream::Unix(stream) => read_or_answer(&mut attempt, stream).await.map(AdmittedRequest::erase_socket_type),
        }
    };
    let Some(admitted) = until(reading, slot.evicted()).await else {
        attempt.failed(&Timeout::Opening.into());
        return None;
    };
    let deadline = Deadline::since(slot.started_at, attempt.settings.config.open_timeout);
    Some(Incoming::new(attempt, admitted?, deadline))
}

async fn read_or_answer<S>(attempt: &mut Attempt, io: S) -> Option<AdmittedRequest<S>>
where
    S: AsyncRead + AsyncWrite + Unpin + 'static,
{
    match opening::read(attempt, io).await {
        Ok(Ok(admitted)) => return Some(admitted),
        Ok(Err(refused)) => _ = refused.answer(attempt).await,
        Err(error) => attempt.failed(&error.into()),
    }
    None
}
