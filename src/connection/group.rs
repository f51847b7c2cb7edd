//! The live connections of one listener, wherever their handles have moved.

use std::pin::pin;
use std::sync::{Arc, Mutex};

use slab::Slab;
use tokio::sync::Notify;

use super::lock;
use super::mailbox::Mailbox;
use crate::close::CloseCode;

#[derive(Default)]
pub(crate) struct Group {
    members: Mutex<Members>,
    someone_left: Notify,
}

#[derive(Default)]
struct Members {
    mailboxes: Slab<Arc<Mailbox>>,
    closing: bool,
}

/// A place in a group, until dropped.
pub(crate) struct Membership {
    group: Arc<Group>,
    key: usize,
}

impl Group {
    pub(crate) fn new() -> Arc<Self> {
        Arc::default()
    }

    pub(crate) fn join(self: &Arc<Self>) -> Membership {
        let (mailbox, mut members) = (Arc::new(Mailbox::default()), lock(&self.members));
        if members.closing {
            mailbox.go_away(CloseCode::GOING_AWAY);
        }
        Membership { group: Arc::clone(self), key: members.mailboxes.insert(mailbox) }
    }

    pub(crate) fn len(&self) -> usize {
        lock(&self.members).mailboxes.len()
    }

    pub(crate) async fn fewer_than(&self, count: usize) {
        loop {
            // Made before looking, so that a departure in between is not missed.
            let someone_left = pin!(self.someone_left.notified());
            if self.len() < count {
                return;
            }
            someone_left.await;
        }
    }

    /// Makes each member, and each that joins later, send Close 1001 when it is next polled or dropped.
    pub(crate) fn close_all(&self) {
        let mut members = lock(&self.members);
        members.closing = true;
        let mailboxes: Vec<_> = members.mailboxes.iter().map(|(_, mailbox)| Arc::clone(mailbox)).collect();
        drop(members);
        mailboxes.iter().for_each(|mailbox| mailbox.go_away(CloseCode::GOING_AWAY));
    }
}

impl Membership {
    pub(super) fn mailbox(&self) -> Arc<Mailbox> {
        Arc::clone(&lock(&self.group.members).mailboxes[self.key])
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        let mailbox = lock(&self.group.members).mailboxes.try_remove(self.key);
        drop(mailbox);
        self.group.someone_left.notify_waiters();
    }
}
