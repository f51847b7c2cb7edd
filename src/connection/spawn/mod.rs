//! A connection with a task of its own.
//!
//! The task is the engine's reading side, which also writes whatever is queued. The handles reach the same engine under
//! a lock that is never held across a wait: a sender queues in its output, and the receiver takes from its inbox.

mod driver;
mod receiver;
mod sender;

use std::cell::Cell;
use std::ops::DerefMut;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Wake, Waker};

use driver::Driver;
pub use receiver::Receiver;
pub use sender::Sender;
use tokio::sync::Notify;

use super::WebSocket;
use super::negotiated::Negotiated;
use crate::engine::Engine;
use crate::lock::lock;
use crate::mailbox::Mailbox;

thread_local! {
    /// This thread holds a connection's lock and may log. A logger that sends on a connection must not wait for a lock.
    static MAY_LOG_UNDER_LOCK: Cell<bool> = const { Cell::new(false) };
}

/// What the task and the handles share.
struct Spawned<E: ?Sized = AnyEngine> {
    negotiated: Negotiated,
    /// Waking it wakes the task.
    mailbox: Arc<Mailbox>,
    /// Tells senders of a flush, and of each step of closing.
    changes: Arc<Notify>,
    senders: AtomicUsize,
    /// Each call that waits in [`Sender::closed`] holds a clone, so the task can count them.
    end_waiters: Arc<()>,
    /// A handle was dropped by a panic, so the end is not an orderly one.
    has_panicked: AtomicBool,
    locked: Mutex<Locked<E>>,
}

struct Locked<E: ?Sized = AnyEngine> {
    has_receiver: bool,
    /// The receiver's waker, while it waits.
    receiver: Option<Waker>,
    /// A sender waits for `flushes` to grow.
    is_flush_awaited: bool,
    /// How often the task has found all that the senders had queued written, while one waited for that.
    flushes: u64,
    engine: E,
}

/// An `OwnedEngine` of any stream, since `Sender` and `Receiver` have no type parameter.
type AnyEngine = dyn DerefMut<Target = Engine> + Send;

pub(super) fn spawn<S: Send + 'static>(WebSocket { engine, negotiated }: WebSocket<S>) -> (Sender, Receiver) {
    let (role, mailbox) = (engine.protocol.framing.role, Arc::clone(&engine.mailbox));
    let locked = Mutex::new(Locked { has_receiver: true, receiver: None, is_flush_awaited: false, flushes: 0, engine });
    let (changes, senders, end_waiters, has_panicked) = Default::default();
    let spawned: Arc<Spawned> =
        Arc::new(Spawned { negotiated, mailbox, changes, senders, end_waiters, has_panicked, locked });
    let handles = (Sender::new(Arc::clone(&spawned)), Receiver::new(Arc::clone(&spawned), role));
    tokio::spawn(Driver { spawned, last_message: None });
    handles
}

/// Runs work under a connection's lock that may change its state, and so may log.
fn may_log<T>(work: impl FnOnce() -> T) -> T {
    let was_set = MAY_LOG_UNDER_LOCK.replace(true);
    let result = work();
    MAY_LOG_UNDER_LOCK.set(was_set);
    result
}

impl Spawned {
    fn lock(&self) -> MutexGuard<'_, Locked> {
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
