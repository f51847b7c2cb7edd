//! The broadcasts that wait for one connection.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use slab::Slab;
use tokio::task;
use tokio::time::Instant;

use super::post::{Bounds, Post, Posted, Usage};
use super::shared_log::SharedLog;
use crate::pool;
use crate::protocol::Prepared;

/// A subscriber that has made no progress for this long has stalled. Progress can be seen a second late, and with that
/// this is still less than the default `close_timeout` of a peer whose Close waits behind a pause.
pub(crate) const PATIENCE: Duration = Duration::from_millis(3500);

/// A task that publishes for this long without a pause has its own connection send what waits.
const BURST: Duration = Duration::from_millis(10);

/// A queue that has been emptied goes on to the next backlog, unless it has grown past this capacity.
const POOLED_CAPACITY: usize = 32;

thread_local!(static SPARES: pool::Stock<Queue> = const { pool::Stock::new() });

/// One queue for all of a connection's subscriptions, which keeps their order, with a bound for each.
#[derive(Default)]
pub(crate) struct Backlog {
    queue: Queue,
    /// The shared log that follows `queue`, which is then not empty. It is not counted, and never causes congestion.
    tail: Option<Tail>,
    bytes: usize,
    subscriptions: Slab<Counts>,
    /// Since when the queue has waited for the connection's task. It means nothing while that is empty.
    untouched_since: Option<Instant>,
    /// While the transport is full, when the connection last saw progress.
    blocked_since: Option<Instant>,
    /// The task that has published all of the queue, if one has.
    publisher: Option<task::Id>,
    /// Whether the latest broadcast came from a hub that drops the oldest.
    pub(crate) drops_oldest: bool,
}

type Queue = VecDeque<(SubscriptionId, Prepared)>;
type Tail = (SubscriptionId, Arc<SharedLog>);

/// Messages that have left a backlog.
#[derive(Default)]
pub(crate) struct Batch {
    queue: Queue,
    tail: Option<Tail>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct SubscriptionId(usize);

#[derive(Default)]
struct Counts {
    usage: Usage,
    dropped: u64,
    /// Publishers do not wait for it until the backlog has been emptied.
    is_given_up: bool,
}

impl Backlog {
    pub(super) fn subscribe(&mut self) -> SubscriptionId {
        SubscriptionId(self.subscriptions.insert(Counts::default()))
    }

    /// Also withdraws what still waits for it, which no bound would cover any more.
    pub(super) fn unsubscribe(&mut self, id: SubscriptionId) {
        self.absorb_tail();
        self.queue.retain(|(owner, _)| *owner != id);
        self.bytes -= self.subscriptions.try_remove(id.0).map_or(0, |counts| counts.usage.bytes);
    }

    /// `has_waited` says whether the connection has a task to wake.
    pub(super) fn push(
        &mut self,
        id: SubscriptionId,
        post: &mut Post<'_>,
        has_waited: impl FnOnce() -> bool,
    ) -> Posted {
        if self.tail.is_some() {
            self.absorb_tail();
        }
        if self.subscriptions[id.0].usage.has_room(post.len, post.bounds) {
            self.append(id, post)
        } else {
            self.push_full(id, post, has_waited())
        }
    }

    #[inline(always)]
    fn append(&mut self, id: SubscriptionId, post: &mut Post<'_>) -> Posted {
        let last_owner = self.queue.back().map(|(owner, _)| *owner);
        if last_owner.is_none() {
            (self.untouched_since, self.publisher) = (Some(post.now), post.publisher);
        }
        self.publisher.take_if(|publisher| Some(*publisher) != post.publisher);
        self.drops_oldest = post.bounds.drop_oldest;
        self.queue.push_back((id, post.message.clone()));
        self.bytes += post.len;
        let usage = &mut self.subscriptions[id.0].usage;
        usage.add(1, post.len);
        if let Some(log) = post.log_for(*usage, last_owner == Some(id)) {
            self.tail = Some((id, log));
        }
        if usage.is_congested(post.bounds) { Posted::Congested } else { Posted::Queued }
    }

    /// Removes messages until they add up to `bytes`.
    pub(crate) fn take(&mut self, mut bytes: usize, now: impl FnOnce() -> Option<Instant>) -> Batch {
        if self.bytes + self.tail.as_ref().map_or(0, |(_, log)| log.seal().bytes) <= bytes {
            // An idle subscriber keeps this queue, so it must not be much larger than the last one had to be.
            let room = pool::take(&SPARES, |it| it.capacity() <= 2 * self.queue.len().max(2)).unwrap_or_default();
            let all = Batch { queue: std::mem::replace(&mut self.queue, room), tail: self.tail.take() };
            self.forget_usage();
            return all;
        }
        self.absorb_tail();
        let mut taken = Batch::default();
        while let Some((id, message)) = (bytes > 0).then(|| self.remove(0)).flatten() {
            bytes = bytes.saturating_sub(message.len());
            taken.queue.push_back((id, message));
        }
        self.untouched_since = now();
        taken
    }

