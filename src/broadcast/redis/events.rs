//! How the application learns of outages and lost messages.

use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Waker};

use futures_core::Stream;

use crate::broadcast::stats::HubStats;
use crate::error::RedisError;
use crate::lock::lock;
use crate::message::Message;

/// Bounds on the lost messages that wait for one reader.
const MAX_MESSAGES: usize = 65_536;
const MAX_BYTES: usize = 32 << 20;
/// Changes of state have room of their own, so that lost messages never crowd them out.
const MAX_CHANGES: usize = 1024;

/// Something that happened between a hub and Redis.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum HubEvent {
    /// Messages pass to and from Redis on all topics, for the first time or after an interruption. What any node
    /// publishes from now on arrives here, or else one of the two nodes reports the gap.
    Connected,
    /// From shortly before this event until the next [`Connected`](Self::Connected), messages may fail to pass between
    /// this node and the others. A further fault in that time is reported too, and so is a new cause of the same one.
    /// Each is also logged as a warning. The hub tries to connect again within a second of each failed attempt.
    ///
    /// A server that refuses `PING` counts as an interruption. Redis does that while it loads its data or runs a long
    /// script, and while it cannot save a snapshot, unless you turn off its `stop-writes-on-bgsave-error`. When a
    /// cluster moves a slot to another shard, the topics of other slots go on.
    Interrupted(RedisError),
    /// Redis did not take a message, or did not confirm it. This node's own subscribers got it.
    #[non_exhaustive]
    Unpublished {
        /// Where it was published.
        topic: String,
        /// The message.
        message: Message,
        /// Why it was given up.
        error: RedisError,
    },
    /// This many [`Unpublished`](Self::Unpublished) events were left out from here on, because 65,536 of them or 32 MiB
    /// were unread.
    Omitted(u64),
}

/// The events of a hub on Redis, from [`Hub::events`](crate::broadcast::Hub::events). It is also a `Stream`.
///
/// What it holds is bounded. If 1,024 changes of state are unread, each new one replaces the oldest.
#[must_use = "the events are lost unless they are read"]
pub struct HubEvents(Arc<Mutex<Unread>>);

#[derive(Default)]
struct Unread {
    events: VecDeque<HubEvent>,
    messages: usize,
    bytes: usize,
    changes: usize,
    /// While this is not zero, `events` holds one `Omitted`, which gets the count when it is read.
    omitted: u64,
    is_open: bool,
    reader: Option<Waker>,
}

impl HubEvents {
    /// The next event, or `None` when the hub has ended.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    pub async fn recv(&mut self) -> Option<HubEvent> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }

    pub(super) fn try_recv(&mut self) -> Option<HubEvent> {
        lock(&self.0).pop()
    }

    pub(in crate::broadcast) fn none() -> Self {
        Self(Arc::default())
    }
}

impl Stream for HubEvents {
    type Item = HubEvent;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<HubEvent>> {
        let mut unread = lock(&self.0);
        let event = unread.pop();
        if event.is_none() && unread.is_open {
            unread.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(event)
    }
}

impl fmt::Debug for HubEvents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HubEvents").finish_non_exhaustive()
    }
}

impl Unread {
    fn push(&mut self, event: &HubEvent) {
        match message_size(event) {
            Some(_) if self.messages == MAX_MESSAGES || self.bytes >= MAX_BYTES => return self.omit(),
            Some(size) => (self.messages, self.bytes) = (self.messages + 1, self.bytes + size),
            None if self.changes < MAX_CHANGES => self.changes += 1,
            None => {
                let is_change = |event: &HubEvent| matches!(event, HubEvent::Connected | HubEvent::Interrupted(_));
                let oldest = self.events.iter().position(is_change);
                oldest.and_then(|oldest| self.events.remove(oldest));
            }
        }
        self.events.push_back(event.clone());
    }

    /// `Omitted` is queued like any event. If it came first, a reader slower than the losses would get nothing else.
    fn omit(&mut self) {
        if self.omitted == 0 {
            self.events.push_back(HubEvent::Omitted(0));
        }
        self.omitted += 1;
    }

