//! Sending each message to many connections, by topic.
//!
//! ```
//! use halyard_ws::broadcast::Hub;
//! use halyard_ws::{Error, WebSocket};
//!
//! async fn chat(mut ws: WebSocket, hub: Hub) -> Result<(), Error> {
//!     let subscription = ws.subscribe(&hub, "lobby");
//!     while let Some(message) = ws.recv().await {
//!         subscription.publish(message?);
//!     }
//!     Ok(())
//! }
//! ```
//!
//! Publishing puts a [`Prepared`] message in each subscriber's backlog and never waits for one. A connection writes
//! its backlog, in order and in batches, while its task waits in `recv` or `drain`, or writes messages of its own.
//!
//! A hub serves one process, unless it is built with `HubBuilder::redis`, which the cargo feature `redis` adds.

mod delay;
mod receipt;
#[cfg(feature = "redis")]
mod redis;
mod stats;
mod topic;

use std::collections::HashMap;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};

pub use self::receipt::Receipt;
#[cfg(feature = "redis")]
pub use self::redis::{HubEvent, HubEvents, Redis};
pub use self::stats::HubStats;
use self::topic::{Subscriber, Topic};
use crate::connection::{Reader, Sender, WebSocket};
use crate::error::{ConfigError, Error};
use crate::lock::lock;
use crate::mailbox::backpressure;
use crate::mailbox::{Bounds, Mailbox};
use crate::protocol::Prepared;

/// Topics and their subscribers. Clones share them.
#[derive(Clone)]
pub struct Hub(Arc<Topics>);

struct Topics {
    by_name: Mutex<HashMap<Arc<str>, Arc<Topic>>>,
    bounds: Bounds,
    max_delay: Option<Duration>,
    stats: Arc<Mutex<HubStats>>,
    /// Wrapped so that `Hub` stays `UnwindSafe` when the feature is turned on.
    #[cfg(feature = "redis")]
    redis: Option<AssertUnwindSafe<redis::Link>>,
}

impl Topics {
    fn new(settings: &HubBuilder) -> Self {
        Self {
            by_name: Mutex::default(),
            bounds: settings.bounds,
            max_delay: settings.max_delay,
            stats: Arc::default(),
            #[cfg(feature = "redis")]
            redis: None,
        }
    }
}

impl Hub {
    /// A hub with the default settings.
    pub fn new() -> Self {
        Self(Arc::new(Topics::new(&Self::builder())))
    }

    /// Starts from the default settings.
    pub fn builder() -> HubBuilder {
        HubBuilder {
            bounds: Bounds { messages: 1024, messages_in_a_burst: 16 << 10, bytes: 16 << 20, drop_oldest: false },
            max_delay: None,
            #[cfg(feature = "redis")]
            redis: None,
        }
    }

    /// Queues `message` for each subscriber of `topic`, and returns how many took it. It does no I/O and can be
    /// called from any task or thread.
    ///
    /// It never waits. But if it leaves a backlog half full, the calling task's next `recv` on the connection that last
    /// gave it a message waits for the subscribers to catch up. In a task that reads several connections, that can
    /// be the wrong one for a moment. So pass a member's messages on with [`Subscription::publish`].
    ///
    /// A hub on Redis also queues the message for the other nodes, whose subscribers are not counted. A queue that is
    /// half full slows the peer down in the same way. A message that cannot be sent on is counted in
    /// [`HubStats::unpublished`] and reported by `Hub::events`.
    pub fn publish(&self, topic: &str, message: impl Into<Prepared>) -> usize {
        #[cfg(feature = "redis")]
        if let Some(redis) = &self.0.redis {
            let message = message.into();
            redis.publish(topic, &message).into_iter().for_each(backpressure::signal);
            return self.publish_locally(topic, message);
        }
        self.publish_locally(topic, message)
    }

