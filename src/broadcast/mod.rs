//! Sending each message to many connections, by topic.
//!
//! ```
//! use halyard_ws::broadcast::Hub;
//! use halyard_ws::{Error, WebSocket};
//!
//! async fn chat(mut ws: WebSocket, hub: Hub) -> Result<(), Error> {
//!     let _subscription = ws.subscribe(&hub, "lobby");
//!     while let Some(message) = ws.recv().await {
//!         hub.publish("lobby", message?);
//!     }
//!     Ok(())
//! }
//! ```
//!
//! Publishing puts a [`Prepared`] message in each subscriber's backlog and never waits for one. A connection writes
//! its backlog, in order and in batches, while its task waits in `recv` or `drain`, or flushes.

mod topic;

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncRead, AsyncWrite};

use self::topic::{Subscriber, Topic};
use crate::connection::backlog::Bounds;
use crate::connection::mailbox::Mailbox;
use crate::connection::{Reader, Sender, WebSocket, lock};
use crate::error::{ConfigError, Error};
use crate::protocol::Prepared;

/// Topics and their subscribers. Clones share them.
#[derive(Clone)]
pub struct Hub(Arc<Topics>);

struct Topics {
    by_name: Mutex<HashMap<Arc<str>, Arc<Topic>>>,
    bounds: Bounds,
}

impl Hub {
    /// A hub with the default settings.
    pub fn new() -> Self {
        Self::builder().finish()
    }

    /// Starts from the default settings.
    pub fn builder() -> HubBuilder {
        HubBuilder {
            bounds: Bounds { messages: 1024, messages_in_a_burst: 16 << 10, bytes: 16 << 20, drop_oldest: false },
        }
    }

    /// Queues `message` for each subscriber of `topic`, and returns how many took it. It does no I/O and can be
    /// called from any task or thread.
    ///
    /// It never waits. But if it leaves a backlog half full, the calling task's next `recv` on a connection waits for
    /// the subscribers to catch up, so that a peer's burst slows that peer down and costs nobody their connection.
    pub fn publish(&self, topic: &str, message: impl Into<Prepared>) -> usize {
        let Some(topic) = lock(&self.0.by_name).get(topic).cloned() else { return 0 };
        topic.publish(&message.into())
    }

    fn subscribe(&self, topic: &str, mailbox: Arc<Mailbox>) -> Subscription {
        let (name, subscriber) = (Arc::<str>::from(topic), Subscriber { id: mailbox.subscribe(), mailbox });
        let mut by_name = lock(&self.0.by_name);
        let topic = by_name.entry(Arc::clone(&name)).or_insert_with(|| Topic::new(self.0.bounds));
        Subscription { hub: self.clone(), key: topic.add(subscriber.clone()), name, subscriber }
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

    /// Checks the settings.
    pub fn build(self) -> Result<Hub, Error> {
        if self.bounds.messages == 0 {
            return Err(ConfigError::new("backlog_messages", "must be more than zero").into());
        }
        Ok(self.finish())
    }

    fn finish(self) -> Hub {
        Hub(Arc::new(Topics { by_name: Mutex::default(), bounds: self.bounds }))
    }
}

/// One connection's place in one topic. Dropping it leaves the topic and withdraws what is still in its backlog.
#[must_use = "dropping a subscription ends it"]
pub struct Subscription {
    hub: Hub,
    name: Arc<str>,
    key: usize,
    subscriber: Subscriber,
}

impl Subscription {
    /// How many messages this subscriber has missed: those lost to [`drop_oldest`](HubBuilder::drop_oldest), and
    /// binary ones on a hixie connection, which cannot carry them.
    pub fn dropped(&self) -> u64 {
        self.subscriber.mailbox.dropped(self.subscriber.id)
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut by_name = lock(&self.hub.0.by_name);
        let was_last = by_name.get(&self.name).is_some_and(|topic| topic.remove(self.key) == 0);
        if was_last {
            by_name.remove(&self.name);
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
