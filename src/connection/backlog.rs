//! The broadcasts that wait for one connection.

use std::collections::VecDeque;
use std::time::Duration;

use slab::Slab;
use tokio::time::Instant;

use crate::protocol::Prepared;

/// A task that has been woken runs within this time, or it is busy with something else.
const TIME_TO_RUN: Duration = Duration::from_secs(1);

/// One queue for all of a connection's subscriptions, which keeps their order, with a bound for each.
#[derive(Default)]
pub(super) struct Backlog {
    queue: Batch,
    bytes: usize,
    subscriptions: Slab<Usage>,
    /// Since when the connection has shown no progress. It means nothing while that is empty.
    untouched_since: Option<Instant>,
}

pub(super) type Batch = VecDeque<(SubscriptionId, Prepared)>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct SubscriptionId(usize);

/// How much may wait for one subscription, and what happens to more.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    pub(crate) messages: usize,
    /// The bound for a connection that is only waiting for its task to run.
    pub(crate) messages_in_a_burst: usize,
    pub(crate) bytes: usize,
    pub(crate) drop_oldest: bool,
}

/// A message on its way to each subscriber of a topic.
pub(crate) struct Post<'a> {
    message: &'a Prepared,
    len: usize,
    bounds: Bounds,
    now: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Posted {
    Queued,
    /// Queued, and the publisher should wait before it posts more.
    Congested,
    /// Queued in place of this many older messages.
    Displaced(u32),
    /// The backlog is full, which ends the connection.
    Overflowed,
    /// The connection takes no more messages.
    Refused,
}

#[derive(Default)]
struct Usage {
    messages: usize,
    bytes: usize,
    dropped: u64,
}

impl<'a> Post<'a> {
    pub(crate) fn new(message: &'a Prepared, bounds: Bounds) -> Self {
        Self { message, len: message.message().as_bytes().len(), bounds, now: Instant::now() }
    }
}

impl Backlog {
    pub(super) fn subscribe(&mut self) -> SubscriptionId {
        SubscriptionId(self.subscriptions.insert(Usage::default()))
    }

    /// Also withdraws what still waits for it, which no bound would cover any more.
    pub(super) fn unsubscribe(&mut self, id: SubscriptionId) {
        self.queue.retain(|(owner, _)| *owner != id);
        self.bytes -= self.subscriptions.try_remove(id.0).map_or(0, |usage| usage.bytes);
    }

    /// `is_ready` says whether the connection would take the message if only its task ran.
    #[inline]
    pub(super) fn push(&mut self, id: SubscriptionId, post: &Post<'_>, is_ready: impl FnOnce() -> bool) -> Posted {
        if self.subscriptions[id.0].has_room(post) {
            self.append(id, post)
        } else {
            self.push_full(id, post, is_ready())
        }
    }

    #[inline]
    fn append(&mut self, id: SubscriptionId, post: &Post<'_>) -> Posted {
        if self.queue.is_empty() {
            self.untouched_since = Some(post.now);
        }
        self.queue.push_back((id, post.message.clone()));
        self.bytes += post.len;
        let usage = &mut self.subscriptions[id.0];
        (usage.messages, usage.bytes) = (usage.messages + 1, usage.bytes + post.len);
        if usage.is_congested(post.bounds) { Posted::Congested } else { Posted::Queued }
    }

    /// Removes messages until they add up to `bytes`.
    pub(super) fn take(&mut self, mut bytes: usize, now: impl FnOnce() -> Option<Instant>) -> Batch {
        if self.bytes <= bytes {
            let room = VecDeque::with_capacity(self.queue.len().min(32));
            let all = std::mem::replace(&mut self.queue, room);
            self.forget_usage();
            return all;
        }
        let mut taken = Batch::new();
        while let Some((id, message)) = (bytes > 0).then(|| self.remove(0)).flatten() {
            bytes = bytes.saturating_sub(message.message().as_bytes().len());
            taken.push_back((id, message));
        }
        self.untouched_since = now();
        taken
    }

    /// The connection's peer is making room for the next batch.
    pub(super) fn touch(&mut self, now: Instant) {
        self.untouched_since = Some(now);
    }

    /// Frees every message, of a connection that will send no more.
    pub(super) fn clear(&mut self) {
        self.queue = VecDeque::new();
        self.forget_usage();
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

    #[cold]
    fn push_full(&mut self, id: SubscriptionId, post: &Post<'_>, is_ready: bool) -> Posted {
        let (usage, bounds) = (&self.subscriptions[id.0], post.bounds);
        if !bounds.drop_oldest {
            let is_unscheduled = is_ready && self.untouched_since.is_some_and(|since| post.now - since < TIME_TO_RUN);
            let most = if is_unscheduled { bounds.messages_in_a_burst } else { bounds.messages };
            // No publisher could have waited for a backlog that was not congested, however large its message is.
            let fits = !usage.is_congested(bounds) || (usage.messages < most && usage.bytes + post.len <= bounds.bytes);
            return if fits { self.append(id, post) } else { Posted::Overflowed };
        }
        let mut displaced = 0;
        while !self.subscriptions[id.0].has_room(post) {
            let Some(oldest) = self.queue.iter().position(|(owner, _)| *owner == id) else { break };
            self.remove(oldest);
            self.count_dropped(id);
            displaced += 1;
        }
        self.append(id, post);
        Posted::Displaced(displaced)
    }

    fn forget_usage(&mut self) {
        self.bytes = 0;
        self.subscriptions.iter_mut().for_each(|(_, usage)| (usage.messages, usage.bytes) = (0, 0));
    }

    fn remove(&mut self, index: usize) -> Option<(SubscriptionId, Prepared)> {
        let (id, message) = if index == 0 { self.queue.pop_front() } else { self.queue.remove(index) }?;
        let (usage, len) = (&mut self.subscriptions[id.0], message.message().as_bytes().len());
        (usage.messages, usage.bytes) = (usage.messages - 1, usage.bytes - len);
        self.bytes -= len;
        Some((id, message))
    }
}

impl Usage {
    /// An empty backlog takes a message of any size.
    fn has_room(&self, post: &Post<'_>) -> bool {
        (self.messages < post.bounds.messages && self.bytes + post.len <= post.bounds.bytes) || self.messages == 0
    }

    /// The other half of the room is for what publishers post before they notice.
    fn is_congested(&self, bounds: Bounds) -> bool {
        let is_half_full = self.messages > bounds.messages / 2 || self.bytes > bounds.bytes / 2;
        is_half_full && !bounds.drop_oldest
    }
}
