//! A hub's topics by name.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, MutexGuard};

use super::topic::Topic;
use crate::connection::lock;

const SHARDS: usize = 16;

type ByName = HashMap<Arc<str>, Arc<Topic>>;

/// Every message looks its topic up, so threads that publish to different topics should seldom meet at one lock.
#[derive(Default)]
pub(super) struct Registry {
    shards: [Shard; SHARDS],
    hasher: RandomState,
}

/// Processors fetch cache lines in pairs.
#[derive(Default)]
#[repr(align(128))]
struct Shard(Mutex<ByName>);

impl Registry {
    /// Locks the part in which `name` belongs.
    pub(super) fn shard(&self, name: &str) -> MutexGuard<'_, ByName> {
        lock(&self.shards[self.hasher.hash_one(name) as usize % SHARDS].0)
    }

    pub(super) fn len(&self) -> usize {
        self.shards.iter().map(|shard| lock(&shard.0).len()).sum()
    }
}
