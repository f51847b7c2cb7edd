//! The subscribers of one topic, and how long a publisher waits for them.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use slab::Slab;
use tokio::sync::{Mutex as AsyncMutex, MutexGuard};
use tokio::time::{Instant, timeout_at};

use super::stats::HubStats;
use crate::lock::lock;
use crate::mailbox::Mailbox;
use crate::mailbox::SubscriptionId;
use crate::mailbox::backpressure::{self, Congestion, Pause};
use crate::mailbox::{Bounds, Burst, Post, Posted};
use crate::protocol::Prepared;

/// How long a publisher that asked to wait does so for a subscriber that takes nothing.
const PATIENCE: Duration = Duration::from_secs(5);

/// With fewer subscribers, visiting each costs less than a shared log.
const MIN_SUBSCRIBERS_FOR_A_LOG: usize = 4;

pub(super) struct Topic {
    /// Publishing holds the lock throughout, so all subscribers see one order.
    subscribers: Mutex<Subscribers>,
    bounds: Bounds,
    /// Whether the last message left a backlog half full.
    is_congested: AtomicBool,
    /// Publishers that wait go one at a time, or together they would overflow the room that each of them saw.
    turn: AsyncMutex<()>,
    /// The hub's counters, which are touched only when a subscriber is behind.
    stats: Arc<Mutex<HubStats>>,
}

#[derive(Default)]
struct Subscribers {
    all: Slab<Subscriber>,
    /// The log that their backlogs share, and how many of them take messages.
    burst: Option<(Burst, usize)>,
}

#[derive(Clone)]
pub(super) struct Subscriber {
    pub(super) mailbox: Arc<Mailbox>,
    pub(super) id: SubscriptionId,
}

impl Topic {
    pub(super) fn new(bounds: Bounds, stats: Arc<Mutex<HubStats>>) -> Arc<Self> {
        let (subscribers, is_congested, turn) = Default::default();
        Arc::new(Self { subscribers, bounds, is_congested, turn, stats })
    }

    /// Returns the key to remove it with.
    pub(super) fn add(&self, subscriber: Subscriber) -> usize {
        let mut subscribers = lock(&self.subscribers);
        subscribers.burst = None;
        subscribers.all.insert(subscriber)
    }

    /// Returns how many are left.
    pub(super) fn remove(&self, key: usize) -> usize {
        let mut subscribers = lock(&self.subscribers);
        subscribers.burst = None;
        subscribers.all.try_remove(key);
        subscribers.all.len()
    }

    /// Returns how many subscribers took the message. If they are behind, the calling task's next read waits.
    pub(super) fn publish(self: &Arc<Self>, message: &Prepared) -> usize {
        let taken = self.post(message);
        if self.is_congested() {
            backpressure::signal(Arc::downgrade(self) as _);
        }
        taken
    }

    /// Returns how many subscribers took the message.
    pub(super) fn post(&self, message: &Prepared) -> usize {
        let mut subscribers = lock(&self.subscribers);
        if let Some((burst, taken)) = &mut subscribers.burst
            && burst.append(message, self.bounds)
        {
            return *taken;
        }
        let mut post = Post::new(message, self.bounds, subscribers.all.len() >= MIN_SUBSCRIBERS_FOR_A_LOG);
        let (mut taken, mut is_congested, mut dropped) = (0, false, 0);
        for (_, Subscriber { mailbox, id }) in &subscribers.all {
            match mailbox.post(*id, &mut post) {
                Posted::Queued => {}
                Posted::Congested => is_congested = true,
                Posted::Displaced(messages) => dropped += u64::from(messages),
                Posted::Overflowed => {
                    lock(&self.stats).lagged += 1;
                    continue;
                }
                Posted::Refused => continue,
            }
            taken += 1;
        }
        subscribers.burst = post.into_burst().map(|burst| (burst, taken));
        self.is_congested.store(is_congested, Ordering::Relaxed);
        if is_congested || dropped > 0 {
            let mut stats = lock(&self.stats);
            stats.congested += u64::from(is_congested);
            stats.dropped += dropped;
        }
        taken
    }

    pub(super) fn is_congested(&self) -> bool {
        self.is_congested.load(Ordering::Relaxed)
    }

    /// Waits until the subscribers have room for a message, which is to be published before the guard is dropped.
    pub(super) async fn room(&self) -> MutexGuard<'_, ()> {
        let turn = self.turn.lock().await;
        if self.is_congested() {
            self.caught_up(PATIENCE).await;
        }
        turn
    }

    /// Waits until no backlog is congested, but for none that its connection has left untouched for `patience`.
    pub(super) async fn caught_up(&self, patience: Duration) {
        let congested_since = |subscriber: &Subscriber| subscriber.mailbox.congested_since(subscriber.id, self.bounds);
        let is_worth_waiting = |since: &Instant| since.elapsed() < patience;
        let behind: Vec<_> = lock(&self.subscribers)
            .all
            .iter()
            .filter(|(_, subscriber)| congested_since(subscriber).is_some())
            .map(|(_, subscriber)| subscriber.clone())
            .collect();
        for subscriber in behind {
            while let Some(since) = congested_since(&subscriber).filter(is_worth_waiting) {
                let relief =
                    poll_fn(|cx| subscriber.mailbox.poll_relief(subscriber.id, self.bounds, since, cx.waker()));
                let _ = timeout_at(since + patience, relief).await;
            }
        }
    }
}

impl Congestion for Topic {
    fn relief(self: Arc<Self>, patience: Duration) -> Pause {
        Box::pin(async move { self.caught_up(patience).await })
    }
}
