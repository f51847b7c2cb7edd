//! A limit on the memory that all of a server's connections hold together.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicUsize};
use std::sync::{Arc, Mutex};

use slab::Slab;

use crate::lock::lock;
use crate::mailbox::Mailbox;

/// Room for one read and one inflater beside a message, so that a message as large as the budget passes.
const SLACK: usize = 256 << 10;

/// Set in an account's count once its connection has been told to close.
const EVICTED: usize = 1 << (usize::BITS - 1);

pub(crate) struct Budget {
    limit: usize,
    // Signed, since two threads can count a release before the charge that it undoes.
    used: AtomicIsize,
    /// The part of `used` that is not about to be freed by an eviction.
    live: AtomicIsize,
    holders: Mutex<Slab<Arc<Holder>>>,
    /// How many there are, to be read without the lock.
    accounts: AtomicUsize,
}

struct Holder {
    bytes: AtomicUsize,
    mailbox: Arc<Mailbox>,
}

/// What one connection holds. Dropping it releases all of that.
pub(crate) struct Account {
    budget: Arc<Budget>,
    holder: Arc<Holder>,
    key: usize,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: 0.into(), live: 0.into(), holders: Mutex::default(), accounts: 0.into() })
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Relaxed).try_into().unwrap_or(0)
    }

    pub(crate) fn open_account(self: &Arc<Self>, mailbox: Arc<Mailbox>) -> Box<Account> {
        let holder = Arc::new(Holder { bytes: 0.into(), mailbox });
        let key = lock(&self.holders).insert(Arc::clone(&holder));
        self.accounts.fetch_add(1, Relaxed);
        Box::new(Account { budget: Arc::clone(self), holder, key })
    }

    fn is_over(&self, limit: usize) -> bool {
        usize::try_from(self.live.load(Relaxed)).is_ok_and(|live| live > limit.saturating_add(SLACK))
    }

    /// Tells the connections that hold most to close, until the rest fit. Nobody waits, so nothing can deadlock.
    #[cold]
    fn evict(&self) {
        let holders = lock(&self.holders);
        // Another thread may have done it meanwhile.
        if !self.is_over(self.limit) {
            return;
        }
        let sizes = holders.iter().map(|(_, holder)| (holder.bytes.load(Relaxed), holder));
        let mut candidates: Vec<_> = sizes.filter(|(bytes, _)| (1..EVICTED).contains(bytes)).collect();
        candidates.sort_unstable_by_key(|(bytes, _)| *bytes);
        // A little more than is needed is freed, so that many small holders do not cost a search each.
        while let Some((_, holder)) = candidates.pop().filter(|_| self.is_over(self.limit - self.limit / 64)) {
            self.live.fetch_sub(holder.bytes.fetch_or(EVICTED, Relaxed) as isize, Relaxed);
            holder.mailbox.evict();
        }
    }
}

impl Account {
    /// What each connection could hold, if all held the same.
    pub(crate) fn share(&self) -> usize {
        self.budget.limit / self.budget.accounts.load(Relaxed).max(1)
    }

    /// Records what the engine holds now. That may evict this connection or others.
    pub(crate) fn hold(&self, bytes: usize) {
        let bytes = bytes.min(!EVICTED);
        let replace = |old: usize| (old & !EVICTED != bytes).then_some(old & EVICTED | bytes);
        // Most calls change nothing, and touch no memory that other connections share.
        let Ok(old) = self.holder.bytes.fetch_update(Relaxed, Relaxed, replace) else { return };
        let growth = bytes as isize - (old & !EVICTED) as isize;
        self.budget.used.fetch_add(growth, Relaxed);
        if old & EVICTED == 0 {
            self.budget.live.fetch_add(growth, Relaxed);
            if growth > 0 && self.budget.is_over(self.budget.limit) {
                self.budget.evict();
            }
        }
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.hold(0);
        self.budget.accounts.fetch_sub(1, Relaxed);
        lock(&self.budget.holders).remove(self.key);
    }
}
