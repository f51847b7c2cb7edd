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
pub(super) const GRACE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Pending {
    queue: Mutex<Queue>,
    vacated: Notify,
}

#[derive(Default)]
struct Queue {
    next_id: u64,
    /// Oldest first.
    entries: BTreeMap<u64, Entry>,
}

struct Entry {
    since: Instant,
    waker: Waker,
}

/// One place among the pending, given up on drop.
pub(super) struct Ticket {
    pending: Arc<Pending>,
    id: u64,
    pub(super) since: Instant,
}

impl Pending {
    /// Takes one of `places` places: a free one, or that of the oldest handshake once its grace is over.
    pub(super) async fn admit(self: &Arc<Self>, places: usize) -> Ticket {
        while self.lock().entries.len() >= places {
            if let Err(wait) = self.evict_oldest(GRACE) {
                let _ = timeout(wait, self.vacated.notified()).await;
            }
        }
        let since = Instant::now();
        let mut queue = self.lock();
        let id = queue.next_id;
        queue.next_id += 1;
        queue.entries.insert(id, Entry { since, waker: Waker::noop().clone() });
        Ticket { pending: self.clone(), id, since }
    }

    /// Evicts each handshake as it reaches this age. Never finishes.
    pub(super) async fn expire(&self, age: Duration) {
        loop {
            if let Err(wait) = self.evict_oldest(age) {
                expiry(wait).await;
            }
        }
    }

    /// Evicts the oldest handshake if it has this age, or else says how long it is until any can have.
    pub(super) fn evict_oldest(&self, age: Duration) -> Result<(), Duration> {
        let mut queue = self.lock();
        let oldest = queue.entries.first_entry().ok_or(age)?;
        let wait = age.saturating_sub(oldest.get().since.elapsed());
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

impl Ticket {
    /// Finishes when the place has been taken away.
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

impl Drop for Ticket {
    fn drop(&mut self) {
        let _entry = self.pending.lock().entries.remove(&self.id);
        self.pending.vacated.notify_one();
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
        let pending = Arc::new(Pending::default());
        let (first, second) = (pending.admit(2).await, pending.admit(2).await);
        let third = pending.admit(2).await;
        assert_eq!(third.since - first.since, GRACE);
        assert!(first.evicted().now_or_never().is_some());
        assert!(second.evicted().now_or_never().is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn a_vacated_place_is_taken_at_once() {
        let pending = Arc::new(Pending::default());
        let first = pending.admit(1).await;
        let start = first.since;
        let (second, ()) = tokio::join!(pending.admit(1), async {
            sleep(GRACE / 4).await;
            drop(first);
        });
        assert_eq!(second.since - start, GRACE / 4);
    }

    #[tokio::test(start_paused = true)]
    async fn each_handshake_expires_at_its_own_deadline() {
        let (pending, age) = (Arc::new(Pending::default()), Duration::from_secs(10));
        let handshakes = async {
            sleep(Duration::from_secs(3)).await;
            let first = pending.admit(8).await;
            sleep(Duration::from_secs(4)).await;
            for ticket in [first, pending.admit(8).await] {
                ticket.evicted().await;
                assert_eq!(ticket.since.elapsed(), age);
            }
        };
        until(handshakes, pending.expire(age)).await.unwrap();
    }
}
