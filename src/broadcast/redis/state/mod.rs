//! All that a node knows and decides about Redis, without I/O. This file has the shards and their health.

mod channels;
mod outbox;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use rand::seq::SliceRandom;
use tokio::sync::Notify;
use tokio::time::Instant;

pub(super) use self::channels::Change;
use self::channels::Channel;
pub(super) use self::outbox::Outgoing;
use self::outbox::Queue;
use super::connection::{HEARTBEAT_INTERVAL, RECHECK_INTERVAL};
use super::endpoint::Endpoint;
use super::envelope::LastSequences;
use super::events::Reports;
use super::opening::Greeting;
use super::settings::{QueueBounds, Settings};
use super::topology::{self, SLOTS, Topology};
use crate::error::{RedisError, RedisErrorKind};

/// How long a node may take to notice that the primary has changed: it sends its next probe, and waits for that.
const TIME_TO_NOTICE_FAILOVER: Duration = RECHECK_INTERVAL.saturating_add(HEARTBEAT_INTERVAL);

pub(super) struct State {
    shards: BTreeMap<ShardId, Shard>,
    /// The shard of each slot. A single server has one slot.
    owners: Vec<ShardId>,
    /// Counts the changes of `owners`, to tell whether a batch was routed by an older table.
    epoch: u64,
    last_shard: ShardId,
    /// Until Redis has answered, messages and topics wait on a placeholder shard that has no tasks.
    is_discovered: bool,
    /// The server that last redirected this node, and so has a newer view of the topology.
    last_redirector: Option<Endpoint>,
    /// After a failover, other nodes may publish to the old primary until this time, so `Connected` waits for it.
    failover_until: Option<Instant>,
    /// The Sentinels' last error in this outage, so that each cause is reported once.
    sentinels_error: Option<RedisError>,
    channels: HashMap<Arc<str>, Channel>,
    interrupted_channels: usize,
    /// For a single shard, which keeps a node's messages in order across topics. Otherwise each channel has its own.
    latest: LastSequences,
    last_sequence: u64,
    prefix: String,
    bounds: QueueBounds,
    signals: Arc<Signals>,
    pub(super) reports: Reports,
    pub(super) is_closing: bool,
}

#[derive(Default)]
pub(super) struct Signals {
    /// Messages have left a queue, or the hub is closing.
    pub(super) dequeued: Notify,
    /// Subscriptions have come into force or failed.
    pub(super) subscribed: Notify,
    /// The topology may have changed.
    pub(super) topology_stale: Notify,
}

/// An id is never used twice, so the tasks of a shard that has gone find nothing under it.
pub(super) type ShardId = u32;

/// What a shard's tasks need to know of it.
pub(super) struct Server {
    pub(super) id: ShardId,
    pub(super) endpoint: Endpoint,
    pub(super) is_cluster: bool,
    pub(super) has_messages: Notify,
    pub(super) has_changes: Notify,
}

struct Shard {
    server: Arc<Server>,
    /// Indexed by [`Side`].
    health: [Health; 2],
    queue: Queue,
    /// Topics to subscribe to or unsubscribe from.
    changed: HashSet<Arc<str>>,
    /// It owns no slot, and stays only until its last batch is answered.
    is_retired: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Side {
    Publisher,
    Listener,
}

#[derive(Default)]
enum Health {
    #[default]
    Connecting,
    Up,
    Down(RedisError),
}

impl State {
    pub(super) fn new(settings: &Settings, signals: Arc<Signals>) -> Self {
        let mut state = Self {
            shards: BTreeMap::new(),
            owners: Vec::new(),
            epoch: 0,
            last_shard: 0,
            is_discovered: false,
            last_redirector: None,
            failover_until: None,
            sentinels_error: None,
            channels: HashMap::new(),
            interrupted_channels: 0,
            latest: LastSequences::default(),
            last_sequence: 0,
            prefix: settings.prefix.clone(),
            bounds: settings.queue,
            signals,
            reports: Reports::default(),
            is_closing: false,
        };
        state.owners = vec![state.add_shard(&settings.seeds[0], false).id];
        state
    }

