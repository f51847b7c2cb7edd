//! A hub's link to the other nodes, through Redis pub/sub.
//!
//! Each shard has two tasks with a connection each: a `publisher` and a `listener`. A single server is one shard. A
//! `supervisor` finds the shards and starts their publishers, and each connection of a publisher starts a listener,
//! which proves with a `probe` that the two reach each other. All decisions are made in `state`, which does no I/O.
//!
//! A listener never outlives its publisher's connection, so that it cannot stay on an old primary. A shard has one
//! batch of messages and one round of subscriptions on its way at a time, which keeps their order when a slot moves.
//!
//! The `redis` crate reads URLs and carries commands. Its cluster client is not used, because it retries commands
//! and subscribes again by itself, which would repeat messages and hide gaps. Its pub/sub connections are not used,
//! because they read into a queue without a bound.

mod connection;
mod endpoint;
mod envelope;
mod events;
mod listener;
mod log;
mod opening;
mod pacing;
mod probe;
mod publisher;
mod replies;
mod sentinel;
mod settings;
mod shared;
mod state;
mod supervisor;
#[cfg(feature = "tls")]
mod tls;
mod topology;
mod url;

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::timeout;

pub use self::events::{HubEvent, HubEvents};
pub use self::settings::Redis;
use self::shared::Shared;
use super::stats::HubStats;
use super::topic::Topic;
use crate::error::{ConfigError, RedisError, RedisErrorKind};
use crate::mailbox::backpressure::Congestion;
use crate::protocol::Prepared;

/// The hub's handle on the Redis tasks. When it is dropped, they send what is queued and end.
pub(super) struct Link(Arc<Shared>);

impl Link {
    pub(super) fn start(redis: &Redis, max_delay: Option<Duration>) -> Result<Self, ConfigError> {
        let shared = Arc::new(Shared::new(redis.check()?, max_delay));
        let runtime = Handle::try_current()
            .map_err(|_| ConfigError::new("redis", "a hub on Redis must be built inside a Tokio runtime"))?;
        runtime.spawn(supervisor::run(Arc::clone(&shared)));
        Ok(Self(shared))
    }

    /// Queues the message. If that leaves the queue congested, returns it for the publisher to wait for.
    pub(super) fn publish(&self, topic: &str, message: &Prepared) -> Option<Weak<dyn Congestion>> {
        let mut state = self.0.state();
        // A message that cannot be queued has been reported as `Unpublished`.
        let _ = state.enqueue(topic, message, None);
        state.is_congested(topic).then(|| Arc::downgrade(&self.0) as _)
    }

    pub(super) async fn publish_wait(
        &self,
        topic: &str,
        message: &Prepared,
    ) -> Result<oneshot::Receiver<Result<(), RedisError>>, RedisError> {
        // The second half of the queue is left to `publish`, which cannot wait.
        let queued = self.0.retry_until(&self.0.signals.dequeued, |state| {
            (!state.is_congested(topic)).then(|| {
                let (receipt, outcome) = oneshot::channel();
                state.enqueue(topic, message, Some(receipt)).map(|()| outcome)
            })
        });
        queued.await
    }

    pub(super) fn listen(&self, name: Arc<str>, topic: Arc<Topic>) {
        self.0.state().listen(name, topic);
    }

    pub(super) fn unlisten(&self, name: &Arc<str>) {
        self.0.state().unlisten(name);
    }

    pub(super) async fn wait_until_subscribed(&self, name: &str) -> Result<(), RedisError> {
        let outcome = self.0.retry_until(&self.0.signals.subscribed, |state| state.subscription_outcome(name));
        // This limit is for a cluster that goes on redirecting. A silent server fails the subscription sooner.
        let limit = self.0.settings.timeout * 3;
        timeout(limit, outcome).await.unwrap_or_else(|_| Err(RedisError::new(RedisErrorKind::TimedOut)))
    }

    pub(super) fn events(&self) -> HubEvents {
        self.0.state().reports.new_reader()
    }

    /// Adds what is known of Redis to the local counters.
    pub(super) fn add_to_stats(&self, local: HubStats) -> HubStats {
        let state = self.0.state();
        HubStats { queued: state.queued(), ..state.reports.add_to_stats(local) }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.0.state().is_closing = true;
        self.0.signals.dequeued.notify_waiters();
    }
}
