//! Messages that have been read ahead of the application.

use std::cell::RefCell;
use std::collections::VecDeque;

use crate::frame::MAX_CONTROL_PAYLOAD;
use crate::message::Event;
use crate::pool;

const MIN_CAPACITY: usize = 4;

/// A queue that grew past this many messages is freed rather than pooled.
const POOLED_CAPACITY: usize = 1024;

thread_local!(static SPARES: RefCell<Vec<VecDeque<Event>>> = const { RefCell::new(Vec::new()) });

/// It borrows its queue from the thread's pool for as long as it has messages.
#[derive(Default)]
pub(super) struct Inbox {
    messages: VecDeque<Event>,
    bytes: usize,
    /// The application has taken a message, and has not come back for the next.
    pub(super) is_message_out: bool,
}

/// The room that a message takes. Empty ones take some too.
#[inline]
fn size(event: &Event) -> usize {
    size_of::<Event>()
        + if let Event::Message(message) = event { message.as_bytes().len() } else { MAX_CONTROL_PAYLOAD }
}

impl Inbox {
    #[inline(always)]
    pub(super) fn push(&mut self, message: Event) {
        if self.messages.len() == self.messages.capacity() {
            self.grow();
        }
        self.bytes += size(&message);
        self.messages.push_back(message);
    }

    #[inline(always)]
    pub(super) fn pop(&mut self) -> Option<Event> {
        let message = self.messages.pop_front()?;
        self.bytes -= size(&message);
        if self.messages.is_empty() {
            self.return_queue();
        }
        Some(message)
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

    fn inbox_of(len: usize) -> Inbox {
        let mut inbox = Inbox::default();
        (0..len).for_each(|number| inbox.push(Event::Message(number.to_string().into())));
        inbox
    }

    #[test]
    fn messages_keep_their_order_and_a_few_do_not_inherit_the_queue_of_many() {
        for len in [3000, 600, 1, 4, 5, 65] {
            let mut inbox = inbox_of(len);
            assert!(inbox.messages.capacity() <= if len <= 4 { 4 } else { 16 * len });
            (0..len).for_each(|number| assert_eq!(inbox.pop(), Some(Event::Message(number.to_string().into()))));
            assert_eq!((inbox.bytes(), inbox.messages.capacity()), (0, 0));
        }
    }
}
