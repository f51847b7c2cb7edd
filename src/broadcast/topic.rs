//! The subscribers of one topic, and how long a publisher waits for them.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use slab::Slab;
use tokio::sync::{Mutex as AsyncMutex, MutexGuard};
use tokio::time::{Instant, timeout_at};

use super::delay::{Delay, Period};
use super::stats::HubStats;
use crate::lock::lock;
use crate::mailbox::backpressure::{Congestion, MAX_FEED_DELAY, Publisher, Relief, address};
use crate::mailbox::{Bounds, Burst, Mailbox, PATIENCE, Post, Posted, SubscriptionId};
use crate::protocol::Prepared;

/// With fewer subscribers, visiting each costs less than a shared log.
const MIN_SUBSCRIBERS_FOR_A_LOG: usize = 4;

pub(super) struct Topic {
    /// Publishing holds the lock throughout, so all subscribers see one order.
    subscribers: Mutex<Subscribers>,
    bounds: Bounds,
    /// Whether a backlog was half full after the last message.
    is_congested: AtomicBool,
    /// Publishers that wait go one at a time, or together they would overflow the room that each of them saw.
    turn: AsyncMutex<()>,
    /// Only with `max_delay`. Its lock comes before that of the subscribers.
    delay: Option<Box<Mutex<Delay>>>,
    /// The hub's counters, which are touched only when a subscriber is behind.
    stats: Arc<Mutex<HubStats>>,
}

#[derive(Default)]
struct Subscribers {
    all: Slab<Subscriber>,
    shared: Option<SharedBurst>,
}

/// The log that the subscribers' backlogs end with.
struct SharedBurst {
    burst: Burst,
    /// How many of them take its messages.
    takers: usize,
    /// The subscriber that it does not reach.
    except: Option<usize>,
}

#[derive(Clone)]
pub(super) struct Subscriber {
    pub(super) mailbox: Arc<Mailbox>,
    pub(super) id: SubscriptionId,
}

impl Topic {
    pub(super) fn new(bounds: Bounds, max_delay: Option<Duration>, stats: Arc<Mutex<HubStats>>) -> Arc<Self> {
        let (subscribers, is_congested, turn) = Default::default();
        let delay = max_delay.map(|max| Box::new(Mutex::new(Delay::new(max))));
        Arc::new(Self { subscribers, bounds, is_congested, turn, delay, stats })
    }

    /// Returns the key to remove it with.
    pub(super) fn add(&self, subscriber: Subscriber) -> usize {
        let mut subscribers = lock(&self.subscribers);
        subscribers.shared = None;
        subscribers.all.insert(subscriber)
    }

    /// Returns how many are left.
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
    #[inline(always)]
    pub(super) fn post(&self, message: &Prepared, except: Option<usize>) -> usize {
        let mut subscribers = lock(&self.subscribers);
        if let Some(shared) = &mut subscribers.shared
            && shared.except == except
            && shared.burst.append(message, self.bounds)
        {
            return shared.takers;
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
        subscribers.shared = post.into_burst().map(|burst| SharedBurst { burst, takers: taken, except });
        // The speaker's own backlog was not visited, and may be the one that other publishers must wait for.
        let is_speaker_behind =
            self.is_congested() && except.is_some_and(|key| self.awaited_since(&subscribers.all[key]).is_some());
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

    /// Waits until the subscribers have room for a message, which is to be published before the guard is dropped.
    pub(super) async fn room(&self) -> MutexGuard<'_, ()> {
        let turn = self.turn.lock().await;
        if self.is_congested() {
            self.caught_up(None, None).await;
        }
        turn
    }

    /// Waits until no backlog that is worth waiting for is congested, or until `limit`. Returns whether none is.
    /// `publisher` is the address of the mailbox of the connection that waits.
    pub(super) async fn caught_up(&self, publisher: Option<usize>, limit: Option<Instant>) -> bool {
        let mut behind: Vec<_> = (lock(&self.subscribers).all.iter())
            .filter(|(_, subscriber)| self.awaited_since(subscriber).is_some())
            .map(|(_, subscriber)| subscriber.clone())
            .collect();
        while !behind.is_empty() && limit.is_none_or(|limit| Instant::now() < limit) {
            let period = self.delay.as_deref().map(|delay| (delay, self.begin_period(delay, publisher)));
            let relief = self.relieve(&mut behind);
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

    /// If the subscriber is congested and worth waiting for, since when it has made no progress.
    fn awaited_since(&self, Subscriber { mailbox, id }: &Subscriber) -> Option<Instant> {
        mailbox
            .with_backlog(|backlog| backlog.congested_since(*id, self.bounds))
            .filter(|since| since.elapsed() < PATIENCE)
    }

    /// Waits for each subscriber, and removes it. Each one's patience runs from its own last progress, so they overlap.
    async fn relieve(&self, behind: &mut Vec<Subscriber>) {
        while let Some(subscriber @ Subscriber { mailbox, id }) = behind.last() {
            while let Some(since) = self.awaited_since(subscriber) {
                let relief = poll_fn(|cx| mailbox.poll_relief(*id, self.bounds, since, cx.waker()));
                let _ = timeout_at(since + PATIENCE, relief).await;
            }
            behind.pop();
        }
    }

    fn begin_period(&self, delay: &Mutex<Delay>, publisher: Option<usize>) -> Period {
        let (mut delay, now) = (lock(delay), Instant::now());
        match delay.join(publisher) {
            Some(period) if now < period.end => return period,
            Some(period) => self.end_period(&mut delay, period.start),
            None => {}
        }
        lock(&self.subscribers).all.iter().for_each(|(_, subscriber)| subscriber.mailbox.ask_if_starved());
        delay.begin(publisher, now)
    }

    fn end_period(&self, delay: &mut Delay, start: Instant) {
        if !delay.end(start, Instant::now()) {
            return;
        }
        let starved = (lock(&self.subscribers).all.iter())
            .filter_map(|(_, Subscriber { mailbox, .. })| Some((mailbox.starved_at()?, address(mailbox))))
            .filter(|(since, _)| *since >= start)
            .collect();
        if delay.accrue(starved) && self.give_up(Duration::ZERO) {
            delay.leave_slack();
        }
    }

    /// Stops waiting for the congested subscribers that have made no progress for `stalled_for` or longer. Returns
    /// whether there were any.
    pub(super) fn give_up(&self, stalled_for: Duration) -> bool {
        let subscribers = lock(&self.subscribers);
        let is_stalled =
            |subscriber| self.awaited_since(subscriber).is_some_and(|since| since.elapsed() >= stalled_for);
        let behind = subscribers.all.iter().filter(|(_, subscriber)| is_stalled(subscriber));
        let mut behind = behind.peekable();
        let has_any = behind.peek().is_some();
        behind.for_each(|(_, Subscriber { mailbox, id })| mailbox.give_up(*id));
        has_any
    }
}

impl Congestion for Topic {
    fn relief(self: Arc<Self>, publisher: Publisher) -> Relief {
        Box::pin(async move {
            let limit = publisher.is_feed.then(|| Instant::now() + MAX_FEED_DELAY);
            if !self.caught_up(Some(publisher.mailbox), limit).await {
                self.give_up(Duration::ZERO);
            }
        })
    }
}
