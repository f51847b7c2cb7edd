//! The task that follows the topology, and keeps a publisher on each shard.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::connection::{Backoff, RECHECK_INTERVAL};
use super::endpoint::Endpoint;
use super::log::Log;
use super::publisher;
use super::sentinel::Sentinels;
use super::shared::Shared;
use super::topology::Topology;
use crate::error::RedisError;

/// A cluster is asked this often even if nothing seems wrong, since a primary that is cut off gives no error.
const LONGEST_INTERVAL: Duration = Duration::from_secs(5);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(20);

/// Ends when the hub has gone and its queues are empty.
pub(super) fn run(shared: Arc<Shared>) -> impl Future<Output = ()> {
    // The guard is made outside the future, because a runtime that shuts down may drop that without polling it.
    let log = Log::new(shared.state().reports.new_reader());
    let mut running = StopOnDrop { shared, log };
    async move {
        let StopOnDrop { shared, log } = &mut running;
        let closed =
            shared.retry_until(&shared.signals.dequeued, |it| (it.is_closing && it.queued() == 0).then_some(()));
        tokio::select! {
            () = closed => {}
            () = follow(shared) => {}
            () = log.follow() => {}
        }
    }
}

struct StopOnDrop {
    shared: Arc<Shared>,
    log: Log,
}

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.shared.state().stop();
    }
}

async fn follow(shared: &Arc<Shared>) {
    let (mut tasks, mut backoff, mut replicas) = (JoinSet::new(), Backoff::new(), Vec::new());
    let mut sentinels = Sentinels::new(shared);
    loop {
        let discovered = match &mut sentinels {
            Some(sentinels) => sentinels.discover().await.inspect_err(|error| shared.state().sentinels_failed(error)),
            None => discover(shared, &replicas).await,
        };
        let topology = match discovered {
            Ok(topology) => topology,
            Err(error) => {
                shared.state().discovery_failed(&error);
                backoff.wait().await;
                continue;
            }
        };
        let added = shared.state().adopt(&topology);
        for server in added {
            tasks.spawn(publisher::run(Arc::clone(shared), server));
        }
        while tasks.try_join_next().is_some() {}
        replicas = topology.replicas;

        sleep(SHORTEST_INTERVAL).await;
        let topology_stale = shared.signals.topology_stale.notified();
        if topology.is_cluster {
            let _ = timeout(LONGEST_INTERVAL, topology_stale).await;
        } else if sentinels.is_some() {
            let _ = timeout(RECHECK_INTERVAL, topology_stale).await;
        } else {
            topology_stale.await;
        }
    }
}

/// Asks one server after another. If all fail, returns the first one's error.
async fn discover(shared: &Shared, replicas: &[Endpoint]) -> Result<Topology, RedisError> {
    let mut servers = shared.state().servers_to_ask();
    servers.extend(replicas.iter().chain(&shared.settings.seeds).cloned());
    let first = Topology::ask(&shared.settings, &servers[0]).await;
    if first.is_err() {
        for (index, server) in servers.iter().enumerate().skip(1) {
            if !servers[..index].contains(server)
                && let Ok(topology) = Topology::ask(&shared.settings, server).await
            {
                return Ok(topology);
            }
        }
    }
    first
}
