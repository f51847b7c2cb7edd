//! One opening handshake at a time for each host (RFC 6455 section 4.1, step 2).

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::{Mutex as Queue, OwnedMutexGuard};

use crate::handshake::client::endpoint::Authority;
use crate::lock::lock;

#[derive(Default)]
pub(super) struct Turns(Mutex<HashMap<Authority, Weak<Queue<()>>>>);

/// Others wait until this is dropped.
#[derive(Default)]
pub(super) struct Turn(Vec<OwnedMutexGuard<()>>);

impl Turns {
    /// Waits for every address of a name, since any of them may be dialled. Taking them in sorted order keeps two
    /// names with addresses in common from deadlocking.
    pub(super) async fn take(&self, hosts: BTreeSet<Authority>) -> Turn {
        let mut turn = Turn::default();
        for host in hosts {
            turn.0.push(self.queue(host).lock_owned().await);
        }
        turn
    }

    fn queue(&self, host: Authority) -> Arc<Queue<()>> {
        let mut queues = lock(&self.0);
        if let Some(queue) = queues.get(&host).and_then(Weak::upgrade) {
            return queue;
        }
        // Only before the table would grow, which keeps the cost for each call constant.
        if queues.len() == queues.capacity() {
            queues.retain(|_, queue| queue.strong_count() > 0);
        }
        let queue = Arc::default();
        queues.insert(host, Arc::downgrade(&queue));
        queue
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;

    #[tokio::test]
    async fn finished_hosts_are_forgotten() {
        let turns = Turns::default();
        for port in 0..1000 {
            turns.take([SocketAddr::from(([127, 0, 0, 1], port)).into()].into()).await;
        }
        assert!(turns.0.lock().unwrap().len() < 16);
    }
}