    /// Like [`publish`](Self::publish), but first waits for room: in the backlogs of this process's subscribers, and
    /// in the queue to Redis. It is for a task that makes messages itself, and could make them faster than they leave.
    ///
    /// ```
    /// # async fn replay(hub: halyard_ws::broadcast::Hub, trades: Vec<String>) -> Result<(), halyard_ws::Error> {
    /// for trade in trades {
    ///     hub.publish_wait("trades", trade).await?;
    /// }
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// It does not wait for a subscriber that has made no progress for 3.5 seconds, or beyond
    /// [`max_delay`](HubBuilder::max_delay). The waits for members who stall together overlap, but one whose socket
    /// still had room is waited for afresh once that is full. A connection makes no progress while its own task waits
    /// here, so a task that reads a subscribed connection should call [`Subscription::publish`].
    ///
    /// `Ok` means that the message is queued, and the [`Receipt`] can be awaited to learn whether Redis took it. If the
    /// future is dropped before it is ready, nothing was published.
    ///
    /// # Errors
    ///
    /// Only a hub on Redis fails, when Redis is out of reach. This process's subscribers still get the message.
    pub async fn publish_wait(&self, topic: &str, message: impl Into<Prepared>) -> Result<Receipt, Error> {
        let message = message.into();
        tokio::task::coop::consume_budget().await;
        let subscribers = self.topic(topic);
        let _turn = match &subscribers {
            Some(subscribers) => Some(subscribers.wait_for_space().await),
            None => None,
        };
        #[cfg(feature = "redis")]
        if let Some(redis) = &self.0.redis {
            let queued = redis.publish_wait(topic, &message).await;
            self.publish_locally(topic, message);
            return Ok(Receipt::pending(queued?));
        }
        self.publish_locally(topic, message);
        Ok(Receipt::ready())
    }

    /// How many subscriptions `topic` has on this node. Each counts until it is dropped.
    pub fn subscribers(&self, topic: &str) -> usize {
        self.topic(topic).map_or(0, |topic| topic.len())
    }

    /// The hub's counters as they stand. Its cost does not grow with the number of topics or subscribers.
    pub fn stats(&self) -> HubStats {
        let topics = lock(&self.0.by_name).len();
        let stats = HubStats { topics, is_connected: true, ..lock(&self.0.stats).clone() };
        #[cfg(feature = "redis")]
        if let Some(redis) = &self.0.redis {
            return redis.add_to_stats(stats);
        }
        stats
    }

    /// Reports each outage of Redis from now on, and each message that could not be published. The first event is the
    /// present state, unless the hub is still making its first attempt to connect.
    ///
    /// A hub without Redis has no events.
    #[cfg(feature = "redis")]
    pub fn events(&self) -> HubEvents {
        self.0.redis.as_ref().map_or_else(HubEvents::none, |redis| redis.events())
    }

    fn publish_locally(&self, topic: &str, message: impl Into<Prepared>) -> usize {
        let Some(topic) = self.topic(topic) else { return 0 };
        let recipients = topic.post(&message.into(), None);
        topic.congestion().into_iter().for_each(backpressure::signal);
        recipients
    }

    fn topic(&self, name: &str) -> Option<Arc<Topic>> {
        lock(&self.0.by_name).get(name).cloned()
    }

    fn subscribe(&self, topic: &str, mailbox: Arc<Mailbox>) -> Subscription {
        let (name, subscriber) = (Arc::<str>::from(topic), Subscriber { id: mailbox.subscribe(), mailbox });
        let mut by_name = lock(&self.0.by_name);
        let topic = by_name.entry(Arc::clone(&name)).or_insert_with(|| {
            let topic = Topic::new(self.0.bounds, self.0.max_delay, Arc::clone(&self.0.stats));
            #[cfg(feature = "redis")]
            if let Some(redis) = &self.0.redis {
                redis.listen(Arc::clone(&name), Arc::clone(&topic));
            }
            topic
        });
        let key = topic.add(subscriber.clone());
        Subscription { hub: self.clone(), topic: AssertUnwindSafe(Arc::clone(topic)), key, name, subscriber }
    }
}

