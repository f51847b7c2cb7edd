//! The topics that this node listens to.
//!
//! When a slot moves, a cluster sends the same `sunsubscribe` that would confirm a request to unsubscribe. So replies
//! cannot be matched with requests, and each just sets its topic's status. A shard has one round of changes on its way
//! at a time, with at most one for each topic. A topic that is not in force at the end of its round was refused.

use std::sync::Arc;

use super::{Health, Shard, ShardId, Side, State};
use crate::broadcast::redis::envelope::{LastSequences, Stamp};
use crate::broadcast::topic::Topic;
use crate::error::{RedisError, RedisErrorKind};

const CHANGES_IN_A_ROUND: usize = 4096;

pub(super) struct Channel {
    topic: Arc<Topic>,
    shard: ShardId,
    status: Status,
    latest: LastSequences,
}

enum Status {
    Requested,
    InForce,
    Interrupted(RedisError),
}

pub(in super::super) struct Change {
    pub(in super::super) topic: Arc<str>,
    pub(in super::super) is_wanted: bool,
}

impl State {
    pub(in super::super) fn listen(&mut self, name: Arc<str>, topic: Arc<Topic>) {
        let shard = self.shard_of(&name);
        shard.mark_changed(&name);
        let (id, error) = (shard.server.id, shard.error(Side::Listener).cloned());
        let mut channel = Channel { topic, shard: id, status: Status::Requested, latest: LastSequences::default() };
        if let Some(error) = error {
            channel.set(Status::Interrupted(error), &mut self.interrupted_channels);
        }
        self.channels.insert(name, channel);
    }

    pub(in super::super) fn unlisten(&mut self, name: &Arc<str>) {
        if let Some(mut channel) = self.channels.remove(name) {
            channel.set(Status::Requested, &mut self.interrupted_channels);
            self.shard_of(name).mark_changed(name);
            self.report_if_connected();
        }
    }

    /// `Ok` if the topic is in force, the error if it has failed, and `None` while neither is known.
    pub(in super::super) fn subscription_outcome(&self, name: &str) -> Option<Result<(), RedisError>> {
        match &self.channels.get(name)?.status {
            Status::InForce => Some(Ok(())),
            Status::Interrupted(error) if error.kind() != RedisErrorKind::Moved => Some(Err(error.clone())),
            _ => None,
        }
    }

    /// The topic's subscribers on this node, if it has any.
    pub(in super::super) fn topic(&self, name: &str) -> Option<Arc<Topic>> {
        self.channels.get(name).map(|channel| Arc::clone(&channel.topic))
    }

    /// The subscribers to hand a message to, unless a later message from the same node has already been delivered.
    pub(in super::super) fn admit(&mut self, id: ShardId, name: &str, stamp: Stamp) -> Option<Arc<Topic>> {
        let channel = self.channels.get_mut(name).filter(|channel| channel.is_in_force_on(id))?;
        let latest = if self.owners.len() == 1 { &mut self.latest } else { &mut channel.latest };
        let is_admitted = latest.admit(stamp);
        self.reports.skipped += u64::from(!is_admitted);
        is_admitted.then(|| Arc::clone(&channel.topic))
    }

    /// The shard's listener has a new connection, and will ask for all its topics. It is up once it has.
    pub(in super::super) fn resubscribe(&mut self, id: ShardId) {
        if let Some(shard) = self.shards.get_mut(&id) {
            let ours = self.channels.iter().filter(|(_, channel)| channel.shard == id);
            shard.changed = ours.map(|(name, _)| Arc::clone(name)).collect();
            shard.health[Side::Listener as usize] = Health::Connecting;
        }
    }

    /// The next round, which includes the `refused` topics. Gives `None` if the shard has gone.
    pub(in super::super) fn take_changes(
        &mut self,
        id: ShardId,
        refused: impl Iterator<Item = Arc<str>>,
    ) -> Option<Vec<Change>> {
        let shard = self.shards.get_mut(&id)?;
        shard.changed.extend(refused);
        let topics = shard.changed.extract_if(|_| true).take(CHANGES_IN_A_ROUND);
        let is_wanted = |topic: &str| self.channels.get(topic).is_some_and(|channel| channel.shard == id);
        let round = topics.map(|topic| Change { is_wanted: is_wanted(&topic), topic }).collect();
        if shard.changed.is_empty() {
            shard.changed.shrink_to(64);
        } else {
            shard.server.has_changes.notify_one();
        }
        Some(round)
    }

