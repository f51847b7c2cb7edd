//! How far a topic's slow members have delayed the others, for `max_delay`.
//!
//! Delay grows while a publisher waits and another member is starved: it has sent its peer everything, and could take
//! more. It shrinks while no publisher waits, since that is when they catch up. Members who all read at one pace starve
//! nobody, however long a flood takes them.
//!
//! Members on other nodes cannot be asked whether they are starved. So their delay is counted apart: it grows in every
//! wait, and each message that reaches them takes off the time that their own node would allow for delivering it.
//!
//! Waiting is measured in short periods, which the publishers that wait at the same time share.

use std::collections::HashSet;
use std::time::Duration;

use tokio::time::Instant;

/// Members are asked whether they are starved only at the start of a period, so `max_delay` must span several periods.
const PERIODS_PER_MAX_DELAY: u32 = 8;

pub(super) struct Delay {
    max: Duration,
    /// The delay of this node's members.
    local: Duration,
    /// The delay of the members on other nodes, if there are any.
    remote: Option<Duration>,
    period: Option<Period>,
    last_period_end: Instant,
    /// Those who have waited in the latest period.
    waiters: HashSet<Waiter>,
}

/// Who waits for a topic's slow members.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Waiter {
    /// A connection that has published, by the address of its mailbox.
    Connection(usize),
    /// A task in `publish_wait`.
    Task,
    /// The task that delivers the messages of other nodes. Its waiting does not delay their members.
    RedisListener,
}

#[derive(Clone, Copy)]
pub(super) struct Period {
    pub(super) start: Instant,
    pub(super) end: Instant,
}

impl Delay {
    pub(super) fn new(max: Duration) -> Self {
        let (local, remote, period, waiters) = Default::default();
        Self { max, local, remote, period, last_period_end: Instant::now(), waiters }
    }

    /// Adds `waiter` to the period that is being measured, and returns that period if there is one.
    pub(super) fn join_period(&mut self, waiter: Waiter) -> Option<Period> {
        self.waiters.insert(waiter);
        self.period
    }

    pub(super) fn begin_period(&mut self, waiter: Waiter, now: Instant) -> Period {
        let without_waiting = now - self.last_period_end;
        self.delays().for_each(|delay| *delay = delay.saturating_sub(without_waiting));
        self.waiters = HashSet::from([waiter]);
        let length = (self.max - self.longest()).min(self.max / PERIODS_PER_MAX_DELAY);
        let end = now + length.clamp(Duration::from_millis(1), Duration::from_secs(1));
        *self.period.insert(Period { start: now, end })
    }

    /// Ends the period that began at `start`. Returns `false` if another publisher has done that.
    pub(super) fn end_period(&mut self, start: Instant, now: Instant) -> bool {
        let Some(period) = self.period.take_if(|period| period.start == start) else { return false };
        // A publisher whose task ran late was not waiting for the members all that time.
        self.last_period_end = now.min(period.end);
        true
    }

    /// Adds the part of the period from `start` in which a member was delayed. Returns whether `max_delay` is reached.
    /// `starved` holds the time at which each starved member ran out of messages, and the address of its mailbox.
    pub(super) fn add_period(&mut self, start: Instant, starved: Vec<(Instant, usize)>) -> bool {
        let local_since = self.first_delayed(starved);
        let remote_since = self.waiters.iter().any(|waiter| *waiter != Waiter::RedisListener).then_some(start);
        let mut has_reached_max = false;
        for (delay, since) in [(Some(&mut self.local), local_since), (self.remote.as_mut(), remote_since)] {
            if let (Some(delay), Some(since)) = (delay, since) {
                *delay = self.max.min(delay.saturating_add(self.last_period_end - since));
                has_reached_max |= *delay == self.max;
            }
        }
        has_reached_max
    }

    /// Lowers the delay a little, once the members who caused it are no longer waited for. At the full `max_delay`, the
    /// next member to be a moment behind another would be given up too.
    pub(super) fn leave_slack(&mut self) {
        let ceiling = self.max - self.max / (2 * PERIODS_PER_MAX_DELAY);
        self.delays().for_each(|delay| *delay = ceiling.min(*delay));
    }

    /// A message has reached other nodes, which allow `allowance` for delivering it. `None` means that it reached none.
    #[cfg(feature = "redis")]
    pub(super) fn note_remote_delivery(&mut self, allowance: Option<Duration>) {
        self.remote = allowance.map(|allowance| self.remote.unwrap_or_default().saturating_sub(allowance));
    }

    /// Since when one of the `starved` members counts as delayed.
    ///
    /// The sender of a flood gets none of its own messages, so it is always starved, and that alone is no delay. It
    /// counts only if a second member is starved too, or if one of the waiters is not a connection.
    fn first_delayed(&self, mut starved: Vec<(Instant, usize)>) -> Option<Instant> {
        starved.sort_unstable();
        starved.dedup();
        let skips_sender = self.waiters.iter().all(|waiter| matches!(waiter, Waiter::Connection(_)))
            && starved.first().is_some_and(|(_, mailbox)| self.waiters.contains(&Waiter::Connection(*mailbox)));
        starved.get(usize::from(skips_sender)).map(|(since, _)| *since)
    }

    fn longest(&self) -> Duration {
        self.local.max(self.remote.unwrap_or_default())
    }

    fn delays(&mut self) -> impl Iterator<Item = &mut Duration> {
        std::iter::once(&mut self.local).chain(&mut self.remote)
    }
}

#[cfg(all(test, feature = "redis"))]
mod tests {
    use super::*;

    /// Waits again and again with nobody starved on this node, and sends a message to other nodes before each period.
    /// Gives the milliseconds after which `max_delay` was reached, if it was.
    fn wait(waiter: Waiter, allowance_millis: Option<u64>) -> Option<u128> {
        let (mut delay, started) = (Delay::new(Duration::from_secs(1)), Instant::now());
        let mut now = started;
        (0..100).find_map(|_| {
            delay.note_remote_delivery(allowance_millis.map(Duration::from_millis));
            let Period { start, end } = delay.begin_period(waiter, now);
            now = end;
            (delay.end_period(start, end) && delay.add_period(start, Vec::new())).then(|| (now - started).as_millis())
        })
    }

    #[test]
    fn other_nodes_are_delayed_only_by_a_publisher_that_sends_less_than_they_could_deliver() {
        for publisher in [Waiter::Connection(1), Waiter::Task] {
            assert_eq!(wait(publisher, Some(0)), Some(1000));
            assert_eq!([wait(publisher, Some(125)), wait(publisher, None)], [None, None]);
        }
        assert_eq!(wait(Waiter::RedisListener, Some(0)), None);
    }
}
