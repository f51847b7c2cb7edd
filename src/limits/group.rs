//! The live connections of one server, wherever their handles have moved.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};

use super::addresses::AddressCounts;
use super::closes::Closes;
use slab::Slab;
use tokio::sync::Notify;

use super::budget::Budget;
use super::rate::RateLimit;
use crate::close::CloseCode;
use crate::error::{Error, HandshakeError};
use crate::lock::lock;
use crate::mailbox::Mailbox;

/// Its lock is taken when a connection opens or ends, and never for a message.
pub(crate) struct Group {
    rules: Rules,
    everyone: Cohort,
    members: Mutex<Members>,
}

pub(crate) struct Rules {
    pub(crate) max_members: usize,
    pub(crate) max_per_cohort: usize,
    pub(crate) max_per_address: Option<usize>,
    pub(crate) ipv6_prefix_length: u8,
    pub(crate) shutdown_code: CloseCode,
    pub(crate) rate: RateLimit,
    pub(crate) budget: Option<Arc<Budget>>,
}

/// Members that can be closed and waited for together: those of one listener, or all.
#[derive(Default)]
pub(crate) struct Cohort {
    /// This and `is_closing` change only under the group's lock.
    len: AtomicUsize,
    is_closing: AtomicBool,
    emptied: Notify,
}

struct Members {
    entries: Slab<Member>,
    without_listener: usize,
    by_address: AddressCounts,
    census: Census,
}

struct Member {
    mailbox: Arc<Mailbox>,
    cohort: Option<Arc<Cohort>>,
    peer: Option<SocketAddr>,
    /// A member joins before its handshake is answered, and may never open.
    is_open: bool,
}

/// The connections that have opened, and how those that are gone ended.
#[derive(Clone, Default)]
pub(crate) struct Census {
    pub(crate) open: usize,
    pub(crate) opened: u64,
    pub(crate) closes: Closes,
}

/// A place in a group, until dropped.
pub(crate) struct Membership {
    group: Arc<Group>,
    key: usize,
}

/// Members that have yet to be told to close. Dropping this tells all of them.
pub(crate) struct Closing {
    mailboxes: Vec<Arc<Mailbox>>,
    code: CloseCode,
}

impl Group {
    pub(crate) fn new(rules: Rules) -> Arc<Self> {
        let by_address = AddressCounts::new(rules.ipv6_prefix_length);
        let members = Members { entries: Slab::new(), without_listener: 0, by_address, census: Census::default() };
        Arc::new(Self { rules, everyone: Cohort::default(), members: Mutex::new(members) })
    }

    /// Takes a place, unless that would pass a cap.
    pub(crate) fn join(
        self: &Arc<Self>,
        cohort: Option<Arc<Cohort>>,
        peer: Option<SocketAddr>,
    ) -> Result<Membership, HandshakeError> {
        let member = Member { mailbox: Arc::default(), cohort, peer, is_open: false };
        let mut members = lock(&self.members);
        if self.is_full_for(&member, &members) {
            return Err(HandshakeError::TooManyConnections);
        }
        if let Some((peer, max)) = peer.zip(self.rules.max_per_address) {
            members.by_address.add(peer.ip(), max).ok_or(HandshakeError::TooManyConnectionsFromAddress)?;
        }
        members.without_listener += usize::from(member.cohort.is_none());
        for cohort in self.cohorts_of(&member) {
            cohort.len.fetch_add(1, Relaxed);
            if cohort.is_closing.load(Relaxed) {
                member.mailbox.go_away(self.rules.shutdown_code);
            }
        }
        Ok(Membership { group: Arc::clone(self), key: members.entries.insert(member) })
    }

    pub(crate) fn everyone(&self) -> &Cohort {
        &self.everyone
    }

    pub(crate) fn memory_in_use(&self) -> usize {
        self.rules.budget.as_ref().map_or(0, |budget| budget.used())
    }

    pub(crate) fn census(&self) -> Census {
        lock(&self.members).census.clone()
    }

    /// Gives the cohort's present members, to be closed at the caller's pace. Any that join later close at once.
    pub(crate) fn start_closing(&self, cohort: &Cohort) -> Closing {
        let members = lock(&self.members);
        cohort.is_closing.store(true, Relaxed);
        let belongs = |member: &&Member| self.cohorts_of(member).any(|own| std::ptr::eq(own, cohort));
        let chosen = members.entries.iter().map(|(_, member)| member).filter(belongs);
        let mailboxes = chosen.map(|member| Arc::clone(&member.mailbox)).collect();
        Closing { mailboxes, code: self.rules.shutdown_code }
    }

    /// A listener does not count another listener's members, so that a full one cannot lock out the other's clients.
    fn is_full_for(&self, member: &Member, members: &Members) -> bool {
        let Rules { max_members, max_per_cohort, .. } = self.rules;
        match &member.cohort {
            Some(cohort) => cohort.len() >= max_per_cohort || cohort.len() + members.without_listener >= max_members,
            None => members.entries.len() >= max_members,
        }
    }

    fn cohorts_of<'a>(&'a self, member: &'a Member) -> impl Iterator<Item = &'a Cohort> {
        std::iter::once(&self.everyone).chain(member.cohort.as_deref())
    }
}

impl Cohort {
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
            self.census.open -= 1;
            self.census.closes.count(outcome);
        }
    }
}

impl Membership {
    /// The handshake has succeeded.
    pub(crate) fn opened(&self) {
        let mut members = lock(&self.group.members);
        members.entries[self.key].is_open = true;
        members.census.open += 1;
        members.census.opened += 1;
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
        members.without_listener -= usize::from(member.cohort.is_none());
        if let Some(peer) = member.peer.filter(|_| self.group.rules.max_per_address.is_some()) {
            members.by_address.remove(peer.ip());
        }
        self.group.cohorts_of(&member).for_each(|cohort| _ = cohort.len.fetch_sub(1, Relaxed));
        drop(members);
        for cohort in self.group.cohorts_of(&member).filter(|cohort| cohort.len() == 0) {
            cohort.emptied.notify_waiters();
        }
    }
}

impl Closing {
    pub(crate) fn len(&self) -> usize {
        self.mailboxes.len()
    }

    /// Makes one member send its Close when it is next polled or dropped.
    pub(crate) fn close_one(&mut self) {
        if let Some(mailbox) = self.mailboxes.pop() {
            mailbox.go_away(self.code);
        }
    }
}

impl Drop for Closing {
    fn drop(&mut self) {
        self.mailboxes.iter().for_each(|mailbox| mailbox.go_away(self.code));
    }
}
