//! Moving broadcasts from the mailbox to the output.

use tokio::io::{AsyncRead, AsyncWrite};

use super::Engine;

impl<S: AsyncRead + AsyncWrite + Unpin> Engine<S> {
    /// Whether a broadcast waits, and the output has room for it.
    #[inline(always)]
    pub(super) fn is_broadcast_ready(&self) -> bool {
        self.mailbox.has_broadcasts() && self.protocol.poll_broadcast_room().is_some()
    }

    /// Whether broadcasts must leave before the next message is read. Those that this task has just published, while
    /// it works through a burst of input, are like replies that it has fed: they share one write.
    #[inline(always)]
    pub(super) fn is_broadcast_due(&self) -> bool {
        self.is_broadcast_ready() && (self.unread.is_empty() || !self.mailbox.is_own_burst())
    }

    /// Gives broadcasts their turn in the round.
    #[inline(always)]
    pub(super) fn queue_broadcast_batch(&mut self) {
        if self.mailbox.has_broadcasts()
            && let Some(bytes) = self.protocol.poll_broadcast_room()
        {
            self.queue_broadcasts(bytes, false);
        }
    }

    /// What was published before a message goes out before it. A backlog that drops its oldest messages may be full for
    /// good, so a message waits for only one batch of that.
    #[inline]
    pub(super) fn queue_broadcasts_before_message(&mut self) {
        if self.mailbox.has_broadcasts() && self.protocol.is_between_messages() {
            self.queue_broadcasts(
                if self.mailbox.drops_oldest() { self.protocol.batch_size() } else { usize::MAX },
                true,
            );
        }
    }

    pub(super) fn queue_broadcasts_before_close(&mut self) {
        if self.mailbox.has_broadcasts() && self.protocol.is_between_messages() {
            self.queue_broadcasts(usize::MAX, true);
        }
    }

    /// Tells publishers that the peer is making room for the next batch.
    pub(super) fn report_progress(&self) {
        self.alarm.instant().into_iter().for_each(|now| self.mailbox.touch(now));
    }

    fn queue_broadcasts(&mut self, bytes: usize, precedes_send: bool) {
        self.mailbox.take(bytes, || self.alarm.instant()).for_each(
            #[inline(always)]
            |subscription, message| {
                if self.protocol.send_broadcast(message, precedes_send).is_err() {
                    self.mailbox.count_dropped(subscription);
                }
            },
        );
    }
}
