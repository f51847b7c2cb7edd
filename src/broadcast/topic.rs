//! The subscribers of one topic, and how long a publisher waits for them.

use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use slab::Slab;
use tokio::time::{Instant, timeout_at};

use crate::connection::backlog::{Bounds, Post, Posted, SubscriptionId};
use crate::connection::backpressure::{self, Congestion, Pause};
use crate::connection::lock;
use crate::connection::mailbox::Mailbox;
use crate::protocol::Prepared;

pub(super) struct Topic {
    /// Publishing holds the lock throughout, so all subscribers see one order.
    subscribers: Mutex<Slab<Subscriber>>,
    bounds: Bounds,
}

#[derive(Clone)]
pub(super) struct Subscriber {
    pub(super) mailbox: Arc<Mailbox>,
    pub(super) id: SubscriptionId,
}

impl Topic {
    pub(super) fn new(bounds: Bounds) -> Arc<Self> {
        Arc::new(Self { subscribers: Mutex::default(), bounds })
    }

    /// Returns the key to remove it with.
    pub(super) fn add(&self, subscriber: Subscriber) -> usize {
        lock(&self.subscribers).insert(subscriber)
    }

    /// Returns how many are left.
    pub(super) fn remove(&self, key: usize) -> usize {
        let mut subscribers = lock(&self.subscribers);
        subscribers.try_remove(key);
        subscribers.len()
    }

    /// Returns how many subscribers took the message.
    pub(super) fn publish(self: &Arc<Self>, message: &Prepared) -> usize {
        let (mut taken, mut is_congested, post) = (0, false, Post::new(message, self.bounds));
        for (_, Subscriber { mailbox, id }) in lock(&self.subscribers).iter() {
            let posted = mailbox.post(*id, &post);
            taken += usize::from(posted != Posted::Refused);
            is_congested |= posted == Posted::Congested;
        }
        if is_congested {
            backpressure::signal(Arc::downgrade(self) as _);
        }
        taken
    }

    /// Waits until no backlog is congested, but for none that its connection has left untouched for `patience`.
    async fn caught_up(&self, patience: Duration) {
        let congested_since = |subscriber: &Subscriber| subscriber.mailbox.congested_since(subscriber.id, self.bounds);
        let is_worth_waiting = |since: &Instant| since.elapsed() < patience;
        let behind: Vec<_> = lock(&self.subscribers)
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
