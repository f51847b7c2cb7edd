//! The broadcasts that wait for one connection.

use std::collections::VecDeque;

use slab::Slab;
use tokio::time::Instant;

use crate::protocol::Prepared;

/// One queue for all of a connection's subscriptions, which keeps their order, with a bound for each.
#[derive(Default)]
pub(super) struct Backlog {
    queue: VecDeque<(SubscriptionId, Prepared)>,
    subscriptions: Slab<Usage>,
    /// Since when the connection has left the queue untouched, if there is anything in it.
    untouched_since: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct SubscriptionId(usize);

/// How much may wait for one subscription, and what happens to more.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    pub(crate) messages: usize,
    pub(crate) bytes: usize,
    pub(crate) drop_oldest: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Posted {
    Queued,
    /// Queued, and the publisher should wait before it posts more.
    Congested,
    Refused,
}

#[derive(Default)]
struct Usage {
    messages: usize,
    bytes: usize,
    dropped: u64,
}

impl Backlog {
    pub(super) fn subscribe(&mut self) -> SubscriptionId {
        SubscriptionId(self.subscriptions.insert(Usage::default()))
    }

    /// Also withdraws what still waits for it, which no bound would cover any more.
    pub(super) fn unsubscribe(&mut self, id: SubscriptionId) {
        self.queue.retain(|(owner, _)| *owner != id);
        self.subscriptions.try_remove(id.0);
        self.untouched_since.take_if(|_| self.queue.is_empty());
    }

    pub(super) fn push(&mut self, id: SubscriptionId, message: &Prepared, bounds: Bounds, now: Instant) -> Posted {
        let len = message.message().as_bytes().len();
        while !self.subscriptions[id.0].has_room(len, bounds) {
            let oldest = self.queue.iter().position(|(owner, _)| *owner == id);
            let Some(oldest) = oldest.filter(|_| bounds.drop_oldest) else { return Posted::Refused };
            self.remove(oldest);
            self.count_dropped(id);
        }
        self.untouched_since.get_or_insert(now);
        self.queue.push_back((id, message.clone()));
        let usage = &mut self.subscriptions[id.0];
        (usage.messages, usage.bytes) = (usage.messages + 1, usage.bytes + len);
        if usage.is_congested(bounds) { Posted::Congested } else { Posted::Queued }
    }

    /// Removes messages until they add up to `bytes`.
    pub(super) fn take(&mut self, mut bytes: usize) -> Vec<(SubscriptionId, Prepared)> {
        let mut taken = Vec::with_capacity(self.queue.len().min(32));
        while let Some((id, message)) = (bytes > 0).then(|| self.remove(0)).flatten() {
            bytes = bytes.saturating_sub(message.message().as_bytes().len());
            taken.push((id, message));
        }
        self.untouched_since = (!self.queue.is_empty()).then(Instant::now);
        if self.queue.is_empty() {
            self.queue.shrink_to(32);
        }
        taken
    }

    /// Frees every message, of a connection that will send no more.
    pub(super) fn clear(&mut self) {
        self.queue = VecDeque::new();
        self.subscriptions.iter_mut().for_each(|(_, usage)| (usage.messages, usage.bytes) = (0, 0));
    }

    pub(super) fn count_dropped(&mut self, id: SubscriptionId) {
        if let Some(usage) = self.subscriptions.get_mut(id.0) {
            usage.dropped += 1;
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// If the subscription is congested, since when the connection has taken nothing.
    pub(super) fn congested_since(&self, id: SubscriptionId, bounds: Bounds) -> Option<Instant> {
        self.untouched_since.filter(|_| self.subscriptions.get(id.0).is_some_and(|usage| usage.is_congested(bounds)))
    }

    pub(super) fn dropped(&self, id: SubscriptionId) -> u64 {
        self.subscriptions[id.0].dropped
    }

    fn remove(&mut self, index: usize) -> Option<(SubscriptionId, Prepared)> {
        let (id, message) = if index == 0 { self.queue.pop_front() } else { self.queue.remove(index) }?;
        let usage = &mut self.subscriptions[id.0];
        (usage.messages, usage.bytes) = (usage.messages - 1, usage.bytes - message.message().as_bytes().len());
        Some((id, message))
    }
}

impl Usage {
    /// An empty backlog takes a message of any size.
    fn has_room(&self, len: usize, bounds: Bounds) -> bool {
        self.messages == 0 || (self.messages < bounds.messages && self.bytes + len <= bounds.bytes)
    }

    /// The other half of the room is for what publishers post before they notice.
    fn is_congested(&self, bounds: Bounds) -> bool {
        let is_half_full = self.messages > bounds.messages / 2 || self.bytes > bounds.bytes / 2;
        is_half_full && !bounds.drop_oldest
    }
}