    pub(in super::super) fn subscribed(&mut self, id: ShardId, name: &str) {
        if let Some(channel) = self.channels.get_mut(name).filter(|channel| channel.shard == id) {
            channel.set(Status::InForce, &mut self.interrupted_channels);
        }
    }

    /// Redis has ended a subscription. If it was in force, this node did not ask for that, so its slot has moved.
    pub(in super::super) fn unsubscribed(&mut self, id: ShardId, name: &str) {
        let Some(channel) = self.channels.get_mut(name).filter(|channel| channel.is_in_force_on(id)) else { return };
        let moved = RedisError::new(RedisErrorKind::Moved);
        if self.reports.is_connected() {
            self.reports.interrupted(&moved);
        }
        channel.set(Status::Interrupted(moved), &mut self.interrupted_channels);
        self.shard_of(name).mark_changed(&name.into());
        self.redirected_by(id);
    }

    /// Returns the topics that were refused. `error` is the last that the server gave in this round.
    pub(in super::super) fn end_round(
        &mut self,
        id: ShardId,
        round: Vec<Change>,
        error: Option<RedisError>,
    ) -> Vec<Arc<str>> {
        let (mut refused, mut is_new_outage, mut is_new_cause) = (Vec::new(), false, false);
        let has_asked_for_all = round.len() < CHANGES_IN_A_ROUND;
        if let Some(error) = error {
            let is_redirect = error.kind() == RedisErrorKind::Moved;
            for Change { topic, .. } in round.into_iter().filter(|change| change.is_wanted) {
                let is_refused = |channel: &&mut Channel| channel.shard == id && !channel.is_in_force_on(id);
                let Some(channel) = self.channels.get_mut(&topic).filter(is_refused) else { continue };
                match &channel.status {
                    // Only the codes are compared, since the rest may name a different topic in each round.
                    Status::Interrupted(known) => is_new_cause |= !is_redirect && !known.has_code_of(&error),
                    _ => is_new_outage = true,
                }
                channel.set(Status::Interrupted(error.clone()), &mut self.interrupted_channels);
                refused.push(topic);
            }
            if is_new_outage {
                self.reports.interrupted(&error);
            } else if is_new_cause {
                self.reports.new_cause(&error);
            }
            if is_redirect {
                self.redirected_by(id);
            }
        }
        if has_asked_for_all {
            self.up(id, Side::Listener);
        }
        self.report_if_connected();
        self.signals.subscribed.notify_waiters();
        refused
    }

    pub(super) fn interrupt_channels(&mut self, id: ShardId, error: &RedisError) {
        for channel in self.channels.values_mut().filter(|channel| channel.shard == id) {
            channel.set(Status::Interrupted(error.clone()), &mut self.interrupted_channels);
            // Nothing reaches other nodes during an outage, so their members stop counting towards `max_delay`.
            channel.topic.note_remote_delivery(None);
        }
        self.signals.subscribed.notify_waiters();
    }

    /// Gives each topic to its present owner. `moved` is the error for those that move, or `None` at the start.
    pub(super) fn reroute_channels(&mut self, moved: Option<&RedisError>) {
        let mut channels = std::mem::take(&mut self.channels);
        for (name, channel) in &mut channels {
            let owner = self.shard_of(name);
            let former = std::mem::replace(&mut channel.shard, owner.server.id);
            if former == channel.shard {
                continue;
            }
            owner.mark_changed(name);
            if let Some(error) = owner.error(Side::Listener).or(moved).cloned() {
                channel.set(Status::Interrupted(error), &mut self.interrupted_channels);
            }
            self.shards.entry(former).and_modify(|former| former.mark_changed(name));
        }
        self.channels = channels;
        self.signals.subscribed.notify_waiters();
    }
}

impl Shard {
    /// Notes a topic for the next round. A listener that is down needs no note, as it will subscribe to all afresh.
    fn mark_changed(&mut self, name: &Arc<str>) {
        if self.error(Side::Listener).is_none() {
            self.changed.insert(Arc::clone(name));
            self.server.has_changes.notify_one();
        }
    }
}

impl Channel {
    fn is_in_force_on(&self, id: ShardId) -> bool {
        self.shard == id && matches!(self.status, Status::InForce)
    }

    fn set(&mut self, status: Status, interrupted: &mut usize) {
        let count = |status: &Status| usize::from(matches!(status, Status::Interrupted(_)));
        *interrupted = *interrupted + count(&status) - count(&self.status);
        self.status = status;
    }
}
