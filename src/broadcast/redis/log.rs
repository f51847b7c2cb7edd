//! Writes a hub's events to the log.
//!
//! They are not logged where they happen, under the hub's locks, because a logger may itself publish to the hub.

use tokio::task::coop::consume_budget;

use super::events::{HubEvent, HubEvents};

pub(super) struct Log {
    events: HubEvents,
    unpublished: u64,
    /// Lost messages are logged each time that their number has doubled.
    next_logged: u64,
}

impl Log {
    pub(super) fn new(events: HubEvents) -> Self {
        Self { events, unpublished: 0, next_logged: 1 }
    }

    pub(super) async fn follow(&mut self) {
        while let Some(event) = self.events.recv().await {
            self.write(event);
            consume_budget().await;
        }
    }

    fn write(&mut self, event: HubEvent) {
        match event {
            HubEvent::Connected => tracing::info!("the hub is connected to Redis"),
            HubEvent::Interrupted(error) => tracing::warn!(%error, "the hub may miss messages"),
            HubEvent::Unpublished { error, .. } => {
                self.unpublished += 1;
                if self.unpublished >= self.next_logged {
                    self.next_logged = self.unpublished * 2;
                    tracing::warn!(%error, so_far = self.unpublished, "a message did not reach Redis");
                }
            }
            HubEvent::Omitted(count) => self.unpublished += count,
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        while let Some(event) = self.events.try_recv() {
            self.write(event);
        }
    }
}
