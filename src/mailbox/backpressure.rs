//! How a congested hub slows down the peer whose messages fill it.
//!
//! Publishing is not async, so it is the publisher's next read that waits. A subscription leaves what to wait for in
//! its connection's mailbox. `Hub::publish` names no connection, so it leaves a signal for the task that it runs in,
//! which the connection that last gave that task a message takes. A signal that is missed, because the task moved to
//! another thread, comes again with its next message.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::task;
use tokio::time::Instant;

use super::{HAS_CONGESTIONS, Mailbox};
use crate::config::Role;

/// A client reads a feed that the application chose, and subscribers have to keep up with that. So whatever progress
/// they make, they may delay it only long enough for their tasks to run.
pub(crate) const MAX_FEED_DELAY: Duration = Duration::from_millis(250);

/// A task that publishes may never read, so its signals expire and their number is bounded.
const SIGNAL_LIFETIME: Duration = Duration::from_secs(1);
const MAX_SIGNALS: usize = 64;

pub(crate) type Relief = Pin<Box<dyn Future<Output = ()> + Send + Sync>>;

/// A topic, or the queue to Redis.
pub(crate) trait Congestion: Send + Sync {
    /// Waits until `publisher` may publish more.
    fn relief(self: Arc<Self>, publisher: Publisher) -> Relief;
}

/// A connection that waits.
#[derive(Clone, Copy)]
pub(crate) struct Publisher {
    /// The address of its mailbox, which tells it from the other members.
    pub(crate) mailbox: usize,
    /// Whether a client opened it. See [`MAX_FEED_DELAY`].
    pub(crate) is_feed: bool,
}

/// What a connection waits for before it gives its next message: at most one wait for each congestion, side by side.
#[derive(Default)]
pub(crate) struct Pauses(Vec<(Weak<dyn Congestion>, Relief)>);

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

impl Pauses {
    /// Whether there may be something to [`collect`](Self::collect). `has_delivered` says that the connection's last
    /// read gave a message. One that did not has given the task nothing to publish.
    pub(crate) fn are_due(mailbox: &Mailbox, has_delivered: bool) -> bool {
        mailbox.has(HAS_CONGESTIONS) || (is_signalled() && has_delivered)
    }

    /// Adds what the connection's subscriptions have congested, and the signals that are for it.
    #[cold]
    pub(crate) fn collect(&mut self, mailbox: &Mailbox, role: Role, has_delivered: bool) {
        let publisher = Publisher { mailbox: address(mailbox), is_feed: role == Role::Client };
        let signals = if has_delivered { take_signals() } else { Vec::new() };
        for congestion in mailbox.take_congestions().into_iter().chain(signals) {
            let is_new = !self.0.iter().any(|(known, _)| known.ptr_eq(&congestion));
            if let Some(alive) = congestion.upgrade().filter(|_| is_new) {
                self.0.push((congestion, alive.relief(publisher)));
            }
        }
    }

    /// Ready when all have ended.
    #[inline(always)]
    pub(crate) fn poll(&mut self, waker: &Waker) -> Poll<()> {
        if !self.is_empty() {
            self.0.retain_mut(|(_, relief)| relief.as_mut().poll(&mut Context::from_waker(waker)).is_pending());
        }
        if self.is_empty() { Poll::Ready(()) } else { Poll::Pending }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

pub(crate) fn address(mailbox: &Mailbox) -> usize {
    std::ptr::from_ref(mailbox).addr()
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

fn take_signals() -> Vec<Weak<dyn Congestion>> {
    let taken = SIGNALS.try_with(|signals| {
        let (mut signals, task, now) = (signals.borrow_mut(), task::try_id(), Instant::now());
        let ours = signals.extract_if(.., |signal| signal.task == task).map(|signal| signal.congestion).collect();
        signals.retain(|signal| now - signal.since < SIGNAL_LIFETIME);
        IS_SIGNALLED.set(!signals.is_empty());
        ours
    });
    taken.unwrap_or_default()
}
