//! The messages that wait for Redis.
//!
//! A shard has one batch on its way at a time. A message is sent again only if Redis redirected it, which means that
//! nobody got it. One whose fate is unknown is reported and never repeated.

use std::collections::{HashSet, VecDeque};

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::{ShardId, Side, State};
use crate::broadcast::redis::settings::QueueBounds;
use crate::error::{RedisError, RedisErrorKind};
use crate::protocol::Prepared;

const BATCH_MESSAGES: usize = 4096;
const BATCH_BYTES: usize = 512 << 10;
const MAX_REDIRECTS: u8 = 40;

type Outcome = Result<(), RedisError>;

pub(in super::super) struct Outgoing {
    pub(in super::super) topic: String,
    pub(in super::super) message: Prepared,
    pub(in super::super) sequence: u64,
    redirects: u8,
    receipt: Option<oneshot::Sender<Outcome>>,
}

#[derive(Default)]
pub(super) struct Queue {
    waiting: VecDeque<Outgoing>,
    /// `messages` and `bytes` include the batch that is on its way.
    messages: usize,
    bytes: usize,
    /// The [`State::epoch`] in which that batch was taken, while there is one.
    batch_epoch: Option<u64>,
    /// When Redis last took a batch, or the queue stopped being empty.
    last_progress: Option<Instant>,
}

impl State {
    pub(in super::super) fn enqueue(
        &mut self,
        topic: &str,
        message: &Prepared,
        receipt: Option<oneshot::Sender<Outcome>>,
    ) -> Outcome {
        self.last_sequence += 1;
        let (sequence, message) = (self.last_sequence, message.clone());
        self.route(Outgoing { topic: topic.to_owned(), message, sequence, redirects: 0, receipt }, Some(self.bounds))
    }

    pub(in super::super) fn is_congested(&mut self, topic: &str) -> bool {
        let bounds = self.bounds;
        let shard = self.shard_of(topic);
        shard.error(Side::Publisher).is_none() && shard.queue.is_congested(bounds)
    }

    /// The last time that a queue which is still congested made progress.
    pub(in super::super) fn congested_since(&self) -> Option<Instant> {
        let congested = self.shards.values().filter(|shard| shard.queue.is_congested(self.bounds));
        congested.filter_map(|shard| shard.queue.last_progress).max()
    }

    pub(in super::super) fn queued(&self) -> usize {
        self.shards.values().map(|shard| shard.queue.messages).sum()
    }

    /// The next messages to send, which must come back through [`finish_batch`](Self::finish_batch) unless there
    /// are none. Gives `None` if the shard has gone.
    pub(in super::super) fn take_batch(&mut self, id: ShardId) -> Option<Vec<Outgoing>> {
        // A batch that was routed by older slots may yet be redirected, and nothing may overtake it.
        let must_wait =
            self.shards.values().any(|shard| shard.queue.batch_epoch.is_some_and(|epoch| epoch < self.epoch));
        let queue = &mut self.shards.get_mut(&id)?.queue;
        if must_wait || queue.waiting.is_empty() {
            queue.waiting.shrink_to(BATCH_MESSAGES);
            return Some(Vec::new());
        }
        let mut bytes = 0;
        let has_room = |next: &&Outgoing| {
            let before = bytes;
            bytes += next.size();
            before < BATCH_BYTES
        };
        let len = queue.waiting.iter().take(BATCH_MESSAGES).take_while(has_room).count();
        queue.batch_epoch = Some(self.epoch);
        Some(queue.waiting.drain(..len).collect())
    }

    /// Takes a batch back with an outcome for each message. Returns whether any will be sent again.
    pub(in super::super) fn finish_batch(&mut self, id: ShardId, batch: Vec<Outgoing>, outcomes: Vec<Outcome>) -> bool {
        let Some(shard) = self.shards.get_mut(&id) else { return false };
        batch.iter().for_each(|outgoing| shard.queue.release(outgoing));
        shard.queue.last_progress = (!shard.queue.is_empty()).then(Instant::now);
        let was_routed_by_old_slots = shard.queue.batch_epoch.take() != Some(self.epoch);

        let has_failures = outcomes.iter().any(Result::is_err);
        let (mut redirected, mut lost, mut overtaken) = (Vec::new(), Vec::new(), HashSet::new());
        for (mut outgoing, outcome) in batch.into_iter().zip(outcomes).rev() {
            let may_retry = has_failures && outgoing.redirects < MAX_REDIRECTS && !overtaken.contains(&outgoing.topic);
            match outcome {
                Ok(()) => {
                    outgoing.resolve(Ok(()));
                    overtaken.extend(has_failures.then_some(outgoing.topic));
                }
                Err(error) if error.kind() == RedisErrorKind::Moved && may_retry => {
                    outgoing.redirects += 1;
                    redirected.push(outgoing);
                }
                Err(error) => lost.push((outgoing, error)),
            }
        }
        lost.into_iter().rev().for_each(|(outgoing, error)| self.lose(outgoing, &error));

        let is_redirected = !redirected.is_empty();
        if is_redirected {
            self.redirected_by(id);
        }
        if is_redirected || was_routed_by_old_slots {
            self.reroute_messages(redirected);
            self.remove_retired();
        }
        self.signals.dequeued.notify_waiters();
        is_redirected
    }

    /// Puts `messages` and all that wait in the queues of their present owners, in the order of publishing.
    pub(super) fn reroute_messages(&mut self, mut messages: Vec<Outgoing>) {
        self.shards.values_mut().for_each(|shard| messages.extend(shard.queue.take_waiting()));
        messages.sort_by_key(|outgoing| outgoing.sequence);
        for outgoing in messages {
            let _ = self.route(outgoing, None);
        }
        self.signals.dequeued.notify_waiters();
    }

