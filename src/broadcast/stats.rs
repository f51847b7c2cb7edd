//! A hub's counters.

/// A snapshot of one node's counters, from [`Hub::stats`](super::Hub::stats). Those of type `u64` count up from when
/// the hub was built.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HubStats {
    /// The topics that have a subscriber now.
    pub topics: usize,
    /// Messages that left some subscriber's backlog more than half full. This is the first sign of lag.
    pub congested: u64,
    /// Connections that were closed with code 1013, because a backlog was full.
    pub lagged: u64,
    /// Messages that subscribers lost to [`drop_oldest`](super::HubBuilder::drop_oldest).
    pub dropped: u64,
    /// Whether messages pass to and from Redis on all topics now. It is always true for a hub without Redis.
    pub is_connected: bool,
    /// Outages of Redis or of a part of it, in each of which messages may have been missed.
    pub interruptions: u64,
    /// The messages that wait for Redis to take them now.
    pub queued: usize,
    /// Messages that Redis did not take, or did not confirm.
    pub unpublished: u64,
    /// Payloads from Redis that were not delivered: foreign, damaged, of an unknown version, repeated or overtaken.
    pub skipped: u64,
}
