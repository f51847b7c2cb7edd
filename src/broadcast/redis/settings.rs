//! Where Redis is, and how a hub uses it.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::Duration;

use super::endpoint::Endpoint;
#[cfg(feature = "tls")]
use super::tls::Tls;
use super::url::{self, Access};
use crate::error::ConfigError;
#[cfg(feature = "tls")]
use crate::tls::ClientTls;

/// Ends the prefix in a channel's name. No prefix holds it, so no two applications share a channel.
const SEPARATOR: char = '#';
const LONGEST_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

/// Settings for a hub on Redis or Valkey: a single server, a primary under Sentinel, or a cluster.
/// [The guide](crate::manual::redis) explains them.
///
/// ```no_run
/// use halyard_ws::broadcast::{Hub, Redis};
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), halyard_ws::Error> {
/// let hub = Hub::builder().redis(Redis::new("redis://127.0.0.1").prefix("chat")).build()?;
/// # Ok(())
/// # }
/// ```
///
/// # What the hub needs of Redis
///
/// A node keeps two connections to each shard, and listens only to the topics that have a subscriber on that node.
///
/// A restricted user needs the ACL rules `&PREFIX#* +@pubsub +ping`, and also `+cluster|slots` in a cluster. On a
/// Sentinel it needs `+sentinel|get-master-addr-by-name +sentinel|master`.
///
/// Each listening connection gets its probes on a channel of its own, `PREFIX#probe-` and a random number. If Redis
/// refuses that channel, the hub logs a warning and works without probes. It then misses an address that has moved
/// while the old server is still a primary.
///
/// The hub adds a header of 25 bytes to each message. Anything on its channels that lacks a valid one is counted in
/// [`HubStats::skipped`](crate::broadcast::HubStats::skipped), and not delivered. That is no defence against someone
/// who can publish to your Redis on purpose.
///
/// # How slow a subscriber may be
///
/// While a node waits for its subscribers to catch up with a burst from another node, the shard's other topics wait
/// too. So the node waits for at most two seconds, or for [`max_delay`](crate::broadcast::HubBuilder::max_delay) if
/// that is less. From then on, it delivers at least 4,000 short messages or 4 MB a second, and allows each message
/// 10 µs more for each subscriber. A subscriber that cannot follow that pace, or that stalls for half of the longest
/// wait, is closed when its backlog is full.
///
/// With `max_delay`, members on the sender's own node must follow the same pace if the topic has members on other
/// nodes. Otherwise one slow member on the sender's node could hold up every other node.
#[derive(Clone)]
#[must_use]
pub struct Redis {
    urls: Vec<String>,
    prefix: String,
    queue: QueueBounds,
    timeout: Duration,
    #[cfg(feature = "tls")]
    tls: Option<ClientTls>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct QueueBounds {
    pub(super) messages: usize,
    pub(super) bytes: usize,
}

/// Settings that have been checked.
pub(super) struct Settings {
    /// The addresses in the URLs, of which there is at least one.
    pub(super) seeds: Vec<Endpoint>,
    pub(super) access: Access,
    #[cfg(feature = "tls")]
    pub(super) tls: Option<Tls>,
    /// What the name of each channel starts with.
    pub(super) prefix: String,
    pub(super) queue: QueueBounds,
    pub(super) timeout: Duration,
}

impl Redis {
    /// Uses the server at `url`, which has the form `redis://[[USER][:PASSWORD]@]HOST[:PORT]`. If the server belongs to
    /// a cluster, the hub finds the other members. A single server must be a primary, because what is published on a
    /// replica never reaches the primary's listeners.
    ///
    /// `redis+sentinel://[[USER][:PASSWORD]@]HOST[:PORT][,HOST[:PORT]...]/NAME` asks those Sentinels for the primary
    /// called `NAME`. The login is the primary's. If the Sentinels need one, add `?sentinel_password=PASSWORD`, and
    /// perhaps `&sentinel_username=USER`. The hub asks all the Sentinels every two seconds, and believes the one that
    /// knows of the latest failover.
    ///
    /// The schemes `rediss` and `rediss+sentinel` mean TLS, and `unix:///PATH[?user=USER&pass=PASSWORD]` is a Unix
    /// socket. Percent-encode any `/`, `?`, `#`, `@`, `&` or `%` in a user or a password, and any `:` in a user.
    pub fn new(url: impl Into<String>) -> Self {
        Self {
            urls: vec![url.into()],
            prefix: "halyard".to_owned(),
            queue: QueueBounds { messages: 65_536, bytes: 32 << 20 },
            timeout: Duration::from_secs(5),
            #[cfg(feature = "tls")]
            tls: None,
        }
    }

    /// Names another member of the cluster, or another Sentinel, so that the hub can start while the first is down.
    /// The URLs may differ only in their addresses.
    pub fn seed(mut self, url: impl Into<String>) -> Self {
        self.urls.push(url.into());
        self
    }

    /// Keeps applications apart: hubs share their topics only if they have the same prefix. The Redis channel of a
    /// topic is `PREFIX#TOPIC`. A prefix cannot hold `#`, `{` or `}`. Default: `halyard`.
    ///
    /// A database number in the URL does not keep hubs apart. In a cluster, Redis puts all topics with the same `{tag}`
    /// in their names on one shard.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// How many messages may wait for each shard to take them. Default: 65,536.
    pub fn queue_messages(mut self, messages: usize) -> Self {
        self.queue.messages = messages;
        self
    }

    /// How many bytes may wait for each shard to take them; the last message may go over. Default: 32 MiB.
    pub fn queue_bytes(mut self, bytes: usize) -> Self {
        self.queue.bytes = bytes;
        self
    }

    /// How long Redis has to accept a connection, to answer, or to take one message, before that counts as an outage.
    /// A quiet connection is tested every second. Default: 5 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Whom to trust for a `rediss` URL, and the certificate to present. Default: the system's roots.
    #[cfg(feature = "tls")]
    pub fn tls(mut self, tls: ClientTls) -> Self {
        self.tls = Some(tls);
        self
    }

    pub(super) fn check(&self) -> Result<Settings, ConfigError> {
        if self.prefix.contains([SEPARATOR, '{', '}']) {
            return Err(ConfigError::new("prefix", "cannot hold `#`, `{` or `}`"));
        }
        let sizes = [("queue_messages", self.queue.messages), ("queue_bytes", self.queue.bytes)];
        if let Some((setting, _)) = sizes.into_iter().find(|(_, size)| *size == 0) {
            return Err(ConfigError::new(setting, "must be more than zero"));
        }
        if self.timeout.is_zero() {
            return Err(ConfigError::new("timeout", "must be more than zero"));
        }
        let (access, seeds) = url::parse_all(&self.urls)?;
        let (prefix, timeout) = (format!("{}{SEPARATOR}", self.prefix), self.timeout.min(LONGEST_TIMEOUT));
        Ok(Settings {
            seeds,
            #[cfg(feature = "tls")]
            tls: Tls::new(self.tls.clone(), access.is_secure)?,
            access,
            prefix,
            queue: self.queue,
            timeout,
        })
    }
}

// Without these, turning on the feature `tls` would make `Redis` no longer unwind safe.
impl UnwindSafe for Redis {}
impl RefUnwindSafe for Redis {}

/// Leaves out the URLs, which may hold a password.
impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redis")
            .field("prefix", &self.prefix)
            .field("queue", &self.queue)
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}
