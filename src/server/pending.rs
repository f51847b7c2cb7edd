//! A listener's connections that have not reached the handler: their cap, and one timer for all their deadlines.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Poll, Waker};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use crate::deadline::expiry;
use crate::lock::lock;

/// A handshake younger than this is never evicted to make room, so that a crowd of honest clients is slowed down
/// but not turned away.
pub(super) const EVICTION_GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct PendingHandshakes {
    queue: Mutex<Queue>,
    slot_freed: Notify,
}

#[derive(Default)]
struct Queue {
    next_id: u64,
    /// Oldest first.
    entries: BTreeMap<u64, Entry>,
}

struct Entry {
    started_at: Instant,
    waker: Waker,
}

/// One of a listener's `max_pending_handshakes` slots. Dropping it frees the slot.
pub(super) struct Slot {
    pending: Arc<PendingHandshakes>,
    id: u64,
    pub(super) started_at: Instant,
}

impl PendingHandshakes {
    /// Waits for a free slot, or takes that of the oldest handshake once it is [`EVICTION_GRACE`] old.
    pub(super) async fn acquire(self: &Arc<Self>, max_slots: usize) -> Slot {
        while self.lock().entries.len() >= max_slots {
            if let Err(wait) = self.evict_oldest(EVICTION_GRACE) {
                let _ = timeout(wait, self.slot_freed.notified()).await;
            }
        }
        let started_at = Instant::now();
        let mut queue = self.lock();
        let id = queue.next_id;
        queue.next_id += 1;
        queue.entries.insert(id, Entry { started_at, waker: Waker::noop().clone() });
        Slot { pending: self.clone(), id, started_at }
    }

    /// Evicts each handshake as it reaches this age. Never finishes.
    pub(super) async fn expire(&self, age: Duration) {
        loop {
            if let Err(wait) = self.evict_oldest(age) {
                expiry(wait).await;
            }
        }
    }

    /// Evicts the oldest handshake if it is at least `age` old. Otherwise the error is the time until one can be.
    pub(super) fn evict_oldest(&self, age: Duration) -> Result<(), Duration> {
        let mut queue = self.lock();
        let oldest = queue.entries.first_entry().ok_or(age)?;
        let wait = age.saturating_sub(oldest.get().started_at.elapsed());
        if !wait.is_zero() {
            return Err(wait);
        }
        let evicted = oldest.remove();
        drop(queue);
        evicted.waker.wake();
        Ok(())
    }

    fn lock(&self) -> MutexGuard<'_, Queue> {
        lock(&self.queue)
    }
}

impl Slot {
    /// Finishes when this handshake has been evicted.
    pub(super) async fn evicted(&self) {
        poll_fn(|cx| match self.pending.lock().entries.get_mut(&self.id) {
            Some(entry) => {
                entry.waker.clone_from(cx.waker());
                Poll::Pending
            }
            None => Poll::Ready(()),
        })
        .await;
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let _entry = self.pending.lock().entries.remove(&self.id);
        self.pending.slot_freed.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::time::sleep;

    use super::*;
    use crate::deadline::until;

    #[tokio::test(start_paused = true)]
    async fn a_newcomer_takes_the_oldest_place_only_after_the_grace() {
        let pending = Arc::new(PendingHandshakes::default());
        let (first, second) = (pending.acquire(2).await, pending.acquire(2).await);
        let third = pending.acquire(2).await;
        assert_eq!(third.started_at - first.started_at, EVICTION_GRACE);
        assert!(first.evicted().now_or_never().is_some());
        assert!(second.evicted().now_or_never().is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn a_vacated_place_is_taken_at_once() {
        let pending = Arc::new(PendingHandshakes::default());
        let first = pending.acquire(1).await;
        let start = first.started_at;
        let (second, ()) = tokio::join!(pending.acquire(1), async {
            sleep(EVICTION_GRACE / 4).await;
            drop(first);
        });
        assert_eq!(second.started_at - start, EVICTION_GRACE / 4);
    }

    #[tokio::test(start_paused = true)]
    async fn each_handshake_expires_at_its_own_deadline() {
        let (pending, age) = (Arc::new(PendingHandshakes::default()), Duration::from_secs(10));
        let handshakes = async {
            sleep(Duration::from_secs(3)).await;
            let first = pending.acquire(8).await;
            sleep(Duration::from_secs(4)).await;
            for slot in [first, pending.acquire(8).await] {
                slot.evicted().await;
                assert_eq!(slot.started_at.elapsed(), age);
            }
        };
        until(handshakes, pending.expire(age)).await.unwrap();
    }
}
