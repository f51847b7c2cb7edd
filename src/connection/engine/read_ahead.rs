//! Messages that arrived while the `Sink` was closing, kept for the `Stream`.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

use super::interest::Interest;
use crate::frame::MAX_CONTROL_PAYLOAD;
use crate::protocol::Received;

/// Once this much is kept, the rest of the handshake is left to the `Stream`.
const MAX_BYTES: usize = 1 << 20;

/// So it is when the peer says nothing for this long: it may be waiting for the caller.
const QUIET: Duration = Duration::from_secs(1);

pub(super) struct ReadAhead {
    items: VecDeque<Received>,
    /// All that was ever kept.
    bytes: usize,
    quiet: Pin<Box<Sleep>>,
}

impl ReadAhead {
    pub(super) fn new() -> Box<Self> {
        Box::new(Self { items: VecDeque::new(), bytes: 0, quiet: Box::pin(sleep(QUIET)) })
    }

    pub(super) fn push(&mut self, item: Received) {
        let len = if let Received::Data(chunk) = &item { chunk.data.as_bytes().len() } else { MAX_CONTROL_PAYLOAD };
        self.bytes += size_of::<Received>() + len;
        self.items.push_back(item);
        self.restart_quiet();
    }

    pub(super) fn pop(&mut self, interest: Interest) -> Option<Received> {
        std::iter::from_fn(|| self.items.pop_front()).find(|item| interest.wants(item))
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES
    }

    pub(super) fn poll_quiet(&mut self, waker: &Waker) -> Poll<()> {
        self.quiet.as_mut().poll(&mut Context::from_waker(waker))
    }

    pub(super) fn restart_quiet(&mut self) {
        self.quiet.as_mut().reset(Instant::now() + QUIET);
    }
}
