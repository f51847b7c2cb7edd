//! Drives the state machine over a transport.
//!
//! Each call belongs to the reading or the writing side. It ends, as [`Engine::drive`] does, by recording whether that
//! side now waits, and waking the other if the state machine says so. That holds for every kind of handle, so the two
//! sides may be in different tasks even on a whole connection.

mod close;
mod interest;
mod interrupts;
mod read;
mod read_ahead;
mod throttle;
mod timer;
mod unread;
mod wakers;
mod write;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Poll, Waker};

use read_ahead::ReadAhead;
use throttle::Throttle;
use timer::Timer;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use unread::Unread;
use wakers::{Task, Wakers};

use super::budget::Account;
use super::group::Membership;
use super::mailbox::Mailbox;
use super::rate::RateLimiter;
use super::transport::Transport;
use crate::close::CloseFrame;
use crate::config::Role;
use crate::handshake::Opened;
use crate::protocol::{Protocol, Shared, Side};

type VisitSocket<S> = fn(&Transport<S>, &mut dyn FnMut(&TcpStream));

pub(super) struct Engine<S> {
    pub(super) protocol: Protocol,
    transport: Transport<S>,
    is_shut_down: bool,
    unread: Unread,
    read_ahead: Option<Box<ReadAhead>>,
    throttle: Option<Box<Throttle>>,
    account: Option<Box<Account>>,
    /// The stream of messages gives its error once.
    has_reported_end: bool,
    pub(super) was_told_to_close: bool,
    timer: Timer,
    wakers: Wakers,
    /// The waker that the timer and the mailbox hold. While it stays the same, waiting again costs nothing.
    registered: Option<Waker>,
    mailbox: Option<Arc<Mailbox>>,
    membership: Option<Membership>,
    /// The local and the peer's address, where the socket can no longer be asked.
    addresses: Option<Box<[Option<SocketAddr>; 2]>>,
    // These are pointers so that the public types need no bounds on `S`.
    visit_socket: VisitSocket<S>,
    on_drop: fn(&mut Self),
}

impl<S: AsyncRead + AsyncWrite + Unpin> Engine<S> {
    pub(super) fn new(transport: Transport<S>, opened: Opened) -> Self
    where
        S: 'static,
    {
        let mut engine = Self {
            unread: Unread::from(&opened.leftover[..]),
            protocol: Protocol::new(Shared::new(opened)),
            transport,
            is_shut_down: false,
            read_ahead: None,
            throttle: None,
            account: None,
            has_reported_end: false,
            was_told_to_close: false,
            timer: Timer::new(),
            wakers: Wakers::new(),
            registered: None,
            mailbox: None,
            membership: None,
            addresses: None,
            visit_socket: |transport, visit| _ = transport.with_socket(visit),
            on_drop: Self::write_what_fits,
        };
        // A socket forgets its peer once it is reset. A server has the address from accepting it.
        if engine.protocol.shared.role == Role::Client {
            engine.remember_addresses();
        }
        engine
    }

    /// Puts the connection under a server's orders and limits.
    pub(super) fn join(&mut self, membership: Membership) {
        let (mailbox, rules) = (membership.mailbox(), membership.rules());
        self.throttle = RateLimiter::new(rules.rate).map(Throttle::with_rate);
        self.account = rules.budget.as_ref().map(|budget| budget.open_account(Arc::clone(&mailbox)));
        (self.mailbox, self.membership) = (Some(mailbox), Some(membership));
    }

    pub(super) fn mailbox(&mut self) -> Arc<Mailbox> {
        // A new mailbox has no waker yet.
        self.registered = None;
        let mailbox = self.mailbox.get_or_insert_default();
        if !self.protocol.state().is_sending() {
            mailbox.close();
        }
        Arc::clone(mailbox)
    }

    /// Runs one call of `task`'s side.
    #[inline(always)]
    fn drive<T>(&mut self, task: Task<'_>, call: impl FnOnce(&mut Self) -> Poll<T>) -> Poll<T> {
        let poll = call(self);
        self.update_account();
        if poll.is_pending() {
            // It has seen every change so far.
            self.protocol.poll_wake(task.side);
            self.wakers.wait(task);
        } else {
            self.wakers.stop_waiting(task.side);
        }
        self.notify(task.side.other());
        poll
    }

    /// Counts memory that is held for this connection outside the engine against the server's budget.
    pub(super) fn hold_elsewhere(&mut self, bytes: usize) {
        self.account.iter_mut().for_each(|account| account.elsewhere = bytes);
        self.update_account();
    }

    #[inline(always)]
    fn update_account(&self) {
        if let Some(account) = &self.account {
            let read_ahead = self.read_ahead.as_ref().map_or(0, |read_ahead| read_ahead.bytes());
            account.hold(self.protocol.memory() + self.unread.memory() + read_ahead);
        }
    }

    /// Wakes `side` if it waits for something that has changed.
    #[inline(always)]
    fn notify(&mut self, side: Side) {
        if self.wakers.is_waiting(side) && self.protocol.poll_wake(side) {
            self.wakers.wake(side);
        }
    }
}

impl<S> Engine<S> {
    /// The handle of one side is gone, so the other may have to take over.
    pub(super) fn leave(&mut self, side: Side) {
        self.wakers.stop_waiting(side);
        self.wakers.wake(side.other());
    }

    pub(super) fn inspect<T>(&self, look: impl FnOnce(&Self) -> T) -> T {
        look(self)
    }

    pub(super) fn close_frame(&self) -> Option<&CloseFrame> {
        self.protocol.close_frame()
    }

    pub(super) fn describe(&self, name: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (role, state) = (self.protocol.shared.role, self.protocol.state().name());
        f.debug_struct(name).field("role", &role).field("state", &format_args!("{state}")).finish_non_exhaustive()
    }

    pub(super) fn local_addr(&self) -> Option<SocketAddr> {
        self.addresses.as_ref().map_or_else(|| self.with_socket(TcpStream::local_addr)?.ok(), |known| known[0])
    }

    pub(super) fn peer_addr(&self) -> Option<SocketAddr> {
        let from_socket = || self.with_socket(TcpStream::peer_addr)?.ok();
        match &self.addresses {
            Some(known) => known[1],
            None => self.membership.as_ref().and_then(Membership::peer_addr).or_else(from_socket),
        }
    }

    fn leave_group(&mut self) {
        let Some(membership) = self.membership.take() else { return };
        match self.protocol.state().failure() {
            Some(failure) => membership.ended(Err(Some(&failure.to_error()))),
            None => membership.ended(self.protocol.close_frame().map(|frame| frame.code()).ok_or(None)),
        }
    }

    fn remember_addresses(&mut self) {
        let addresses = [self.local_addr(), self.peer_addr()];
        self.addresses = (addresses != [None; 2]).then(|| Box::new(addresses));
    }

    fn with_socket<T>(&self, look: impl Fn(&TcpStream) -> T) -> Option<T> {
        let mut seen = None;
        (self.visit_socket)(&self.transport, &mut |socket| seen = Some(look(socket)));
        seen
    }
}

/// Marks the way out of a short cut. Without it the compiler takes the end of so many conditions for rare, and inlines
/// less there.
#[cold]
#[inline]
fn leave_short_cut() {}

impl<S> Drop for Engine<S> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            (self.on_drop)(self);
        }
        self.leave_group();
        self.mailbox.iter().for_each(|mailbox| mailbox.close_for_good());
    }
}
