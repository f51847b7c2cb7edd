//! A broadcast on its way to a topic's subscribers, and the bounds on what may wait for each.

use std::sync::{Arc, Weak};

use tokio::task;
use tokio::time::Instant;

use super::shared_log::SharedLog;
use crate::protocol::Prepared;

/// How much may wait for one subscription, and what happens to more.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    pub(crate) messages: usize,
    /// The bound for a connection that is only waiting for its task to run.
    pub(crate) messages_in_a_burst: usize,
    pub(crate) bytes: usize,
    pub(crate) drop_oldest: bool,
}

/// What waits for one subscription.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    pub(super) messages: usize,
    pub(super) bytes: usize,
}

pub(crate) struct Post<'a> {
    pub(super) message: &'a Prepared,
    pub(super) len: usize,
    pub(super) bounds: Bounds,
    pub(super) now: Instant,
    pub(super) publisher: Option<task::Id>,
    sharing: Sharing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Posted {
    Queued,
    /// Queued, and the publisher should wait before it posts more.
    Congested,
    /// Queued in place of this many older messages.
    Displaced(u32),
    /// The backlog is full, which ends the connection.
    Overflowed,
    /// The connection takes no more messages.
    Refused,
}

/// Whether the messages after this one can go to a shared log.
enum Sharing {
    Offered,
    /// Each backlog so far ends with this log, and none holds more than this.
    Accepted(Arc<SharedLog>, Usage),
    Declined,
}

/// The topic's end of a shared log.
pub(crate) struct Burst {
    /// Weak, so that the messages are freed once they are delivered.
    log: Weak<SharedLog>,
    /// The most that waits for any subscriber, the log included.
    fullest: Usage,
}

impl<'a> Post<'a> {
    pub(crate) fn new(message: &'a Prepared, bounds: Bounds, offers_log: bool) -> Self {
        let sharing = if offers_log { Sharing::Offered } else { Sharing::Declined };
        Self { message, len: message.len(), bounds, now: Instant::now(), publisher: task::try_id(), sharing }
    }

    /// The way to all the backlogs that took this message, if they now share a log.
    pub(crate) fn into_burst(self) -> Option<Burst> {
        let Sharing::Accepted(log, fullest) = self.sharing else { return None };
        Some(Burst { log: Arc::downgrade(&log), fullest })
    }

    /// The log for a backlog that has taken the message, and now holds `usage`. A log pays only in a burst, so there is
    /// none unless every backlog still ended with the topic's previous message, and has room for more.
    pub(super) fn log_for(&mut self, usage: Usage, follows_previous: bool) -> Option<Arc<SharedLog>> {
        match &mut self.sharing {
            Sharing::Declined => return None,
            _ if !follows_previous || !usage.has_room(0, self.bounds) || usage.is_congested(self.bounds) => {
                self.sharing = Sharing::Declined
            }
            Sharing::Offered => self.sharing = Sharing::Accepted(Arc::new(SharedLog::new()), usage),
            Sharing::Accepted(_, fullest) => {
                *fullest =
                    Usage { messages: fullest.messages.max(usage.messages), bytes: fullest.bytes.max(usage.bytes) };
            }
        }
        if let Sharing::Accepted(log, _) = &self.sharing { Some(Arc::clone(log)) } else { None }
    }
}

impl Burst {
    /// Queues `message` for every subscriber, if each would simply have queued it. Returns whether it did.
    pub(crate) fn append(&mut self, message: &Prepared, bounds: Bounds) -> bool {
        let has_room = self.fullest.has_room(message.len(), bounds);
        self.fullest.add(1, message.len());
        has_room && !self.fullest.is_congested(bounds) && self.log.upgrade().is_some_and(|log| log.append(message))
    }
}

impl Usage {
    pub(super) fn add(&mut self, messages: usize, bytes: usize) {
        (self.messages, self.bytes) = (self.messages + messages, self.bytes + bytes);
    }

    /// An empty backlog takes a message of any size.
    pub(super) fn has_room(&self, len: usize, bounds: Bounds) -> bool {
        (self.messages < bounds.messages && self.bytes + len <= bounds.bytes) || self.messages == 0
    }

    /// The other half of the room is for what publishers post before they notice.
    pub(super) fn is_congested(&self, bounds: Bounds) -> bool {
        let is_half_full = self.messages > bounds.messages / 2 || self.bytes > bounds.bytes / 2;
        is_half_full && !bounds.drop_oldest
    }
}
