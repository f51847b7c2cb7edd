//! Moving broadcasts from the mailbox to the output.

use tokio::time::Instant;

use super::Engine;

impl Engine {
    /// Whether a broadcast waits, and the output has room for it.
    pub(super) fn is_broadcast_ready(&self) -> bool {
        self.mailbox.has_broadcasts() && self.protocol.poll_broadcast_room().is_some()
    }

    /// Whether broadcasts must leave before the next message is read. Those that this task has just published, while
    /// it works through a burst of input, are like replies that it has fed: they share one write.
    pub(super) fn is_broadcast_due(&self) -> bool {
        self.is_broadcast_ready() && (self.unread.is_empty() || !self.mailbox.with_backlog(|it| it.is_own_burst()))
    }

    /// Gives broadcasts their turn in the round.
    pub(super) fn queue_broadcast_batch(&mut self) {
        if self.mailbox.has_broadcasts()
            && let Some(bytes) = self.protocol.poll_broadcast_room()
        {
            self.queue_broadcasts(bytes, false);
        }
    }

    /// What was published before a message or a Close goes out before it. A backlog that drops its oldest messages may
    /// be full for good, so a message waits for only one batch of that.
    pub(super) fn queue_earlier_broadcasts(&mut self, is_close: bool) {
        if self.mailbox.has_broadcasts() && self.protocol.is_between_messages() {
            let is_limited = !is_close && self.mailbox.with_backlog(|backlog| backlog.drops_oldest);
            self.queue_broadcasts(if is_limited { self.protocol.framing.batch_size() } else { usize::MAX }, true);
        }
    }

    /// Tells publishers that the peer has taken output, or that the wait for that begins.
    #[inline(never)]
    pub(super) fn report_progress(&self) {
        let Some(now) = self.alarm.instant() else { return };
        self.mailbox.with_backlog(|backlog| backlog.note_progress(now, self.protocol.blocked_since().is_some()));
    }

    /// The current time, if the socket holds nothing unsent, which means that the peer is waiting for us.
    #[cold]
    pub(super) fn starved_at(&self) -> Option<Instant> {
        self.alarm.instant().filter(|_| self.transport.unsent() == 0)
    }

    fn queue_broadcasts(&mut self, mut bytes: usize, precedes_send: bool) {
        // Short messages are copied, and by all subscribers at once. A buffer holds up to twice what is left to write.
        if let Some(account) = &self.account {
            self.protocol.framing.limit_batches(account.share() / 2);
            bytes = if precedes_send { bytes } else { bytes.min(self.protocol.framing.batch_size()) };
        }
        // They are encoded outside the lock, so no publisher waits.
        let batch = self.mailbox.shrink_backlog(|backlog| backlog.take(bytes, || self.alarm.instant()));
        batch.for_each(|subscription, message| {
            if self.protocol.send_broadcast(message, precedes_send).is_err() {
                self.mailbox.with_backlog(|backlog| backlog.count_dropped(subscription));
            }
        });
    }
}