    /// Routes by `topology` from now on, and returns the servers that need tasks.
    pub(super) fn adopt(&mut self, topology: &Topology) -> Vec<Arc<Server>> {
        let (mut added, mut owners) = (Vec::new(), Vec::new());
        for (slots, endpoint) in &topology.ranges {
            let serves_range =
                |server: &&Arc<Server>| server.endpoint == *endpoint && server.is_cluster == topology.is_cluster;
            let current = self.active_shards().filter(|_| self.is_discovered).map(|shard| &shard.server);
            let known = current.chain(&added).find(serves_range).map(|server| server.id);
            let id = known.unwrap_or_else(|| {
                added.push(self.add_shard(endpoint, topology.is_cluster));
                self.last_shard
            });
            // Slots that nobody serves go to the first shard, which refuses them and says why.
            owners.resize(if topology.is_cluster { SLOTS } else { 1 }, id);
            slots.clone().for_each(|slot| owners[slot] = id);
        }
        if owners != self.owners {
            if self.is_discovered {
                self.note_failover(topology.is_cluster);
            }
            self.reassign(owners);
        }
        added
    }

    fn reassign(&mut self, owners: Vec<ShardId>) {
        // Even a node that listens to none of these slots may have published to their old owner after the listeners
        // of other nodes had left it.
        let moved = std::mem::replace(&mut self.is_discovered, true).then(|| RedisError::new(RedisErrorKind::Moved));
        moved.iter().for_each(|moved| self.reports.interrupted(moved));
        (self.owners, self.epoch) = (owners, self.epoch + 1);
        for (id, shard) in &mut self.shards {
            shard.is_retired = !self.owners.contains(id);
        }
        self.reroute_messages(Vec::new());
        self.reroute_channels(moved.as_ref());
        self.remove_retired();
        self.report_if_connected();
    }

    /// Reports that no server gave the topology. That matters only at first: later, connections report their failures.
    pub(super) fn discovery_failed(&mut self, error: &RedisError) {
        if !self.is_discovered {
            self.all_down(error);
        }
    }

    /// Reports the Sentinels' error during an outage, since it explains why the hub finds no new primary.
    pub(super) fn sentinels_failed(&mut self, error: &RedisError) {
        if self.is_discovered && self.has_outage() {
            let last = self.sentinels_error.replace(error.clone());
            if last.is_none_or(|last| !last.has_cause_of(error)) {
                self.reports.new_cause(error);
            }
        }
    }

    pub(super) fn has_outage(&self) -> bool {
        self.active_shards().any(|shard| shard.errors().next().is_some())
    }

    /// Refuses a replica. What is published there never reaches the primary's listeners, and a replica that loses its
    /// primary misses messages without any error.
    pub(super) fn expect_primary(&mut self, server: &Server, greeting: &Greeting) -> Result<(), RedisError> {
        if !greeting.is_replica {
            return Ok(());
        }
        self.note_failover(server.is_cluster);
        Err(RedisError::at(&server.endpoint, RedisErrorKind::Refused, "it is a replica"))
    }

    /// Takes the listener down, and returns why.
    pub(super) fn probe_lost(&mut self, server: &Server) -> RedisError {
        let why = "a probe that was published there did not arrive, so the address leads to more than one server";
        let error = RedisError::at(&server.endpoint, RedisErrorKind::Moved, why);
        self.note_failover(server.is_cluster);
        self.down(server.id, Side::Listener, &error);
        error
    }

    /// Holds `Connected` back until other nodes have noticed too. In a cluster, the old primary redirects them at once.
    fn note_failover(&mut self, is_cluster: bool) {
        self.failover_until = (!is_cluster).then(|| Instant::now() + TIME_TO_NOTICE_FAILOVER);
    }

    /// The servers to ask for the topology: the last that redirected this node, then those that are up, then the rest.
    /// They are shuffled, so that a server whose view is out of date is not the one asked every time.
    pub(super) fn servers_to_ask(&mut self) -> Vec<Endpoint> {
        let last_redirector = self.last_redirector.take();
        let mut shards: Vec<_> = self.active_shards().collect();
        crate::random::with(|rng| shards.shuffle(rng));
        shards.sort_by_key(|shard| !shard.is_up());
        last_redirector.into_iter().chain(shards.iter().map(|shard| shard.server.endpoint.clone())).collect()
    }

