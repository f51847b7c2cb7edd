//! How long a listener waits for this node's subscribers.
//!
//! It must wait, or a burst would overflow the backlogs of subscribers that are merely slower than Redis. But while it
//! waits all its topics are held up, so it has a limited allowance of time. Waiting uses that up, and each message that
//! it delivers earns a little back.

use std::time::Duration;

use tokio::time::Instant;

use crate::broadcast::delay::Waiter;
use crate::broadcast::topic::Topic;
use crate::protocol::Prepared;

const MAX_ALLOWANCE: Duration = Duration::from_secs(2);

/// A timer rounds up to a millisecond, so a shorter wait would take more than was earned.
const SHORTEST_WAIT: Duration = Duration::from_millis(10);

/// What a delivery earns. Subscribers can thus slow a listener down to 4,000 messages or 4 MB a second, and
/// further if they are many.
const NANOS_PER_MESSAGE: u64 = 250_000;
const NANOS_PER_BYTE: u64 = 250;
const NANOS_PER_SUBSCRIBER: u64 = 10_000;

/// How much waiting it earns to deliver `message` to this many subscribers.
pub(super) fn earned_by(message: &Prepared, subscribers: usize) -> Duration {
    let (bytes, subscribers) = (message.len() as u64, subscribers as u64);
    Duration::from_nanos(NANOS_PER_MESSAGE + bytes * NANOS_PER_BYTE + subscribers * NANOS_PER_SUBSCRIBER)
}

pub(super) struct Pacer {
    allowance: Duration,
    max_allowance: Duration,
    /// When the allowance was last drawn on.
    last_wait: Instant,
}

impl Pacer {
    pub(super) fn new(max_delay: Option<Duration>) -> Self {
        let max_allowance = max_delay.map_or(MAX_ALLOWANCE, |delay| delay.clamp(2 * SHORTEST_WAIT, MAX_ALLOWANCE));
        Self { allowance: max_allowance, max_allowance, last_wait: Instant::now() }
    }

    pub(super) async fn deliver(&mut self, topic: &Topic, message: Prepared) {
        let subscribers = topic.post(&message, None);
        self.allowance = self.max_allowance.min(self.allowance + earned_by(&message, subscribers));
        if topic.is_congested() {
            let started = Instant::now();
            if started - self.last_wait > MAX_ALLOWANCE {
                self.allowance = self.max_allowance;
            }
            // A subscriber that has stalled must leave some of the allowance to the others.
            let patience = self.max_allowance / 2;
            if self.allowance >= SHORTEST_WAIT
                && !topic
                    .wait_until_caught_up(Waiter::RedisListener, Some(started + self.allowance.min(patience)))
                    .await
            {
                topic.give_up_congested(patience);
            }
            self.last_wait = Instant::now();
            self.allowance = self.allowance.saturating_sub(self.last_wait - started);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;
    use crate::WebSocket;
    use crate::broadcast::{Hub, HubBuilder};

    /// Delivers 20,000 messages to a subscriber that is served once in each `period`. Gives the time that this took,
    /// and whether the subscriber was closed.
    async fn burst(hub: HubBuilder, period: Duration) -> (Duration, bool) {
        let (hub, (mut client, mut server)) = (hub.backlog_messages(64).build().unwrap(), WebSocket::pair());
        let (quick_client, mut quick) = WebSocket::pair();
        let _quick = quick.subscribe(&hub, "news");
        tokio::spawn(async { tokio::join!(quick_client.drain(), quick.drain()) });
        let _subscription = server.subscribe(&hub, "news");
        tokio::spawn(async move { while client.recv().await.is_some() {} });
        tokio::spawn(async move {
            while server.send("with the backlog").await.is_ok() {
                sleep(period).await;
            }
        });
        let (mut pacer, topic, started) = (Pacer::new(hub.0.max_delay), hub.topic("news").unwrap(), Instant::now());
        for _ in 0..20_000 {
            pacer.deliver(&topic, "x".into()).await;
        }
        (started.elapsed(), hub.stats().lagged == 1)
    }

    #[tokio::test(start_paused = true)]
    async fn a_quick_subscriber_is_waited_for_and_a_slow_or_stalled_one_is_not_for_long() {
        let (took, was_closed) = burst(Hub::builder(), Duration::from_millis(5)).await;
        assert!(took > MAX_ALLOWANCE && !was_closed, "{took:?}");
        let (took, was_closed) = burst(Hub::builder(), Duration::from_millis(200)).await;
        assert!(took < Duration::from_millis(2200) && was_closed, "{took:?}");
        let (took, was_closed) = burst(Hub::builder(), Duration::from_secs(60)).await;
        assert!(took < Duration::from_millis(2200) && was_closed, "{took:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_listener_waits_no_longer_than_max_delay() {
        let hub = Hub::builder().max_delay(Duration::from_millis(500));
        let (took, was_closed) = burst(hub, Duration::from_millis(5)).await;
        assert!((450..600).contains(&took.as_millis()) && was_closed, "{took:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_stalled_member_alone_in_a_topic_holds_up_other_topics_no_longer_than_max_delay() {
        let hub = Hub::builder().backlog_messages(64).max_delay(Duration::from_millis(200)).build().unwrap();
        let (_client, mut stalled) = WebSocket::pair();
        let _subscription = stalled.subscribe(&hub, "news");
        let (mut pacer, topic, started) = (Pacer::new(hub.0.max_delay), hub.topic("news").unwrap(), Instant::now());
        for _ in 0..64 {
            pacer.deliver(&topic, "x".into()).await;
        }
        assert!((1..=200).contains(&started.elapsed().as_millis()), "{:?}", started.elapsed());
    }
}