    fn pop(&mut self) -> Option<HubEvent> {
        let Some(event) = self.events.pop_front() else {
            self.events.shrink_to(16);
            return None;
        };
        if let HubEvent::Omitted(_) = event {
            return Some(HubEvent::Omitted(std::mem::take(&mut self.omitted)));
        }
        match message_size(&event) {
            Some(size) => (self.messages, self.bytes) = (self.messages - 1, self.bytes - size),
            None => self.changes -= 1,
        }
        Some(event)
    }
}

fn message_size(event: &HubEvent) -> Option<usize> {
    let HubEvent::Unpublished { topic, message, .. } = event else { return None };
    Some(topic.len() + message.as_bytes().len())
}

/// Counts the hub's events, and passes them to each [`HubEvents`].
#[derive(Default)]
pub(super) struct Reports {
    readers: Vec<Weak<Mutex<Unread>>>,
    last_change: Option<HubEvent>,
    has_ended: bool,
    interruptions: u64,
    unpublished: u64,
    pub(super) skipped: u64,
}

impl Reports {
    pub(super) fn new_reader(&mut self) -> HubEvents {
        let mut unread = Unread { is_open: !self.has_ended, ..Unread::default() };
        self.last_change.iter().for_each(|change| unread.push(change));
        let unread = Arc::new(Mutex::new(unread));
        self.readers.retain(|reader| reader.strong_count() > 0);
        self.readers.push(Arc::downgrade(&unread));
        HubEvents(unread)
    }

    pub(super) fn add_to_stats(&self, local: HubStats) -> HubStats {
        let Self { interruptions, unpublished, skipped, .. } = *self;
        HubStats { is_connected: self.is_connected(), interruptions, unpublished, skipped, ..local }
    }

    pub(super) fn is_connected(&self) -> bool {
        matches!(self.last_change, Some(HubEvent::Connected))
    }

    pub(super) fn connected(&mut self) {
        self.change(HubEvent::Connected);
    }

    pub(super) fn interrupted(&mut self, error: &RedisError) {
        self.interruptions += 1;
        self.new_cause(error);
    }

    /// An outage that has been counted goes on for another reason.
    pub(super) fn new_cause(&mut self, error: &RedisError) {
        self.change(HubEvent::Interrupted(error.clone()));
    }

    pub(super) fn unpublished(&mut self, topic: String, message: &Message, error: &RedisError) {
        self.unpublished += 1;
        let event = HubEvent::Unpublished { topic, message: message.clone(), error: error.clone() };
        self.update_readers(|unread| unread.push(&event));
    }

    pub(super) fn end(&mut self) {
        self.has_ended = true;
        self.update_readers(|unread| unread.is_open = false);
    }

    fn change(&mut self, event: HubEvent) {
        self.update_readers(|unread| unread.push(&event));
        self.last_change = Some(event);
    }

    fn update_readers(&self, update: impl Fn(&mut Unread)) {
        for reader in self.readers.iter().filter_map(Weak::upgrade) {
            let mut unread = lock(&reader);
            update(&mut unread);
            let waker = unread.reader.take();
            drop(unread);
            waker.into_iter().for_each(Waker::wake);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::RedisErrorKind;

    #[test]
    fn unread_events_are_bounded_and_still_account_for_every_message() {
        let (mut reports, error) = (Reports::default(), RedisError::new(RedisErrorKind::TimedOut));
        let (mut events, message) = (reports.new_reader(), Message::from(vec![0; 1 << 20]));
        for _ in 0..2000 {
            reports.interrupted(&error);
            reports.unpublished(String::new(), &message, &error);
        }
        reports.connected();
        let events: Vec<_> = std::iter::from_fn(|| events.try_recv()).collect();
        assert!(matches!(events[32..], [HubEvent::Omitted(1968), .., HubEvent::Interrupted(_), HubEvent::Connected]));
        assert_eq!((events.iter().filter_map(message_size).count(), events.len()), (32, 1 + 32 + MAX_CHANGES));
    }
}
