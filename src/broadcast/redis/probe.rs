//! Messages that a node sends itself, to prove that its listener is on the server where messages are published.
//!
//! They have a channel of their own, so no other node hears them, whatever its version. It is `PREFIX#probe-` and 32
//! random hexadecimal digits, which an ACL rule for all the hub's topics covers. A probe is its number, in decimal.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use redis::{Cmd, Value};
use tokio::sync::watch;
use tokio::time::timeout;

use super::connection::Connection;
use super::endpoint::Endpoint;
use super::opening::Peer;
use super::settings::Settings;

/// The probes of one listener's connection.
pub(super) struct Probe {
    channel: String,
    prefix_len: usize,
    last_sent: AtomicU64,
    last_heard: watch::Sender<u64>,
}

impl Probe {
    pub(super) fn new(settings: &Settings) -> Self {
        let channel = format!("{}probe-{:032x}", settings.prefix, crate::random::with(rand::RngExt::random::<u128>));
        let (last_sent, last_heard) = Default::default();
        Self { channel, prefix_len: settings.prefix.len(), last_sent, last_heard }
    }

    /// The command that subscribes to the probes. It is not `SSUBSCRIBE`, whose channel would move with its slot.
    pub(super) fn subscription(&self) -> Cmd {
        redis::cmd("SUBSCRIBE").arg(&self.channel).take()
    }

    /// The command that publishes the next probe.
    pub(super) fn next(&self) -> Cmd {
        redis::cmd("PUBLISH").arg(&self.channel).arg(self.last_sent.fetch_add(1, Ordering::Relaxed) + 1).take()
    }

    /// Publishes the next probe on a new connection, and returns whether a primary took it.
    ///
    /// A failure proves nothing. A server that is full, or has a new password, still serves the connections it has.
    pub(super) async fn send_on_new_connection(&self, settings: &Settings, endpoint: &Endpoint) -> bool {
        let Ok((mut connection, greeting)) = Connection::open(settings, endpoint, Peer::Server).await else {
            return false;
        };
        !greeting.is_replica && matches!(connection.ask(self.next()).await, Ok(Value::Int(_)))
    }

    /// Records a payload that lacks the hub's header, if it came on the probes' channel. Returns whether it did.
    pub(super) fn note_if_probe(&self, topic: &str, payload: &[u8]) -> bool {
        let is_probe = topic == &self.channel[self.prefix_len..];
        if is_probe && let Some(number) = str::from_utf8(payload).ok().and_then(|digits| digits.parse().ok()) {
            self.last_heard.send_modify(|last| *last = u64::max(*last, number));
        }
        is_probe
    }

    pub(super) async fn arrives_within(&self, limit: Duration) -> bool {
        let (sent, mut heard) = (self.last_sent.load(Ordering::Relaxed), self.last_heard.subscribe());
        timeout(limit, heard.wait_for(|heard| *heard >= sent)).await.is_ok()
    }

    pub(super) fn has_arrived(&self) -> bool {
        *self.last_heard.borrow() >= self.last_sent.load(Ordering::Relaxed)
    }
}
