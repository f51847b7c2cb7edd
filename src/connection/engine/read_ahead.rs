//! Messages that arrived while the `Sink` was closing, kept for the `Stream`.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

use crate::message::Chunk;

/// Once this much is kept, the rest of the handshake is left to the `Stream`.
const MAX_BYTES: usize = 1 << 20;

/// So it is when the peer says nothing for this long: it may be waiting for the caller.
const QUIET: Duration = Duration::from_secs(1);

pub(super) struct ReadAhead {
    messages: VecDeque<Chunk>,
    /// All that was ever kept.
    bytes: usize,
    quiet: Pin<Box<Sleep>>,
}

impl ReadAhead {
    pub(super) fn new() -> Box<Self> {
        Box::new(Self { messages: VecDeque::new(), bytes: 0, quiet: Box::pin(sleep(QUIET)) })
    }

    pub(super) fn push(&mut self, message: Chunk) {
        self.bytes += size_of::<Chunk>() + message.data.as_bytes().len();
        self.messages.push_back(message);
        self.restart_quiet();
    }

    pub(super) fn pop(&mut self) -> Option<Chunk> {
        self.messages.pop_front()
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
