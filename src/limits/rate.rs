//! How fast one peer may send.

use std::time::Duration;

use tokio::time::Instant;

/// A peer that has been quiet may send this long's worth at once.
const BURST: Duration = Duration::from_secs(1);

/// The most that is read ahead of a limited peer's messages. It is less than is ever read straight into one.
const READ_AHEAD: usize = 16 << 10;

/// A server's settings. Neither is zero.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RateLimit {
    pub(crate) messages_per_second: Option<usize>,
    pub(crate) bytes_per_second: Option<usize>,
}

pub(crate) struct RateLimiter {
    messages: Option<Bucket>,
    bytes: Option<Bucket>,
    /// A compressed message is larger than its bytes on the wire, and the larger total is the one that counts.
    wire_bytes: u64,
    payload_bytes: u64,
}

struct Bucket {
    per_second: u64,
    /// When all that has been taken will have been earned.
    earned_at: Instant,
}

impl RateLimiter {
    pub(crate) fn new(limit: RateLimit) -> Option<Self> {
        let bucket = |per_second| Bucket { per_second, earned_at: Instant::now() };
        let messages = limit.messages_per_second.map(|rate| bucket(rate as u64));
        let bytes = limit.bytes_per_second.map(|rate| bucket(rate as u64));
        (messages.is_some() || bytes.is_some()).then_some(Self { messages, bytes, wire_bytes: 0, payload_bytes: 0 })
    }

    /// Counts bytes from the transport, bytes handed to the application, and whole messages or control frames.
    pub(crate) fn count(&mut self, wire_bytes: usize, payload_bytes: usize, messages: usize) {
        let (before, now) = (self.wire_bytes.max(self.payload_bytes), Instant::now());
        self.wire_bytes += wire_bytes as u64;
        self.payload_bytes += payload_bytes as u64;
        let bytes = self.wire_bytes.max(self.payload_bytes) - before;
        self.bytes.iter_mut().for_each(|bucket| bucket.take(bytes, now));
        self.messages.iter_mut().for_each(|bucket| bucket.take(messages as u64, now));
    }

    /// When the peer may go on, if that is not now.
    pub(crate) fn resumes_at(&self) -> Option<Instant> {
        let now = Instant::now();
        let waits = self.messages.iter().chain(&self.bytes).map(|bucket| bucket.wait(now));
        waits.max().filter(|wait| !wait.is_zero()).map(|wait| now + wait)
    }

    /// How much to read at once, so that one read overshoots the limit by little.
    pub(crate) fn read_size(&self) -> usize {
        self.bytes.as_ref().map_or(READ_AHEAD, |bucket| (bucket.per_second / 8).clamp(1, READ_AHEAD as u64) as usize)
    }
}

impl Bucket {
    fn take(&mut self, amount: u64, now: Instant) {
        self.earned_at = self.earned_at.max(now) + self.time_for(amount);
    }

    /// How long it is until there is room for one more.
    fn wait(&self, now: Instant) -> Duration {
        (self.earned_at.max(now) - now + self.time_for(1)).saturating_sub(BURST)
    }

    fn time_for(&self, amount: u64) -> Duration {
        let nanos = u128::from(amount) * 1_000_000_000 / u128::from(self.per_second);
        Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX))
    }
}
