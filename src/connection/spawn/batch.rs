//! Messages that pass between two tasks in one piece.

use std::cell::RefCell;
use std::collections::VecDeque;

use crate::message::Message;
use crate::pool;

/// A queue that grew past this many messages is freed rather than pooled.
const POOLED_CAPACITY: usize = 1024;

thread_local!(static SPARES: RefCell<Vec<VecDeque<Message>>> = const { RefCell::new(Vec::new()) });

/// It borrows its queue from the thread's pool for as long as it has messages.
#[derive(Default)]
pub(super) struct Batch {
    messages: VecDeque<Message>,
    bytes: usize,
}

/// The room that a message takes. Empty ones take some too.
#[inline]
pub(super) fn size(message: &Message) -> usize {
    message.as_bytes().len() + size_of::<Message>()
}

impl Batch {
    #[inline(always)]
    pub(super) fn push(&mut self, message: Message) {
        if self.messages.is_empty() {
            self.borrow_queue();
        }
        self.bytes += size(&message);
        self.messages.push_back(message);
    }

    #[inline(always)]
    pub(super) fn pop(&mut self) -> Option<Message> {
        let message = self.messages.pop_front()?;
        self.bytes -= size(&message);
        if self.messages.is_empty() {
            self.return_queue();
        }
        Some(message)
    }

    pub(super) fn append(&mut self, mut later: Self) {
        if self.is_empty() {
            *self = later;
        } else {
            self.bytes += later.bytes;
            self.messages.append(&mut later.messages);
            later.return_queue();
        }
    }

    pub(super) fn len(&self) -> usize {
        self.messages.len()
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    /// The sum of the messages' [`size`]s.
    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline(never)]
    fn borrow_queue(&mut self) {
        self.messages = pool::take(&SPARES, |_| true).unwrap_or_default();
    }

    #[inline(never)]
    fn return_queue(&mut self) {
        let queue = std::mem::take(&mut self.messages);
        if (1..=POOLED_CAPACITY).contains(&queue.capacity()) {
            pool::give(&SPARES, queue);
        }
    }
}
