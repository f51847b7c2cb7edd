//! How other tasks reach a connection without waiting for it: broadcasts, and orders to close.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::Waker;

use slab::Slab;

use super::lock;
use crate::protocol::Prepared;

const HAS_MAIL: u8 = 1;
const GO_AWAY: u8 = 2;
const LAGGED: u8 = 4;
const CLOSED: u8 = 8;

#[derive(Default)]
pub(crate) struct Mailbox {
    /// Changed only under the lock, which orders them with `waker`; read without it.
    flags: AtomicU8,
    contents: Mutex<Contents>,
}

#[derive(Default)]
struct Contents {
    waker: Option<Waker>,
    backlog: Option<Box<Backlog>>,
}

/// One queue for all of a connection's subscriptions, which keeps their order, with a bound for each.
#[derive(Default)]
struct Backlog {
    letters: VecDeque<(Lane, Prepared)>,
    lanes: Slab<Tally>,
}

/// One subscription's share of a mailbox.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Lane(usize);

#[derive(Default)]
struct Tally {
    messages: usize,
    bytes: usize,
    dropped: u64,
}

/// How much may wait in one lane, and what happens to more.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    pub(crate) messages: usize,
    pub(crate) bytes: usize,
    pub(crate) drop_oldest: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Order {
    GoAway,
    Lagged,
}

impl Mailbox {
    pub(crate) fn open_lane(&self) -> Lane {
        Lane(lock(&self.contents).backlog.get_or_insert_default().lanes.insert(Tally::default()))
    }

    /// Also withdraws what still waits in the lane, which no bound would cover any more.
    pub(crate) fn close_lane(&self, lane: Lane) {
        if let Some(backlog) = &mut lock(&self.contents).backlog {
            backlog.letters.retain(|(owner, _)| *owner != lane);
            backlog.lanes.try_remove(lane.0);
        }
    }

    pub(crate) fn dropped(&self, lane: Lane) -> u64 {
        lock(&self.contents).backlog.as_ref().map_or(0, |backlog| backlog.lanes[lane.0].dropped)
    }

    /// Returns whether the message was taken.
    pub(crate) fn post(&self, lane: Lane, message: &Prepared, bounds: Bounds) -> bool {
        let mut contents = lock(&self.contents);
        let flags = self.flags();
        let Some(backlog) = contents.backlog.as_mut().filter(|_| flags & (LAGGED | CLOSED) == 0) else { return false };
        let taken = backlog.push(lane, message, bounds);
        if !taken {
            backlog.letters = VecDeque::new();
        }
        let flag = if taken { HAS_MAIL } else { LAGGED };
        if flags & flag == 0 {
            self.raise(flag, contents);
        }
        taken
    }

    pub(super) fn go_away(&self) {
        self.raise(GO_AWAY, lock(&self.contents));
    }

    #[inline]
    pub(super) fn has_mail(&self) -> bool {
        self.flags() & HAS_MAIL != 0
    }

    #[inline]
    pub(super) fn order(&self) -> Option<Order> {
        match self.flags() {
            flags if flags & (LAGGED | GO_AWAY) == 0 => None,
            flags if flags & LAGGED != 0 => Some(Order::Lagged),
            _ => Some(Order::GoAway),
        }
    }

    /// Look at the flags again after this: they may have been raised just before.
    pub(super) fn register(&self, waker: &Waker) {
        let replaced = lock(&self.contents).waker.replace(waker.clone());
        drop(replaced);
    }

    /// Removes messages until they add up to `bytes`. They are encoded outside the lock, so no publisher waits.
    pub(super) fn take(&self, mut bytes: usize) -> Vec<(Lane, Prepared)> {
        let mut contents = lock(&self.contents);
        let Some(backlog) = &mut contents.backlog else { return Vec::new() };
        let mut taken = Vec::with_capacity(backlog.letters.len().min(32));
        while let Some((lane, message)) = (bytes > 0).then(|| backlog.remove(0)).flatten() {
            bytes = bytes.saturating_sub(message.message().as_bytes().len());
            taken.push((lane, message));
        }
        if backlog.letters.is_empty() {
            self.flags.store(self.flags() & !HAS_MAIL, Ordering::Relaxed);
            backlog.letters.shrink_to(32);
        }
        taken
    }

    /// Counts a message that the connection's protocol cannot carry.
    pub(super) fn count_dropped(&self, lane: Lane) {
        if let Some(tally) = lock(&self.contents).backlog.as_mut().and_then(|backlog| backlog.lanes.get_mut(lane.0)) {
            tally.dropped += 1;
        }
    }

    /// The connection will send nothing more.
    pub(super) fn close(&self) {
        let mut contents = lock(&self.contents);
        self.flags.store(CLOSED, Ordering::Relaxed);
        contents.backlog.iter_mut().for_each(|backlog| backlog.letters = VecDeque::new());
        let waker = contents.waker.take();
        drop((contents, waker));
    }

    #[inline]
    fn flags(&self) -> u8 {
        self.flags.load(Ordering::Relaxed)
    }

    fn raise(&self, flag: u8, contents: std::sync::MutexGuard<'_, Contents>) {
        self.flags.store(self.flags() | flag, Ordering::Relaxed);
        let waker = contents.waker.clone();
        drop(contents);
        waker.into_iter().for_each(Waker::wake);
    }
}

impl Backlog {
    fn push(&mut self, lane: Lane, message: &Prepared, bounds: Bounds) -> bool {
        let len = message.message().as_bytes().len();
        // An empty lane takes a message of any size.
        let is_full = |tally: &Tally| {
            tally.messages >= bounds.messages || (tally.messages > 0 && tally.bytes + len > bounds.bytes)
        };
        while is_full(&self.lanes[lane.0]) {
            let oldest = self.letters.iter().position(|(owner, _)| *owner == lane);
            let Some(oldest) = oldest.filter(|_| bounds.drop_oldest) else { return false };
            self.remove(oldest);
            self.lanes[lane.0].dropped += 1;
        }
        let tally = &mut self.lanes[lane.0];
        (tally.messages, tally.bytes) = (tally.messages + 1, tally.bytes + len);
        self.letters.push_back((lane, message.clone()));
        true
    }

    fn remove(&mut self, index: usize) -> Option<(Lane, Prepared)> {
        let (lane, message) = if index == 0 { self.letters.pop_front() } else { self.letters.remove(index) }?;
        let tally = &mut self.lanes[lane.0];
        (tally.messages, tally.bytes) = (tally.messages - 1, tally.bytes - message.message().as_bytes().len());
        Some((lane, message))
    }
}
