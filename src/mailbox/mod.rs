//! How anything outside a connection's own task reaches it: broadcasts, pauses, orders to close, and wake-ups.
//!
//! Each raises a flag, so "is anything due?" is one load. The mailbox is also the waker that the connection gives to
//! its timer and to the writing side of its transport. They remember one waker each, and this one wakes both sides.

mod backlog;
pub(crate) mod backpressure;
mod post;
mod shared_log;

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::task::{Poll, Wake, Waker};

use backlog::Backlog;
pub(crate) use backlog::{PATIENCE, SubscriptionId};
pub(crate) use post::{Bounds, Burst, Post, Posted};
use tokio::time::Instant;

use crate::close::CloseCode;
use crate::lock::lock;
use crate::protocol::Side;
use backpressure::Congestion;

/// A timer has fired, the transport has room, or the connection has left itself work for its next call.
const WOKEN: u8 = 1;
const HAS_BROADCASTS: u8 = 2;
const GO_AWAY: u8 = 4;
const LAGGED: u8 = 8;
const EVICTED: u8 = 16;
const HAS_CONGESTIONS: u8 = 32;
/// A publisher wants to know when the connection has nothing left to send.
const ASKED_IF_STARVED: u8 = 64;
const ORDERS: u8 = GO_AWAY | LAGGED | EVICTED;

#[derive(Default)]
pub(crate) struct Mailbox {
    due: AtomicU8,
    go_away_code: AtomicU16,
    /// The connection will send no more messages. Clearing the backlog under the lock always follows.
    is_closed: AtomicBool,
    contents: Mutex<Contents>,
}

#[derive(Default)]
struct Contents {
    /// For each [`Side`], the task that last waited on it.
    wakers: [Option<Waker>; 2],
    /// Most connections never subscribe.
    broadcasts: Option<Box<Broadcasts>>,
}

#[derive(Default)]
struct Broadcasts {
    backlog: Backlog,
    /// Those who wait for the backlog to shrink.
    publishers: Vec<Waker>,
    /// What the connection's subscriptions have congested since it last read, each once.
    congestions: Vec<Weak<dyn Congestion>>,
    starved_at: Option<Instant>,
}

#[derive(Clone, Copy)]
pub(crate) enum Order {
    GoAway(CloseCode),
    Lagged,
    Evicted,
}

/// What other tasks do.
impl Mailbox {
    pub(crate) fn subscribe(&self) -> SubscriptionId {
        lock(&self.contents).broadcasts.get_or_insert_default().backlog.subscribe()
    }

    pub(crate) fn unsubscribe(&self, id: SubscriptionId) {
        self.shrink_backlog(|backlog| backlog.unsubscribe(id));
    }

    pub(crate) fn post(&self, id: SubscriptionId, post: &mut Post<'_>) -> Posted {
        let mut contents = lock(&self.contents);
        let (Contents { wakers, broadcasts: Some(broadcasts) }, false) =
            (&mut *contents, self.is_closed.load(Ordering::Relaxed))
        else {
            return Posted::Refused;
        };
        let posted = broadcasts.backlog.push(id, post, || wakers.iter().any(Option::is_some));
        if posted == Posted::Overflowed {
            self.is_closed.store(true, Ordering::Relaxed);
            self.raise(LAGGED, contents);
            self.shrink_backlog(Backlog::clear);
        } else if !self.has_broadcasts() {
            self.raise(HAS_BROADCASTS, contents);
        }
        posted
    }

    /// Makes the connection close with `code` when it is next polled or dropped.
    pub(crate) fn go_away(&self, code: CloseCode) {
        self.go_away_code.store(code.into(), Ordering::Relaxed);
        self.raise(GO_AWAY, lock(&self.contents));
    }

    /// Makes the connection give up its memory when it is next polled.
    pub(crate) fn evict(&self) {
        self.raise(EVICTED, lock(&self.contents));
    }

    /// Ready when [`Backlog::congested_since`] is no longer `since`.
    pub(crate) fn poll_relief(&self, id: SubscriptionId, bounds: Bounds, since: Instant, waker: &Waker) -> Poll<()> {
        let mut contents = lock(&self.contents);
        let unchanged = contents.broadcasts.as_mut().filter(|it| it.backlog.congested_since(id, bounds) == Some(since));
        let Some(Broadcasts { publishers, .. }) = unchanged.map(Box::as_mut) else { return Poll::Ready(()) };
        if !publishers.iter().any(|publisher| publisher.will_wake(waker)) {
            publishers.push(waker.clone());
        }
        Poll::Pending
    }

    /// Ends the wait for a subscription until its backlog has been emptied.
    pub(crate) fn give_up(&self, id: SubscriptionId) {
        self.shrink_backlog(|backlog| backlog.give_up(id));
    }

    /// Makes the connection's next read wait for `congestion`.
    pub(crate) fn add_congestion(&self, congestion: Weak<dyn Congestion>) {
        self.with_broadcasts(|Broadcasts { congestions, .. }| {
            congestions.retain(|known| known.strong_count() > 0 && !known.ptr_eq(&congestion));
            congestions.push(congestion);
            self.due.fetch_or(HAS_CONGESTIONS, Ordering::Release);
        });
    }

