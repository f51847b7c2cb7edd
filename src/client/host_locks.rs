//! One opening handshake at a time for each host (RFC 6455 section 4.1, step 2).

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};

use crate::handshake::client::endpoint::Authority;
use crate::lock::lock;

#[derive(Default)]
pub(super) struct HostLocks(Mutex<HashMap<Authority, Weak<AsyncMutex<()>>>>);

/// Other openings to the same addresses wait until this is dropped.
#[derive(Default)]
pub(super) struct HostGuard(Vec<OwnedMutexGuard<()>>);

impl HostLocks {
    /// Locks every address of a name, since any of them may be dialled. Locking in sorted order keeps two names with
    /// addresses in common from deadlocking.
    pub(super) async fn take(&self, hosts: BTreeSet<Authority>) -> HostGuard {
        let mut guard = HostGuard::default();
        for host in hosts {
            guard.0.push(self.lock_for(host).lock_owned().await);
        }
        guard
    }

    fn lock_for(&self, host: Authority) -> Arc<AsyncMutex<()>> {
        let mut locks = lock(&self.0);
        if let Some(host_lock) = locks.get(&host).and_then(Weak::upgrade) {
            return host_lock;
        }
        // Unused locks are removed only when the table would grow, which keeps the average cost of a call constant.
        if locks.len() == locks.capacity() {
            locks.retain(|_, host_lock| host_lock.strong_count() > 0);
        }
        let host_lock = Arc::default();
        locks.insert(host, Arc::downgrade(&host_lock));
        host_lock
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;

    #[tokio::test]
    async fn finished_hosts_are_forgotten() {
        let host_locks = HostLocks::default();
        for port in 0..1000 {
            host_locks.take([SocketAddr::from(([127, 0, 0, 1], port)).into()].into()).await;
        }
        assert!(host_locks.0.lock().unwrap().len() < 16);
    }
}
