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

/// So it is when the peer says nothing at all for this long: it may be waiting for the caller.
const QUIET: Duration = Duration::from_secs(1);

const LONGEST_QUIET: Duration = Duration::from_secs(3600);

pub(super) struct ReadAhead {
    items: VecDeque<Received>,
    bytes: usize,
    quiet: Pin<Box<Sleep>>,
    patience: Duration,
}

impl ReadAhead {
    pub(super) fn new() -> Box<Self> {
        Box::new(Self { items: VecDeque::new(), bytes: 0, quiet: Box::pin(sleep(QUIET)), patience: QUIET })
    }

    /// A peer that has spoken is at work, and is waited for until shortly before `close_timeout` would fail it.
    pub(super) fn push(&mut self, item: Received, close_timeout: Duration) {
        self.bytes += size(&item);
        self.items.push_back(item);
        self.patience = (close_timeout / 5 * 4).clamp(QUIET, LONGEST_QUIET);
        self.restart_quiet();
    }

    pub(super) fn pop(&mut self, interest: Interest) -> Option<Received> {
        let items = std::iter::from_fn(|| self.items.pop_front());
        items.inspect(|item| self.bytes -= size(item)).find(|item| interest.wants(item))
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
        self.quiet.as_mut().reset(Instant::now() + self.patience);
    }
}

fn size(item: &Received) -> usize {
    size_of::<Received>()
        + if let Received::Data(chunk) = item { chunk.data.as_bytes().len() } else { MAX_CONTROL_PAYLOAD }
}
