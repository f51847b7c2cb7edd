//! How a congested hub slows down the peer whose messages fill it.
//!
//! Publishing is not async and names no connection. So it leaves a signal for the task that it runs in, and that task's
//! next read waits. A signal that is missed, because the task moved to another thread, comes again with its next
//! message.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::task;
use tokio::time::Instant;

use crate::config::Role;

/// A server's peer is slowed down to the pace of any subscriber that takes a batch in this time.
const PATIENCE_OF_A_SERVER: Duration = Duration::from_secs(5);

/// A client reads a feed that the application chose, and subscribers have to keep up with that. It waits only long
/// enough for their tasks to run.
const PATIENCE_OF_A_CLIENT: Duration = Duration::from_millis(250);

/// A task that publishes may never read, so its signals expire and their number is bounded.
const LIFETIME: Duration = Duration::from_secs(1);
const MAX_SIGNALS: usize = 64;

/// A connection reads nothing until this is ready.
pub(crate) type Pause = Pin<Box<dyn Future<Output = ()> + Send + Sync>>;

pub(crate) trait Congestion: Send + Sync {
    /// Waits until more can be published, but for no subscriber that has taken nothing for `patience`.
    fn relief(self: Arc<Self>, patience: Duration) -> Pause;
}

struct Signal {
    task: Option<task::Id>,
    congestion: Weak<dyn Congestion>,
    since: Instant,
}

thread_local! {
    static SIGNALS: RefCell<Vec<Signal>> = const { RefCell::new(Vec::new()) };
    /// Whether there are any. Each message asks, and a local without a destructor is quicker to reach.
    static IS_SIGNALLED: Cell<bool> = const { Cell::new(false) };
}

/// Makes the current task's next read wait for `congestion`.
pub(crate) fn signal(congestion: Weak<dyn Congestion>) {
    let _ = SIGNALS.try_with(|signals| {
        let (mut signals, task) = (signals.borrow_mut(), task::try_id());
        signals.retain(|signal| signal.task != task || !signal.congestion.ptr_eq(&congestion));
        if signals.len() == MAX_SIGNALS {
            signals.remove(0);
        }
        signals.push(Signal { task, congestion, since: Instant::now() });
        IS_SIGNALLED.set(true);
    });
}

/// Whether any task on this thread may have to wait.
#[inline]
pub(crate) fn is_signalled() -> bool {
    IS_SIGNALLED.get()
}

/// What the current task has to wait for before it reads a connection in this role.
#[cold]
pub(crate) fn take(role: Role) -> Option<Pause> {
    let congestions = SIGNALS.try_with(|signals| {
        let (mut signals, task, now) = (signals.borrow_mut(), task::try_id(), Instant::now());
        let ours = signals.extract_if(.., |signal| signal.task == task);
        let congestions: Vec<_> = ours.filter_map(|signal| signal.congestion.upgrade()).collect();
        signals.retain(|signal| now - signal.since < LIFETIME);
        IS_SIGNALLED.set(!signals.is_empty());
        congestions
    });
    let congestions = congestions.ok().filter(|congestions| !congestions.is_empty())?;
    let patience = if role == Role::Server { PATIENCE_OF_A_SERVER } else { PATIENCE_OF_A_CLIENT };
    Some(Box::pin(async move {
        for congestion in congestions {
            congestion.relief(patience).await;
        }
    }))
}