    /// Has the connection set [`starved_at`](Self::starved_at) once it has sent everything.
    pub(crate) fn ask_if_starved(&self) {
        self.raise(ASKED_IF_STARVED, lock(&self.contents));
    }

    pub(crate) fn starved_at(&self) -> Option<Instant> {
        self.with_broadcasts(|broadcasts| broadcasts.starved_at)
    }
}

/// What the connection does.
impl Mailbox {
    #[inline]
    pub(crate) fn is_due(&self) -> bool {
        self.has(u8::MAX)
    }

    pub(crate) fn has_broadcasts(&self) -> bool {
        self.has(HAS_BROADCASTS)
    }

    /// Whether a wake-up or an order has yet to be taken.
    pub(crate) fn has_news(&self) -> bool {
        self.has(WOKEN | ORDERS)
    }

    /// Keeps the connection's next call off the fast path. It wakes nobody.
    pub(crate) fn set_due(&self) {
        if !self.has(WOKEN) {
            self.due.fetch_or(WOKEN, Ordering::Release);
        }
    }

    /// Whether the connection has been woken since it last asked.
    pub(crate) fn take_wake_up(&self) -> bool {
        self.take_flags(WOKEN) != 0
    }

    /// The gravest order that has come since the connection last asked.
    pub(crate) fn take_order(&self) -> Option<Order> {
        match self.take_flags(ORDERS) {
            0 => None,
            orders if orders & EVICTED != 0 => Some(Order::Evicted),
            orders if orders & LAGGED != 0 => Some(Order::Lagged),
            _ => Some(Order::GoAway(self.go_away_code.load(Ordering::Relaxed).into())),
        }
    }

    /// Look at the flags again after this: they may have been raised just before.
    pub(crate) fn register(&self, side: Side, waker: &Waker) {
        let replaced = lock(&self.contents).wakers[side as usize].replace(waker.clone());
        drop(replaced);
    }

    /// For a connection whose output is all written: answers a publisher that has asked, if no broadcast waits.
    pub(crate) fn answer_if_asked(&self, starved_at: impl FnOnce() -> Option<Instant>) {
        if self.has(ASKED_IF_STARVED) && !self.has_broadcasts() && self.take_flags(ASKED_IF_STARVED) != 0 {
            let starved_at = starved_at();
            self.with_broadcasts(|broadcasts| broadcasts.starved_at = starved_at.or(broadcasts.starved_at));
        }
    }

    fn take_congestions(&self) -> Vec<Weak<dyn Congestion>> {
        self.take_flags(HAS_CONGESTIONS);
        self.with_broadcasts(|broadcasts| std::mem::take(&mut broadcasts.congestions))
    }

    /// The connection will send no more messages.
    pub(crate) fn close(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
        self.shrink_backlog(Backlog::clear);
    }

    /// The connection has ended. A subscription or a server may keep the mailbox, and must not keep its tasks.
    pub(crate) fn forget_tasks(&self) {
        let wakers = std::mem::take(&mut lock(&self.contents).wakers);
        drop(wakers);
    }

    #[inline]
    fn has(&self, flags: u8) -> bool {
        self.due.load(Ordering::Acquire) & flags != 0
    }

    fn take_flags(&self, flags: u8) -> u8 {
        if self.has(flags) { self.due.fetch_and(!flags, Ordering::AcqRel) & flags } else { 0 }
    }

    /// The lock orders the flag with the registering of a waker.
    fn raise(&self, flag: u8, contents: MutexGuard<'_, Contents>) {
        self.due.fetch_or(flag, Ordering::Release);
        let [reader, writer] = &contents.wakers;
        let is_other_task = |writer: &&Waker| !reader.as_ref().is_some_and(|reader| reader.will_wake(writer));
        let wakers = [reader.clone(), writer.as_ref().filter(is_other_task).cloned()];
        drop(contents);
        wakers.into_iter().flatten().for_each(Waker::wake);
    }

    fn with_broadcasts<T: Default>(&self, work: impl FnOnce(&mut Broadcasts) -> T) -> T {
        lock(&self.contents).broadcasts.as_deref_mut().map(work).unwrap_or_default()
    }

    /// For work on the backlog that neither adds nor removes a message, and so wakes nobody.
    pub(crate) fn with_backlog<T: Default>(&self, work: impl FnOnce(&mut Backlog) -> T) -> T {
        self.with_broadcasts(|broadcasts| work(&mut broadcasts.backlog))
    }

    /// Lets `shrink` remove messages, and wakes the publishers that wait for that.
    pub(crate) fn shrink_backlog<T: Default>(&self, shrink: impl FnOnce(&mut Backlog) -> T) -> T {
        let mut contents = lock(&self.contents);
        let Some(broadcasts) = &mut contents.broadcasts else { return T::default() };
        let result = shrink(&mut broadcasts.backlog);
        if broadcasts.backlog.is_empty() {
            self.take_flags(HAS_BROADCASTS);
        }
        let publishers = std::mem::take(&mut broadcasts.publishers);
        drop(contents);
        publishers.into_iter().for_each(Waker::wake);
        result
    }
}

impl Wake for Mailbox {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.raise(WOKEN, lock(&self.contents));
    }
}
