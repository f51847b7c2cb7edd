//! Drives the state machine over a transport. Every form of a connection is a view of one [`Engine`].
//!
//! A call first asks the mailbox whether anything is due. If not, a small plain message takes a fast path. Everything
//! else takes the general path, which runs inside [`Engine::drive`] and calls [`Engine::poll_due`].
//!
//! Each call belongs to the reading or the writing side, and the two may be in different tasks even on a whole
//! connection.
//!
//! Here and in the layers below, `inline(always)` saves about 100 instructions a message on the fast paths, 180 a wake-up
//! on the general path, 60 a message through the inbox, and 40 a broadcast. `benches/instructions` counts them.

mod alarm;
mod broadcasts;
mod close;
mod due;
mod inbox;
mod linger;
mod owned;
mod read;
mod release;
mod send_queue;
mod throttle;
mod transport;
mod unread;
#[cfg(feature = "hyper")]
mod upgraded;
mod wakers;
mod write;

use std::any::Any;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Poll, Waker};

use alarm::Alarm;
use inbox::Inbox;
use linger::Linger;
pub(crate) use owned::OwnedEngine;
use throttle::Throttle;
use tokio::net::TcpStream;
use transport::Detached;
pub(crate) use transport::{AnyTransport, Io, Transport, as_tcp};
use unread::Unread;
use wakers::{Task, Wakers};

use crate::close::CloseFrame;
use crate::limits::{Account, Membership};
use crate::mailbox::Mailbox;
use crate::protocol::{Protocol, Side};

pub(crate) struct Engine<T: ?Sized = dyn AnyTransport> {
    pub(crate) protocol: Protocol,
    pub(crate) mailbox: Arc<Mailbox>,
    /// The stream of messages has given its error or its end.
    pub(crate) has_reported_end: bool,
    pub(crate) has_application_closed: bool,
    /// Both halves from `split` are alive.
    pub(crate) is_split: bool,
    is_shut_down: bool,
    is_released: bool,
    unread: Unread,
    inbox: Option<Box<Inbox>>,
    throttle: Option<Box<Throttle>>,
    account: Option<Box<Account>>,
    /// Only for a transport that cannot move to a task of its own.
    linger: Option<Box<Linger>>,
    alarm: Alarm,
    wakers: Wakers,
    membership: Option<Membership>,
    /// The local and the peer's address, where the socket can no longer be asked.
    addresses: Option<Box<[Option<SocketAddr>; 2]>>,
    detach: fn(&mut dyn Any) -> Option<Detached>,
    pub(crate) transport: T,
}

impl Engine {
    /// The handle of one side is gone, so the other may have to take over.
    pub(crate) fn leave(&mut self, side: Side) {
        self.is_split = false;
        self.wakers.stop_waiting(side);
        self.wakers.wake(side.other());
    }

    /// Matches `Half::inspect`, which locks, so that the same macros serve a whole connection and its halves.
    pub(crate) fn inspect<T>(&self, look: impl FnOnce(&Self) -> T) -> T {
        look(self)
    }

    pub(crate) fn close_frame(&self) -> Option<&CloseFrame> {
        self.protocol.state().close_frame()
    }

    pub(crate) fn describe(&self, name: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (role, state) = (self.protocol.framing.role, self.protocol.state().name());
        f.debug_struct(name).field("role", &role).field("state", &format_args!("{state}")).finish_non_exhaustive()
    }

    pub(crate) fn local_addr(&self) -> Option<SocketAddr> {
        let from_socket = || self.transport.with_socket(TcpStream::local_addr)?.ok();
        self.addresses.as_ref().map_or_else(from_socket, |known| known[0])
    }

    pub(crate) fn peer_addr(&self) -> Option<SocketAddr> {
        let from_socket = || self.transport.with_socket(TcpStream::peer_addr)?.ok();
        match &self.addresses {
            Some(known) => known[1],
            None => self.membership.as_ref().and_then(Membership::peer_addr).or_else(from_socket),
        }
    }

    fn remember_addresses(&mut self) {
        let addresses = [self.local_addr(), self.peer_addr()];
        self.addresses = (addresses != [None; 2]).then(|| Box::new(addresses));
    }

    /// Runs one call of `side` on the general path, and notes whether that side now waits.
    #[inline(always)]
    fn drive<T>(&mut self, side: Side, waker: &Waker, call: impl FnOnce(&mut Self, Task<'_>) -> Poll<T>) -> Poll<T> {
        let task = Task { side, waker };
        let poll = call(self, task);
        if poll.is_pending() {
            // This side has just looked, so earlier changes need not wake it.
            self.protocol.poll_wake(side);
            // What came before the mailbox knew this task has not woken it.
            if self.wakers.wait(task, &self.mailbox) && (self.mailbox.has_news() || self.is_broadcast_ready()) {
                waker.wake_by_ref();
            }
        } else {
            self.wakers.stop_waiting(side);
        }
        self.finish_call(side);
        poll
    }

    /// Ends a call of `side` on the general path, by telling everyone whom it concerns.
    #[inline(always)]
    fn finish_call(&mut self, side: Side) {
        if !self.protocol.state().is_sending() {
            self.free_while_closing();
        }
        self.update_account();
        // A blocked write raises the flag itself, when the transport has room.
        let is_write_due = self.protocol.is_write_due() && self.protocol.blocked_since().is_none();
        if is_write_due || self.protocol.framing.work.is_due() || self.throttle.is_some() {
            self.mailbox.set_due();
        }
        self.notify(side.other());
    }

    #[inline(always)]
    fn update_account(&self) {
        if let Some(account) = &self.account {
            let inbox = self.inbox.as_ref().map_or(0, |inbox| inbox.bytes);
            account.hold(self.protocol.memory() + self.unread.memory() + inbox);
        }
    }

    /// Wakes `side` if it waits for something that has changed.
    #[inline(always)]
    fn notify(&mut self, side: Side) {
        if self.wakers.is_waiting(side) && (self.protocol.poll_wake(side) || self.is_broadcast_ready()) {
            self.wakers.wake(side);
        }
    }
}
