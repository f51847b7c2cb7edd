//! The subscribers of one topic, and how long a publisher waits for them.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use slab::Slab;
use tokio::sync::{Mutex as AsyncMutex, MutexGuard};
use tokio::time::{Instant, timeout_at};

use super::delay::{Delay, Period, Waiter};
use super::stats::HubStats;
use crate::lock::lock;
use crate::mailbox::backpressure::{Congestion, MAX_FEED_DELAY, Publisher, Relief, address};
use crate::mailbox::{Bounds, Burst, Mailbox, PATIENCE, Post, Posted, SubscriptionId};
use crate::protocol::Prepared;

/// With fewer subscribers, posting to each backlog costs less than keeping one log that they share.
const MIN_SUBSCRIBERS_FOR_A_LOG: usize = 4;

pub(super) struct Topic {
    /// Publishing holds the lock throughout, so all subscribers see one order.
    subscribers: Mutex<Subscribers>,
    bounds: Bounds,
    /// Whether a backlog was half full after the last message.
    is_congested: AtomicBool,
    /// Callers of `publish_wait` go one at a time. Otherwise all would see the same free space, and overflow it.
    publish_wait_turn: AsyncMutex<()>,
    /// Present if the hub has a `max_delay`. Lock it before `subscribers`, never after.
    delay: Option<Box<Mutex<Delay>>>,
    /// The hub's counters, which are touched only when a subscriber is behind.
    stats: Arc<Mutex<HubStats>>,
}

#[derive(Default)]
struct Subscribers {
    all: Slab<Subscriber>,
    shared: Option<SharedBurst>,
}

/// A run of messages that all the backlogs share, so that one more is added without visiting each subscriber.
struct SharedBurst {
    burst: Burst,
    /// How many subscribers get its messages.
    recipients: usize,
    /// The key of the subscriber who is publishing it, and so does not get it.
    except: Option<usize>,
}

#[derive(Clone)]
pub(super) struct Subscriber {
    pub(super) mailbox: Arc<Mailbox>,
    pub(super) id: SubscriptionId,
}

impl Topic {
    pub(super) fn new(bounds: Bounds, max_delay: Option<Duration>, stats: Arc<Mutex<HubStats>>) -> Arc<Self> {
        let (subscribers, is_congested, publish_wait_turn) = Default::default();
        let delay = max_delay.map(|max| Box::new(Mutex::new(Delay::new(max))));
        Arc::new(Self { subscribers, bounds, is_congested, publish_wait_turn, delay, stats })
    }

    /// Returns the subscriber's key, for [`remove`](Self::remove).
    pub(super) fn add(&self, subscriber: Subscriber) -> usize {
        let mut subscribers = lock(&self.subscribers);
        subscribers.shared = None;
        // The others were asked whether they are starved when the period of waiting began, so ask the newcomer now.
        if self.delay.is_some() && self.is_congested() {
            subscriber.mailbox.ask_if_starved();
        }
        subscribers.all.insert(subscriber)
    }

    /// Returns how many subscribers are left.
    pub(super) fn remove(&self, key: usize) -> usize {
        let mut subscribers = lock(&self.subscribers);
        subscribers.shared = None;
        subscribers.all.try_remove(key);
        subscribers.all.len()
    }

    pub(super) fn len(&self) -> usize {
        lock(&self.subscribers).all.len()
    }

    /// Offers the message to all subscribers but the one with the key `except`, and returns how many took it.
    pub(super) fn post(&self, message: &Prepared, except: Option<usize>) -> usize {
        let mut subscribers = lock(&self.subscribers);
        if let Some(shared) = &mut subscribers.shared
            && shared.except == except
            && shared.burst.append(message, self.bounds)
        {
            return shared.recipients;
        }
        let mut post = Post::new(message, self.bounds, subscribers.all.len() >= MIN_SUBSCRIBERS_FOR_A_LOG);
        let (mut taken, mut is_congested, mut dropped) = (0, false, 0);
        for (_, Subscriber { mailbox, id }) in subscribers.all.iter().filter(|(key, _)| Some(*key) != except) {
            match mailbox.post(*id, &mut post) {
                Posted::Queued => {}
                Posted::Congested => is_congested = true,
                Posted::Displaced(messages) => dropped += u64::from(messages),
                Posted::Overflowed => {
                    lock(&self.stats).lagged += 1;
                    continue;
                }
                Posted::Refused => continue,
            }
            taken += 1;
        }
        subscribers.shared = post.into_burst().map(|burst| SharedBurst { burst, recipients: taken, except });
        // The speaker's own backlog was not visited, and may be the one that other publishers must wait for.
        let is_speaker_behind =
            self.is_congested() && except.is_some_and(|key| self.congested_since(&subscribers.all[key]).is_some());
        self.is_congested.store(is_congested || is_speaker_behind, Ordering::Relaxed);
        if is_congested || dropped > 0 {
            let mut stats = lock(&self.stats);
            stats.congested += u64::from(is_congested);
            stats.dropped += dropped;
        }
        taken
    }

    pub(super) fn is_congested(&self) -> bool {
        self.is_congested.load(Ordering::Relaxed)
    }

    /// What a publisher has to wait for, if anything.
    #[inline]
    pub(super) fn congestion(self: &Arc<Self>) -> Option<Weak<dyn Congestion>> {
        self.is_congested().then(|| Arc::downgrade(self) as _)
    }