impl Default for Hub {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Hub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hub").field("topics", &lock(&self.0.by_name).len()).finish_non_exhaustive()
    }
}

/// Settings for a [`Hub`].
#[derive(Clone, Debug)]
#[must_use]
pub struct HubBuilder {
    bounds: Bounds,
    max_delay: Option<Duration>,
    #[cfg(feature = "redis")]
    redis: Option<Redis>,
}

impl HubBuilder {
    /// How many messages may wait for each subscription. Default: 1,024, and 16,384 for a subscriber that is keeping
    /// up but whose task has not had its turn yet.
    pub fn backlog_messages(mut self, messages: usize) -> Self {
        (self.bounds.messages, self.bounds.messages_in_a_burst) = (messages, messages);
        self
    }

    /// How many bytes may wait for each subscription; one message may always wait. Subscribers share these bytes.
    /// Default: 16 MiB.
    pub fn backlog_bytes(mut self, bytes: usize) -> Self {
        self.bounds.bytes = bytes;
        self
    }

    /// Makes a full backlog lose its oldest messages, counted in [`Subscription::dropped`]. By default the subscriber
    /// is closed with code 1013 instead, and its `recv` gives [`Error::Lagged`].
    pub fn drop_oldest(mut self) -> Self {
        self.bounds.drop_oldest = true;
        self
    }

    /// How long slow members may delay the rest of a topic. Publishers then stop waiting for them, and they are closed
    /// if their backlogs fill. By default a burst goes at the pace of the slowest member that makes any progress.
    ///
    /// The delay grows while a publisher waits and another member, which has been sent everything, could take more. It
    /// shrinks while no publisher waits. So one member's flood closes nobody if the rest all read at one pace. At the
    /// limit, no member who has messages waiting is waited for again until it has caught up. If others then fall
    /// half a backlog behind before the room has recovered, they can together add a sixteenth of the limit.
    ///
    /// Some members count as faster than they are, and a long flood can then close the rest:
    ///
    /// - One that joins during the flood has nothing waiting, however slowly it reads.
    /// - Two that flood at once each get only half of the messages.
    /// - Those on other nodes cannot be asked, and are taken to read at the pace that `Redis` documents. A node
    ///   learns of them from Redis's answer to each message, so any other listener on the channel counts as a member.
    ///
    /// A server's `max_messages_per_second` and `max_bytes_per_second` keep a member from flooding.
    ///
    /// Each topic has its own count. So a speaker whose only listeners on one topic are slow goes at their pace on its
    /// other topics too. If that must never happen, use [`drop_oldest`](Self::drop_oldest), which waits for nobody.
    pub fn max_delay(mut self, delay: Duration) -> Self {
        self.max_delay = Some(delay);
        self
    }

    /// Shares the hub's topics with every other hub that uses the same Redis and prefix.
    ///
    /// [`build`](Self::build) must then be called inside a Tokio runtime, where it starts the tasks that talk to
    /// Redis. It does not wait for them to connect. They end when the last clone of the hub and its last subscription
    /// have been dropped and the queue is empty.
    #[cfg(feature = "redis")]
    pub fn redis(mut self, redis: Redis) -> Self {
        self.redis = Some(redis);
        self
    }

    /// Checks the settings.
    pub fn build(self) -> Result<Hub, Error> {
        if self.bounds.messages == 0 {
            return Err(ConfigError::new("backlog_messages", "must be more than zero").into());
        }
        if self.max_delay == Some(Duration::ZERO) {
            return Err(ConfigError::new("max_delay", "must be more than zero").into());
        }
        let topics = Topics::new(&self);
        #[cfg(feature = "redis")]
        let topics = match &self.redis {
            Some(settings) => {
                Topics { redis: Some(AssertUnwindSafe(redis::Link::start(settings, self.max_delay)?)), ..topics }
            }
            None => topics,
        };
        Ok(Hub(Arc::new(topics)))
    }
}