    pub(super) fn discard_messages(&mut self, id: ShardId, error: &RedisError) {
        let waiting = self.shards.get_mut(&id).map(|shard| shard.queue.take_waiting());
        waiting.into_iter().flatten().for_each(|outgoing| self.lose(outgoing, error));
        self.signals.dequeued.notify_waiters();
    }

    fn route(&mut self, outgoing: Outgoing, bounds: Option<QueueBounds>) -> Outcome {
        let shard = self.shard_of(&outgoing.topic);
        let error = match shard.error(Side::Publisher) {
            Some(error) => error.clone(),
            None if bounds.is_some_and(|it| shard.queue.is_full(it)) => RedisError::new(RedisErrorKind::QueueFull),
            None => {
                if shard.queue.waiting.is_empty() {
                    shard.server.has_messages.notify_one();
                }
                shard.queue.push(outgoing);
                return Ok(());
            }
        };
        self.lose(outgoing, &error);
        Err(error)
    }

    fn lose(&mut self, mut outgoing: Outgoing, error: &RedisError) {
        self.reports.unpublished(std::mem::take(&mut outgoing.topic), outgoing.message.message(), error);
        outgoing.resolve(Err(error.clone()));
    }
}

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.messages == 0
    }

    fn is_full(&self, bounds: QueueBounds) -> bool {
        self.messages >= bounds.messages || self.bytes >= bounds.bytes
    }

    fn is_congested(&self, bounds: QueueBounds) -> bool {
        self.messages > bounds.messages / 2 || self.bytes > bounds.bytes / 2 || self.is_full(bounds)
    }

    fn push(&mut self, outgoing: Outgoing) {
        if self.is_empty() {
            self.last_progress = Some(Instant::now());
        }
        (self.messages, self.bytes) = (self.messages + 1, self.bytes + outgoing.size());
        self.waiting.push_back(outgoing);
    }

    fn take_waiting(&mut self) -> VecDeque<Outgoing> {
        let waiting = std::mem::take(&mut self.waiting);
        waiting.iter().for_each(|outgoing| self.release(outgoing));
        waiting
    }

    fn release(&mut self, outgoing: &Outgoing) {
        (self.messages, self.bytes) = (self.messages - 1, self.bytes - outgoing.size());
    }
}

impl Outgoing {
    fn size(&self) -> usize {
        self.topic.len() + self.message.message().as_bytes().len()
    }

    fn resolve(&mut self, outcome: Outcome) {
        if let Some(receipt) = self.receipt.take() {
            let _ = receipt.send(outcome);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::broadcast::redis::endpoint::Endpoint;
    use crate::broadcast::redis::topology::{SLOTS, Topology};
    use crate::broadcast::{HubStats, Redis};

    fn give_all_slots_to(state: &mut State, port: u16) -> ShardId {
        let ranges = vec![(0..=SLOTS - 1, Endpoint::Tcp("127.0.0.1".into(), port))];
        state.adopt(&Topology { is_cluster: true, ranges, replicas: Vec::new() })[0].id
    }

    /// A state with a batch on its way, of one message on each of `topics`.
    fn sending(topics: &[&str]) -> (State, ShardId, Vec<Outgoing>) {
        let mut state = State::new(&Redis::new("redis://127.0.0.1:1").check().unwrap(), Default::default());
        let shard = give_all_slots_to(&mut state, 1);
        topics.iter().for_each(|topic| state.enqueue(topic, &"x".into(), None).unwrap());
        let batch = state.take_batch(shard).unwrap();
        (state, shard, batch)
    }

    fn next_batch(state: &mut State, shard: ShardId) -> Vec<u64> {
        state.take_batch(shard).unwrap().iter().map(|outgoing| outgoing.sequence).collect()
    }

    fn moved() -> Outcome {
        Err(RedisError::new(RedisErrorKind::Moved))
    }

    #[test]
    fn nothing_overtakes_a_batch_that_went_to_the_old_owner() {
        let (mut state, old, batch) = sending(&["a", "a"]);
        let new = give_all_slots_to(&mut state, 2);
        state.enqueue("a", &"x".into(), None).unwrap();
        assert!(next_batch(&mut state, new).is_empty());
        assert!(state.finish_batch(old, batch, vec![moved(), moved()]));
        assert_eq!((next_batch(&mut state, new), state.has_shard(old)), (vec![1, 2, 3], false));
    }

    #[test]
    fn a_redirected_message_is_lost_if_a_later_one_on_its_topic_was_taken() {
        let (mut state, shard, batch) = sending(&["a", "b", "a", "a"]);
        state.finish_batch(shard, batch, vec![moved(), moved(), Ok(()), moved()]);
        assert_eq!(next_batch(&mut state, shard), [2, 4]);
        assert_eq!(state.reports.add_to_stats(HubStats::default()).unpublished, 1);
    }

    #[test]
    fn redirects_come_to_an_end() {
        let (mut state, shard, mut batch) = sending(&["a"]);
        for _ in 0..MAX_REDIRECTS {
            assert!(state.finish_batch(shard, batch, vec![moved()]));
            batch = state.take_batch(shard).unwrap();
        }
        assert!(!state.finish_batch(shard, batch, vec![moved()]));
        assert_eq!((state.queued(), state.reports.add_to_stats(HubStats::default()).unpublished), (0, 1));
    }
}