    /// Waits until the backlogs have space for a message. Publish it before dropping the guard.
    pub(super) async fn wait_for_space(&self) -> MutexGuard<'_, ()> {
        let turn = self.publish_wait_turn.lock().await;
        if self.is_congested() {
            self.wait_until_caught_up(Waiter::Task, None).await;
        }
        turn
    }

    /// Waits until each congested subscriber has caught up, stalled or been given up. Returns `false` if `limit` came
    /// first.
    pub(super) async fn wait_until_caught_up(&self, waiter: Waiter, limit: Option<Instant>) -> bool {
        let mut behind: Vec<_> = (lock(&self.subscribers).all.iter())
            .filter(|(_, subscriber)| self.congested_since(subscriber).is_some())
            .map(|(_, subscriber)| subscriber.clone())
            .collect();
        while !behind.is_empty() && limit.is_none_or(|limit| Instant::now() < limit) {
            let period = self.delay.as_deref().map(|delay| (delay, self.begin_period(delay, waiter)));
            let relief = self.wait_for_each(&mut behind);
            match period.map(|(_, period)| period.end).into_iter().chain(limit).min() {
                Some(deadline) => _ = timeout_at(deadline, relief).await,
                None => relief.await,
            }
            if let Some((delay, period)) = period {
                self.end_period(&mut lock(delay), period.start);
            }
        }
        behind.is_empty()
    }

    /// When a congested subscriber last made progress. `None` if it has caught up, stalled or been given up.
    fn congested_since(&self, Subscriber { mailbox, id }: &Subscriber) -> Option<Instant> {
        mailbox
            .with_backlog(|backlog| backlog.congested_since(*id, self.bounds))
            .filter(|since| since.elapsed() < PATIENCE)
    }

    /// Waits for each subscriber in `behind`, and takes it off the list. `PATIENCE` counts from a subscriber's own last
    /// progress, so several that stall together cost only one such wait.
    async fn wait_for_each(&self, behind: &mut Vec<Subscriber>) {
        while let Some(subscriber @ Subscriber { mailbox, id }) = behind.last() {
            while let Some(since) = self.congested_since(subscriber) {
                let relief = poll_fn(|cx| mailbox.poll_relief(*id, self.bounds, since, cx.waker()));
                let _ = timeout_at(since + PATIENCE, relief).await;
            }
            behind.pop();
        }
    }

    fn begin_period(&self, delay: &Mutex<Delay>, waiter: Waiter) -> Period {
        let (mut delay, now) = (lock(delay), Instant::now());
        match delay.join_period(waiter) {
            Some(period) if now < period.end => return period,
            Some(period) => self.end_period(&mut delay, period.start),
            None => {}
        }
        lock(&self.subscribers).all.iter().for_each(|(_, subscriber)| subscriber.mailbox.ask_if_starved());
        delay.begin_period(waiter, now)
    }

    fn end_period(&self, delay: &mut Delay, start: Instant) {
        if !delay.end_period(start, Instant::now()) {
            return;
        }
        let starved = (lock(&self.subscribers).all.iter())
            .filter_map(|(_, Subscriber { mailbox, .. })| Some((mailbox.starved_at()?, address(mailbox))))
            .filter(|(since, _)| *since >= start)
            .collect();
        if delay.add_period(start, starved) && self.give_up_congested(Duration::ZERO) {
            self.give_up_behind(Duration::ZERO);
            delay.leave_slack();
        }
    }

    /// See [`Delay::note_remote_delivery`].
    #[cfg(feature = "redis")]
    pub(super) fn note_remote_delivery(&self, allowance: Option<Duration>) {
        if let Some(delay) = &self.delay {
            lock(delay).note_remote_delivery(allowance);
        }
    }

    /// Stops waiting for the congested subscribers that have made no progress for `stalled_for` or longer. Returns
    /// whether there were any.
    pub(super) fn give_up_congested(&self, stalled_for: Duration) -> bool {
        let subscribers = lock(&self.subscribers);
        let is_stalled =
            |subscriber| self.congested_since(subscriber).is_some_and(|since| since.elapsed() >= stalled_for);
        let behind = subscribers.all.iter().filter(|(_, subscriber)| is_stalled(subscriber));
        let mut behind = behind.peekable();
        let has_any = behind.peek().is_some();
        behind.for_each(|(_, Subscriber { mailbox, id })| mailbox.give_up(*id));
        has_any
    }

    /// Like [`give_up_congested`](Self::give_up_congested), for subscribers with any message waiting. They may be
    /// nearly congested, and if many became so one after another, the publisher would wait for each in turn.
    fn give_up_behind(&self, stalled_for: Duration) {
        let any_message = Bounds { messages: 0, ..self.bounds };
        for (_, Subscriber { mailbox, id }) in &lock(&self.subscribers).all {
            let last_progress = mailbox.with_backlog(|backlog| backlog.congested_since(*id, any_message));
            if last_progress.is_some_and(|since| since.elapsed() >= stalled_for) {
                mailbox.give_up(*id);
            }
        }
    }
}

impl Congestion for Topic {
    fn relief(self: Arc<Self>, publisher: Publisher) -> Relief {
        Box::pin(async move {
            let limit = publisher.is_feed.then(|| Instant::now() + MAX_FEED_DELAY);
            if !self.wait_until_caught_up(Waiter::Connection(publisher.mailbox), limit).await {
                self.give_up_congested(Duration::ZERO);
                self.give_up_behind(MAX_FEED_DELAY);
            }
        })
    }
}