/// One connection's place in one topic. Dropping it leaves the topic and withdraws what is still in its backlog.
#[must_use = "dropping a subscription ends it"]
pub struct Subscription {
    hub: Hub,
    /// It is unwind safe, because all that a panic could leave half changed is behind locks.
    topic: AssertUnwindSafe<Arc<Topic>>,
    name: Arc<str>,
    key: usize,
    subscriber: Subscriber,
}

impl Subscription {
    /// Queues `message` for the topic's other subscribers, on every node, and returns how many on this node took it.
    ///
    /// It never waits, and can be called from any task or thread. But if it leaves a backlog or the queue to Redis half
    /// full, the next `recv` on this subscription's connection waits for room. So a member's burst slows that member
    /// down, and costs nobody their connection. The connection goes on writing while it waits.
    ///
    /// A sender that does not read is closed like any other member once its own backlog is full, and the rest of its
    /// burst is not read.
    pub fn publish(&self, message: impl Into<Prepared>) -> usize {
        let (message, mailbox) = (message.into(), &self.subscriber.mailbox);
        #[cfg(feature = "redis")]
        if let Some(redis) = &self.hub.0.redis {
            redis.publish(&self.name, &message).into_iter().for_each(|queue| mailbox.add_congestion(queue));
        }
        let recipients = self.topic.post(&message, Some(self.key));
        self.topic.congestion().into_iter().for_each(|topic| mailbox.add_congestion(topic));
        recipients
    }

    /// Waits until the subscription is in force, so that it gets whatever any node publishes from then on. What is
    /// published in this process reaches it from the start, so without Redis this is ready at once.
    ///
    /// # Errors
    ///
    /// Fails if Redis is out of reach, refuses the topic, or has not confirmed it in three times `Redis::timeout`. The
    /// subscription stays, and the hub goes on trying.
    pub async fn ready(&self) -> Result<(), Error> {
        #[cfg(feature = "redis")]
        if let Some(redis) = &self.hub.0.redis {
            redis.wait_until_subscribed(&self.name).await?;
        }
        Ok(())
    }

    /// How many messages this subscriber has missed: those lost to [`drop_oldest`](HubBuilder::drop_oldest), and
    /// binary ones on a hixie connection, which cannot carry them.
    pub fn dropped(&self) -> u64 {
        self.subscriber.mailbox.with_backlog(|backlog| backlog.dropped(self.subscriber.id))
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut by_name = lock(&self.hub.0.by_name);
        if self.topic.remove(self.key) == 0 {
            by_name.remove(&self.name);
            #[cfg(feature = "redis")]
            if let Some(redis) = &self.hub.0.redis {
                redis.unlisten(&self.name);
            }
        }
        drop(by_name);
        self.subscriber.mailbox.unsubscribe(self.subscriber.id);
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").field("dropped", &self.dropped()).finish_non_exhaustive()
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> WebSocket<S> {
    /// Subscribes to a topic of `hub`, until the [`Subscription`] is dropped. What is published there goes to the
    /// peer while this waits in [`recv`](Self::recv) or [`drain`](Self::drain).
    pub fn subscribe(&mut self, hub: &Hub, topic: &str) -> Subscription {
        hub.subscribe(topic, self.mailbox())
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Reader<S> {
    /// Subscribes to a topic of `hub`, until the [`Subscription`] is dropped. What is published there goes to the
    /// peer while this waits in [`recv`](Self::recv) or [`drain`](Self::drain).
    pub fn subscribe(&mut self, hub: &Hub, topic: &str) -> Subscription {
        hub.subscribe(topic, self.mailbox())
    }
}

impl Sender {
    /// Subscribes the connection to a topic of `hub`, until the [`Subscription`] is dropped. Its task sends the peer
    /// what is published there.
    pub fn subscribe(&self, hub: &Hub, topic: &str) -> Subscription {
        hub.subscribe(topic, self.mailbox())
    }
}
