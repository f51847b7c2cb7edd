//! A connection with a task of its own.
//!
//! The task is the engine's reading side, which also writes whatever is queued. The handles reach the same engine under
//! a lock that is never held across a wait: a sender queues in its output, and the receiver takes from its inbox.

mod driver;
mod receiver;
mod sender;

use std::cell::Cell;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Poll, Wake, Waker};

use driver::Driver;
pub use receiver::Receiver;
pub use sender::Sender;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Notify;

use super::WebSocket;
use super::negotiated::Negotiated;
use crate::close::CloseFrame;
use crate::engine::Engine;
use crate::error::Error;
use crate::lock::lock;
use crate::mailbox::Mailbox;
use crate::message::Message;
use crate::protocol::Protocol;

thread_local! {
    /// This thread holds a connection's lock and may log. A logger that sends on a connection must not wait for a lock.
    static MAY_LOG_UNDER_LOCK: Cell<bool> = const { Cell::new(false) };
}

/// What the task and the handles share.
struct Spawned<E: ?Sized = dyn AnyEngine> {
    negotiated: Negotiated,
    /// Waking it wakes the task.
    mailbox: Arc<Mailbox>,
    /// Tells senders of a flush, and of each step of closing.
    changes: Arc<Notify>,
    senders: AtomicUsize,
    /// How many calls are waiting in [`Sender::closed`].
    end_waiters: AtomicUsize,
    /// A handle was dropped by a panic, so the end is not an orderly one.
    has_panicked: AtomicBool,
    locked: Mutex<Locked<E>>,
}

struct Locked<E: ?Sized = dyn AnyEngine> {
    has_receiver: bool,
    /// The receiver's waker, while it waits.
    receiver: Option<Waker>,
    /// A sender waits for `flushes` to grow.
    is_flush_awaited: bool,
    /// How often the task has found all that the senders had queued written, while one waited for that.
    flushes: u64,
    engine: E,
}

/// What the handles need of an engine, since their types do not name its transport.
trait AnyEngine: Send {
    fn protocol(&self) -> &Protocol;
    fn peer_addr(&self) -> Option<SocketAddr>;
    fn poll_budget(&mut self, waker: &Waker) -> Poll<()>;
    fn try_feed_small(&mut self, message: &mut Option<Message>) -> bool;
    fn start_send(&mut self, message: Message) -> Result<(), Error>;
    fn start_close(&mut self, frame: &CloseFrame);
    fn take_from_inbox(&mut self) -> Poll<Option<Result<Message, Error>>>;
}

pub(super) fn spawn<S>(WebSocket { engine, negotiated }: WebSocket<S>) -> (Sender, Receiver)
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let (role, mailbox) = (engine.protocol.framing.role, engine.mailbox());
    let locked = Mutex::new(Locked { has_receiver: true, receiver: None, is_flush_awaited: false, flushes: 0, engine });
    let (changes, senders, end_waiters, has_panicked) = Default::default();
    let spawned = Arc::new(Spawned { negotiated, mailbox, changes, senders, end_waiters, has_panicked, locked });
    let handles = (Sender::new(Arc::clone(&spawned) as _), Receiver::new(Arc::clone(&spawned) as _, role));
    tokio::spawn(Driver::new(spawned));
    handles
}

/// Runs work under a connection's lock that may change its state, and so may log.
#[inline]
fn may_log<T>(work: impl FnOnce() -> T) -> T {
    let was_set = MAY_LOG_UNDER_LOCK.replace(true);
    let result = work();
    MAY_LOG_UNDER_LOCK.set(was_set);
    result
}

impl<E: ?Sized> Spawned<E> {
    fn lock(&self) -> MutexGuard<'_, Locked<E>> {
        lock(&self.locked)
    }

    /// Tells the task of something that a handle has done.
    fn wake_task(&self) {
        self.mailbox.wake_by_ref();
    }

    fn note_panic(&self) {
        if std::thread::panicking() {
            self.has_panicked.store(true, Ordering::Release);
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> AnyEngine for Engine<S> {
    fn protocol(&self) -> &Protocol {
        &self.protocol
    }

    fn peer_addr(&self) -> Option<SocketAddr> {
        Engine::peer_addr(self)
    }

    fn poll_budget(&mut self, waker: &Waker) -> Poll<()> {
        Engine::poll_budget(self, waker)
    }

    fn try_feed_small(&mut self, message: &mut Option<Message>) -> bool {
        Engine::try_feed_small(self, message)
    }

    fn start_send(&mut self, message: Message) -> Result<(), Error> {
        Engine::start_send(self, message)
    }

    fn start_close(&mut self, frame: &CloseFrame) {
        Engine::start_close(self, frame);
    }

    fn take_from_inbox(&mut self) -> Poll<Option<Result<Message, Error>>> {
        Engine::take_from_inbox(self)
    }
}