    /// The peer has taken output, or the transport has just become full.
    pub(crate) fn note_progress(&mut self, now: Instant, is_blocked: bool) {
        (self.untouched_since, self.blocked_since) = (Some(now), is_blocked.then_some(now));
    }

    pub(super) fn give_up(&mut self, id: SubscriptionId) {
        self.subscriptions[id.0].is_given_up = true;
    }

    /// Frees every message, of a connection that will send no more.
    pub(super) fn clear(&mut self) {
        if let Some((_, log)) = self.tail.take() {
            log.seal();
        }
        self.queue = VecDeque::new();
        self.forget_usage();
    }

    pub(crate) fn count_dropped(&mut self, id: SubscriptionId) {
        if let Some(counts) = self.subscriptions.get_mut(id.0) {
            counts.dropped += 1;
        }
    }

    /// Whether the current task has published all that waits, and only just now.
    pub(crate) fn is_own_burst(&self) -> bool {
        let is_own = self.publisher.is_some() && self.publisher == task::try_id();
        is_own && self.untouched_since.is_some_and(|since| since.elapsed() < BURST)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// If the subscription is congested and not given up, since when the connection has made no progress.
    pub(crate) fn congested_since(&self, id: SubscriptionId, bounds: Bounds) -> Option<Instant> {
        self.subscriptions.get(id.0).filter(|counts| counts.usage.is_congested(bounds) && !counts.is_given_up)?;
        self.blocked_since.or(self.untouched_since)
    }

    pub(crate) fn dropped(&self, id: SubscriptionId) -> u64 {
        self.subscriptions[id.0].dropped
    }

    /// Seals the shared log, and makes its messages this backlog's own.
    #[inline(never)]
    fn absorb_tail(&mut self) {
        let Some((id, log)) = self.tail.take() else { return };
        let entries = log.seal();
        self.queue.extend(entries.messages.iter().map(|message| (id, message.clone())));
        self.bytes += entries.bytes;
        self.subscriptions[id.0].usage.add(entries.messages.len(), entries.bytes);
    }

    #[cold]
    fn push_full(&mut self, id: SubscriptionId, post: &mut Post<'_>, has_waited: bool) -> Posted {
        let (usage, bounds) = (self.subscriptions[id.0].usage, post.bounds);
        if !bounds.drop_oldest {
            let is_unscheduled = has_waited
                && self.blocked_since.is_none()
                && self.untouched_since.is_some_and(|since| post.now - since < PATIENCE);
            let most = if is_unscheduled { bounds.messages_in_a_burst } else { bounds.messages };
            // No publisher could have waited for a backlog that was not congested, however large its message is.
            let fits = !usage.is_congested(bounds) || (usage.messages < most && usage.bytes + post.len <= bounds.bytes);
            return if fits { self.append(id, post) } else { Posted::Overflowed };
        }
        let mut displaced = 0;
        while !self.subscriptions[id.0].usage.has_room(post.len, bounds) {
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
        self.subscriptions.iter_mut().for_each(|(_, counts)| (counts.usage, counts.is_given_up) = Default::default());
    }

    fn remove(&mut self, index: usize) -> Option<(SubscriptionId, Prepared)> {
        let (id, message) = if index == 0 { self.queue.pop_front() } else { self.queue.remove(index) }?;
        let (usage, len) = (&mut self.subscriptions[id.0].usage, message.len());
        (usage.messages, usage.bytes) = (usage.messages - 1, usage.bytes - len);
        self.bytes -= len;
        Some((id, message))
    }
}

impl Batch {
    /// A shared log's messages are lent, so that threads do not contend for their reference counts.
    pub(crate) fn for_each(mut self, mut visit: impl FnMut(SubscriptionId, Cow<'_, Prepared>)) {
        while let Some((id, message)) = self.queue.pop_front() {
            visit(id, Cow::Owned(message));
        }
        pool::give_queue(&SPARES, self.queue, POOLED_CAPACITY);
        let Some((id, log)) = self.tail else { return };
        for message in &log.seal().messages {
            visit(id, Cow::Borrowed(message));
        }
    }
}
