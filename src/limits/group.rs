//! The live connections of one server, wherever their handles have moved.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};

use slab::Slab;
use tokio::sync::Notify;

use super::addresses::AddressCounts;
use super::budget::Budget;
use super::closes::Closes;
use super::rate::RateLimit;
use crate::close::CloseCode;
use crate::error::{Error, HandshakeError};
use crate::lock::lock;
use crate::mailbox::Mailbox;

/// All of a server's connections. Its lock is taken when a connection opens or ends, and never for a message.
pub(crate) struct Group {
    rules: Rules,
    everyone: Subgroup,
    members: Mutex<Members>,
}

pub(crate) struct Rules {
    pub(crate) max_members: usize,
    pub(crate) max_per_subgroup: usize,
    pub(crate) max_per_address: Option<usize>,
    pub(crate) ipv6_prefix_length: u8,
    pub(crate) shutdown_code: CloseCode,
    pub(crate) rate: RateLimit,
    pub(crate) budget: Option<Arc<Budget>>,
}

/// Members that can be closed and waited for together: those of one listener, or all.
#[derive(Default)]
pub(crate) struct Subgroup {
    /// This and `is_closing` change only under the group's lock.
    len: AtomicUsize,
    is_closing: AtomicBool,
    emptied: Notify,
}

struct Members {
    entries: Slab<Member>,
    without_listener: usize,
    by_address: AddressCounts,
    totals: Totals,
}

struct Member {
    mailbox: Arc<Mailbox>,
    subgroup: Option<Arc<Subgroup>>,
    peer: Option<SocketAddr>,
    /// A member joins before its handshake is answered, and may never open.
    is_open: bool,
}

/// The connections that have opened, and how those that are gone ended.
#[derive(Clone, Default)]
pub(crate) struct Totals {
    pub(crate) open: usize,
    pub(crate) opened: u64,
    pub(crate) closes: Closes,
}

/// A place in a group, until dropped.
pub(crate) struct Membership {
    group: Arc<Group>,
    key: usize,
}

/// A member that has yet to be told to close. Dropping this tells it.
pub(crate) struct CloseOnDrop(Arc<Mailbox>, CloseCode);

impl Group {
    pub(crate) fn new(rules: Rules) -> Arc<Self> {
        let by_address = AddressCounts::new(rules.ipv6_prefix_length);
        let members = Members { entries: Slab::new(), without_listener: 0, by_address, totals: Totals::default() };
        Arc::new(Self { rules, everyone: Subgroup::default(), members: Mutex::new(members) })
    }

    /// Takes a place, unless that would pass a cap.
    pub(crate) fn join(
        self: &Arc<Self>,
        subgroup: Option<Arc<Subgroup>>,
        peer: Option<SocketAddr>,
    ) -> Result<Membership, HandshakeError> {
        let member = Member { mailbox: Arc::default(), subgroup, peer, is_open: false };
        let mut members = lock(&self.members);
        if self.is_full_for(&member, &members) {
            return Err(HandshakeError::TooManyConnections);
        }
        if let Some((peer, max)) = peer.zip(self.rules.max_per_address) {
            members.by_address.add(peer.ip(), max).ok_or(HandshakeError::TooManyConnectionsFromAddress)?;
        }
        members.without_listener += usize::from(member.subgroup.is_none());
        for subgroup in self.subgroups_of(&member) {
            subgroup.len.fetch_add(1, Relaxed);
            if subgroup.is_closing.load(Relaxed) {
                member.mailbox.go_away(self.rules.shutdown_code);
            }
        }
        Ok(Membership { group: Arc::clone(self), key: members.entries.insert(member) })
    }

    pub(crate) fn everyone(&self) -> &Subgroup {
        &self.everyone
    }

    pub(crate) fn memory_in_use(&self) -> usize {
        self.rules.budget.as_ref().map_or(0, |budget| budget.used())
    }

    pub(crate) fn totals(&self) -> Totals {
        lock(&self.members).totals.clone()
    }

    /// Gives the subgroup's present members, to be closed at the caller's pace. Any that join later close at once.
    pub(crate) fn start_closing(&self, subgroup: &Subgroup) -> Vec<CloseOnDrop> {
        let members = lock(&self.members);
        subgroup.is_closing.store(true, Relaxed);
        let belongs = |member: &&Member| self.subgroups_of(member).any(|own| std::ptr::eq(own, subgroup));
        let chosen = members.entries.iter().map(|(_, member)| member).filter(belongs);
        chosen.map(|member| CloseOnDrop(Arc::clone(&member.mailbox), self.rules.shutdown_code)).collect()
    }

    /// A listener does not count another listener's members, so that a full one cannot lock out the other's clients.
    fn is_full_for(&self, member: &Member, members: &Members) -> bool {
        let Rules { max_members, max_per_subgroup, .. } = self.rules;
        match &member.subgroup {
            Some(subgroup) => {
                subgroup.len() >= max_per_subgroup || subgroup.len() + members.without_listener >= max_members
            }
            None => members.entries.len() >= max_members,
        }
    }

    fn subgroups_of<'a>(&'a self, member: &'a Member) -> impl Iterator<Item = &'a Subgroup> {
        std::iter::once(&self.everyone).chain(member.subgroup.as_deref())
    }
}

impl Subgroup {
    pub(crate) fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.is_closing.load(Relaxed)
    }

    pub(crate) async fn emptied(&self) {
        loop {
            // Made before looking, so that a departure in between is not missed.
            let emptied = pin!(self.emptied.notified());
            if self.len() == 0 {
                return;
            }
            emptied.await;
        }
    }
}

impl Members {
    fn count_end(&mut self, key: usize, outcome: Result<CloseCode, Option<&Error>>) {
        if std::mem::take(&mut self.entries[key].is_open) {
            self.totals.open -= 1;
            self.totals.closes.count(outcome);
        }
    }
}

impl Membership {
    /// The handshake has succeeded.
    pub(crate) fn opened(&self) {
        let mut members = lock(&self.group.members);
        members.entries[self.key].is_open = true;
        members.totals.open += 1;
        members.totals.opened += 1;
    }

    /// The connection has ended: cleanly with the peer's code, with an error, or by being dropped while open.
    pub(crate) fn ended(&self, outcome: Result<CloseCode, Option<&Error>>) {
        lock(&self.group.members).count_end(self.key, outcome);
    }

    pub(crate) fn rules(&self) -> &Rules {
        &self.group.rules
    }

    pub(crate) fn mailbox(&self) -> Arc<Mailbox> {
        Arc::clone(&lock(&self.group.members).entries[self.key].mailbox)
    }

    /// The client's address if the server has learned it, which may not be the socket's.
    pub(crate) fn peer_addr(&self) -> Option<SocketAddr> {
        lock(&self.group.members).entries[self.key].peer
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        let mut members = lock(&self.group.members);
        members.count_end(self.key, Err(None));
        let member = members.entries.remove(self.key);
        members.without_listener -= usize::from(member.subgroup.is_none());
        if let Some(peer) = member.peer.filter(|_| self.group.rules.max_per_address.is_some()) {
            members.by_address.remove(peer.ip());
        }
        self.group.subgroups_of(&member).for_each(|subgroup| _ = subgroup.len.fetch_sub(1, Relaxed));
        drop(members);
        for subgroup in self.group.subgroups_of(&member).filter(|subgroup| subgroup.len() == 0) {
            subgroup.emptied.notify_waiters();
        }
    }
}

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.go_away(self.1);
    }
}
