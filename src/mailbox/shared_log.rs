//! A run of one topic's messages that all its subscribers' backlogs end with.
//!
//! Adding to it reaches every subscriber without visiting any. The first backlog that is changed in another way seals
//! it, and the topic then goes back to posting to each. So no message can overtake another.

use std::sync::{Mutex, OnceLock};

use crate::lock::lock;
use crate::protocol::Prepared;

pub(super) struct SharedLog {
    open: Mutex<Option<Entries>>,
    sealed: OnceLock<Entries>,
}

#[derive(Default)]
pub(super) struct Entries {
    pub(super) messages: Vec<Prepared>,
    pub(super) bytes: usize,
}

impl SharedLog {
    pub(super) fn new() -> Self {
        Self { open: Mutex::new(Some(Entries::default())), sealed: OnceLock::new() }
    }

    /// Adds `message`, unless the log is sealed. Returns whether it did.
    pub(super) fn append(&self, message: &Prepared) -> bool {
        let mut open = lock(&self.open);
        let Some(entries) = open.as_mut() else { return false };
        entries.messages.push(message.clone());
        entries.bytes += message.len();
        true
    }

    /// Ends the log. From then on it is read without a lock.
    pub(super) fn seal(&self) -> &Entries {
        self.sealed.get_or_init(|| lock(&self.open).take().unwrap_or_default())
    }
}
