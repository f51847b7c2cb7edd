//! Messages that pass between two tasks in one piece.

use std::cell::RefCell;
use std::collections::VecDeque;

use crate::message::Message;
use crate::pool;

const MIN_CAPACITY: usize = 4;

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
        if self.messages.len() == self.messages.capacity() {
            self.grow();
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

    /// A few messages may wait for long, so they must not keep a queue that a busy connection has grown.
    #[inline(never)]
    fn grow(&mut self) {
        let len = self.messages.len();
        // Long steps keep a burst within the few sizes that the pool can hold.
        let capacity = (16 * len).clamp(MIN_CAPACITY, POOLED_CAPACITY).max(2 * len);
        let spare = pool::take(&SPARES, |spare| (len + 1..=capacity).contains(&spare.capacity()));
        let mut larger = spare.unwrap_or_else(|| VecDeque::with_capacity(capacity));
        larger.append(&mut self.messages);
        self.return_queue();
        self.messages = larger;
    }

    #[inline(never)]
    fn return_queue(&mut self) {
        let queue = std::mem::take(&mut self.messages);
        if (1..=POOLED_CAPACITY).contains(&queue.capacity()) {
            pool::give(&SPARES, queue);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn batch_of(len: usize) -> Batch {
        let mut batch = Batch::default();
        (0..len).for_each(|number| batch.push(number.to_string().into()));
        batch
    }

    #[test]
    fn messages_keep_their_order_and_a_few_do_not_inherit_the_queue_of_many() {
        for len in [3000, 600, 1, 4, 5, 65] {
            let mut batch = batch_of(len);
            assert!(batch.messages.capacity() <= if len <= 4 { 4 } else { 16 * len });
            (0..len).for_each(|number| assert_eq!(batch.pop(), Some(number.to_string().into())));
            assert_eq!((batch.bytes(), batch.messages.capacity()), (0, 0));
        }
    }
}
