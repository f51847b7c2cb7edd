//! How other tasks reach a connection without waiting for it: broadcasts, and orders to close.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::task::{Poll, Waker};

use tokio::time::Instant;

use super::backlog::{Backlog, Batch, SubscriptionId};
use super::lock;
use super::post::{Bounds, Post, Posted};
use crate::close::CloseCode;

const HAS_BROADCASTS: u8 = 1;
const GO_AWAY: u8 = 2;
const LAGGED: u8 = 4;
const CLOSED: u8 = 8;
const EVICTED: u8 = 16;

#[derive(Default)]
pub(crate) struct Mailbox {
    /// Changed only under the lock, which orders them with the waker; read without it.
    flags: AtomicU8,
    go_away_code: AtomicU16,
    /// The connection's transport is full.
    is_blocked: AtomicBool,
    contents: Mutex<Contents>,
}

#[derive(Default)]
struct Contents {
    waker: Option<Waker>,
    /// Most connections never subscribe.
    broadcasts: Option<Box<Broadcasts>>,
}

#[derive(Default)]
struct Broadcasts {
    backlog: Backlog,
    /// Those who wait for the backlog to shrink.
    publishers: Vec<Waker>,
}

#[derive(Clone, Copy)]
pub(super) enum Order {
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
        let (is_open, has_waited) = (self.flags() & (LAGGED | CLOSED) == 0, contents.waker.is_some());
        let Some(broadcasts) = contents.broadcasts.as_mut().filter(|_| is_open) else { return Posted::Refused };
        let posted = broadcasts.backlog.push(id, post, || has_waited && !self.is_blocked.load(Ordering::Relaxed));
        if posted == Posted::Overflowed {
            self.raise(LAGGED, contents);
            self.shrink_backlog(Backlog::clear);
        } else if !self.has_broadcasts() {
            self.raise(HAS_BROADCASTS, contents);
        }
        posted
    }

    /// Makes the connection close with `code` when it is next polled or dropped.
    pub(crate) fn go_away(&self, code: CloseCode) {
        let contents = lock(&self.contents);
        self.go_away_code.store(code.into(), Ordering::Relaxed);
        self.raise(GO_AWAY, contents);
    }

    /// Makes the connection give up its memory when it is next polled.
    pub(super) fn evict(&self) {
        self.raise(EVICTED, lock(&self.contents));
    }

    /// If the subscription is congested, since when the connection has taken nothing.
    pub(crate) fn congested_since(&self, id: SubscriptionId, bounds: Bounds) -> Option<Instant> {
        self.with_backlog(|backlog| backlog.congested_since(id, bounds))
    }

    /// Ready when [`congested_since`](Self::congested_since) is no longer `since`.
    pub(crate) fn poll_relief(&self, id: SubscriptionId, bounds: Bounds, since: Instant, waker: &Waker) -> Poll<()> {
        let mut contents = lock(&self.contents);
        let unchanged = contents.broadcasts.as_mut().filter(|it| it.backlog.congested_since(id, bounds) == Some(since));
        let Some(Broadcasts { publishers, .. }) = unchanged.map(Box::as_mut) else { return Poll::Ready(()) };
        if !publishers.iter().any(|publisher| publisher.will_wake(waker)) {
            publishers.push(waker.clone());
        }
        Poll::Pending
    }

    pub(crate) fn dropped(&self, id: SubscriptionId) -> u64 {
        self.with_backlog(|backlog| backlog.dropped(id))
    }
}

/// What the connection does.
impl Mailbox {
    #[inline]
    pub(super) fn has_broadcasts(&self) -> bool {
        self.flags() & HAS_BROADCASTS != 0
    }

    #[inline]
    pub(super) fn order(&self) -> Option<Order> {
        match self.flags() {
            flags if flags & (LAGGED | GO_AWAY | EVICTED) == 0 => None,
            flags if flags & EVICTED != 0 => Some(Order::Evicted),
            flags if flags & LAGGED != 0 => Some(Order::Lagged),
            _ => Some(Order::GoAway(self.go_away_code.load(Ordering::Relaxed).into())),
        }
    }

    /// Look at the flags again after this: they may have been raised just before.
    pub(super) fn register(&self, waker: &Waker) {
        let replaced = lock(&self.contents).waker.replace(waker.clone());
        drop(replaced);
    }

    /// Removes messages until they add up to `bytes`. They are encoded outside the lock, so no publisher waits.
    pub(super) fn take(&self, bytes: usize, now: impl FnOnce() -> Option<Instant>) -> Batch {
        self.shrink_backlog(|backlog| backlog.take(bytes, now))
    }

    pub(super) fn touch(&self, now: Instant) {
        self.with_backlog(|backlog| backlog.touch(now));
    }

    #[inline]
    pub(super) fn set_blocked(&self, is_blocked: bool) {
        self.is_blocked.store(is_blocked, Ordering::Relaxed);
    }

    /// Counts a message that the connection's protocol cannot carry.
    pub(super) fn count_dropped(&self, id: SubscriptionId) {
        self.with_backlog(|backlog| backlog.count_dropped(id));
    }

    /// The connection will send no more messages.
    pub(super) fn close(&self) {
        self.keep_flags(EVICTED);
    }

    /// The connection has ended, or has given up its memory, so no order concerns it any more.
    pub(super) fn close_for_good(&self) {
        self.keep_flags(0);
        let waker = lock(&self.contents).waker.take();
        drop(waker);
    }

    fn keep_flags(&self, kept: u8) {
        let contents = lock(&self.contents);
        self.flags.store(CLOSED | self.flags() & kept, Ordering::Release);
        drop(contents);
        self.shrink_backlog(Backlog::clear);
    }

    #[inline]
    fn flags(&self) -> u8 {
        self.flags.load(Ordering::Acquire)
    }

    fn raise(&self, flag: u8, contents: MutexGuard<'_, Contents>) {
        self.flags.store(self.flags() | flag, Ordering::Release);
        let waker = contents.waker.clone();
        drop(contents);
        waker.into_iter().for_each(Waker::wake);
    }

    fn with_backlog<T: Default>(&self, work: impl FnOnce(&mut Backlog) -> T) -> T {
        lock(&self.contents).broadcasts.as_mut().map(|broadcasts| work(&mut broadcasts.backlog)).unwrap_or_default()
    }

    /// Lets `shrink` remove messages, and wakes the publishers that wait for that.
    fn shrink_backlog<T: Default>(&self, shrink: impl FnOnce(&mut Backlog) -> T) -> T {
        let mut contents = lock(&self.contents);
        let Some(broadcasts) = &mut contents.broadcasts else { return T::default() };
        let result = shrink(&mut broadcasts.backlog);
        if broadcasts.backlog.is_empty() {
            self.flags.store(self.flags() & !HAS_BROADCASTS, Ordering::Release);
        }
        let publishers = std::mem::take(&mut broadcasts.publishers);
        drop(contents);
        publishers.into_iter().for_each(Waker::wake);
        result
    }
}