    pub(super) fn has_shard(&self, id: ShardId) -> bool {
        self.shards.contains_key(&id)
    }

    pub(super) fn up(&mut self, id: ShardId, side: Side) {
        if let Some(shard) = self.shards.get_mut(&id) {
            shard.health[side as usize] = Health::Up;
            self.report_if_connected();
        }
    }

    pub(super) fn down(&mut self, id: ShardId, side: Side, error: &RedisError) {
        let Some(shard) = self.shards.get_mut(&id) else { return };
        if !shard.is_retired {
            if shard.errors().next().is_none() {
                self.reports.interrupted(error);
            } else if !shard.errors().any(|known| known.has_cause_of(error)) {
                self.reports.new_cause(error);
            }
        }
        shard.health[side as usize] = Health::Down(error.clone());
        match side {
            Side::Publisher => self.discard_messages(id, error),
            Side::Listener => self.interrupt_channels(id, error),
        }
        self.signals.topology_stale.notify_one();
    }

    pub(super) fn both_down(&mut self, id: ShardId, error: &RedisError) {
        self.down(id, Side::Publisher, error);
        self.down(id, Side::Listener, error);
    }

    /// The tasks have ended.
    pub(super) fn stop(&mut self) {
        if !self.is_closing || self.queued() > 0 {
            self.all_down(&RedisError::new(RedisErrorKind::Stopped));
        }
        self.reports.end();
    }

    fn all_down(&mut self, error: &RedisError) {
        for id in Vec::from_iter(self.shards.keys().copied()) {
            self.both_down(id, error);
        }
    }

    fn redirected_by(&mut self, id: ShardId) {
        self.last_redirector = self.shards.get(&id).map(|shard| shard.server.endpoint.clone());
        self.signals.topology_stale.notify_one();
    }

    /// Reports the end of an interruption, if it has come. Each heartbeat calls this.
    fn report_if_connected(&mut self) {
        if !self.reports.is_connected()
            && self.interrupted_channels == 0
            && self.active_shards().all(Shard::is_up)
            && self.failover_until.is_none_or(|until| Instant::now() >= until)
        {
            self.sentinels_error = None;
            self.reports.connected();
        }
    }

    fn add_shard(&mut self, endpoint: &Endpoint, is_cluster: bool) -> Arc<Server> {
        self.last_shard += 1;
        let (has_messages, has_changes, health, queue, changed) = Default::default();
        let (id, endpoint) = (self.last_shard, endpoint.clone());
        let server = Arc::new(Server { id, endpoint, is_cluster, has_messages, has_changes });
        self.shards.insert(id, Shard { server: Arc::clone(&server), health, queue, changed, is_retired: false });
        server
    }

    fn remove_retired(&mut self) {
        self.shards.retain(|_, shard| !shard.is_retired || !shard.queue.is_empty());
    }

    fn active_shards(&self) -> impl Iterator<Item = &Shard> {
        self.shards.values().filter(|shard| !shard.is_retired)
    }

    fn owner(&self, topic: &str) -> ShardId {
        match self.owners[..] {
            [only] => only,
            _ => self.owners[topology::slot(&self.prefix, topic)],
        }
    }

    fn shard_of(&mut self, topic: &str) -> &mut Shard {
        self.shards.get_mut(&self.owner(topic)).expect("a shard stays while it owns a slot")
    }
}

impl Shard {
    fn is_up(&self) -> bool {
        matches!(self.health, [Health::Up, Health::Up])
    }

    fn error(&self, side: Side) -> Option<&RedisError> {
        self.health[side as usize].error()
    }

    fn errors(&self) -> impl Iterator<Item = &RedisError> {
        self.health.iter().filter_map(Health::error)
    }
}

impl Health {
    fn error(&self) -> Option<&RedisError> {
        if let Self::Down(error) = self { Some(error) } else { None }
    }
}
