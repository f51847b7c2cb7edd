//! Drives the state machine over a transport. Every form of a connection is a view of one [`Engine`].
//!
//! A call first asks the mailbox whether anything is due. If not, a small plain message takes a fast path. Everything
//! else takes the general path, which starts with [`Engine::poll_due`] and runs inside [`Engine::drive`].
//!
//! Each call belongs to the reading or the writing side, and the two may be in different tasks even on a whole
//! connection.

mod alarm;
mod broadcasts;
mod close;
mod due;
mod inbox;
mod linger;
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

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Poll;

use alarm::Alarm;
use inbox::Inbox;
use linger::Linger;
use throttle::Throttle;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
pub(crate) use transport::{Io, Transport, as_tcp};
use unread::Unread;
use wakers::{Task, Wakers};

use crate::close::CloseFrame;
use crate::config::Role;
use crate::handshake::Opened;
use crate::limits::{Account, Membership, RateLimiter};
use crate::mailbox::Mailbox;
use crate::protocol::{Framing, Protocol, Side};

type VisitSocket<S> = fn(&Transport<S>, &mut dyn FnMut(&TcpStream));
type Detach<S> = fn(&mut Transport<S>) -> Option<Box<dyn Io>>;

pub(crate) struct Engine<S> {
    pub(crate) protocol: Protocol,
    transport: Transport<S>,
    is_shut_down: bool,
    unread: Unread,
    inbox: Option<Box<Inbox>>,
    throttle: Option<Box<Throttle>>,
    account: Option<Box<Account>>,
    /// Only for a transport that cannot move to a task of its own.
    linger: Option<Box<Linger>>,
    /// The stream of messages has given its error or its end.
    has_reported_end: bool,
    pub(crate) was_told_to_close: bool,
    alarm: Alarm,
    wakers: Wakers,
    mailbox: Arc<Mailbox>,
    membership: Option<Membership>,
    /// The local and the peer's address, where the socket can no longer be asked.
    addresses: Option<Box<[Option<SocketAddr>; 2]>>,
    // These are pointers so that the public types need no bounds on `S`.
    visit_socket: VisitSocket<S>,
    detach: Detach<S>,
    on_drop: fn(&mut Self),
}

impl<S: AsyncRead + AsyncWrite + Unpin> Engine<S> {
    /// A `membership` puts the connection under a server's orders and limits.
    pub(crate) fn new(transport: Transport<S>, opened: Opened, membership: Option<Membership>) -> Self
    where
        S: 'static,
    {
        let mailbox = membership.as_ref().map_or_else(Arc::default, Membership::mailbox);
        let rules = membership.as_ref().map(Membership::rules);
        // Bytes that came with the handshake must not take the fast path before a timer has been armed.
        mailbox.set_due();
        let mut engine = Self {
            unread: Unread::from(&opened.leftover[..]),
            protocol: Protocol::new(Framing::new(opened)),
            transport,
            is_shut_down: false,
            inbox: None,
            throttle: rules.and_then(|rules| RateLimiter::new(rules.rate)).map(Throttle::with_rate),
            account: rules.and_then(|rules| Some(rules.budget.as_ref()?.open_account(Arc::clone(&mailbox)))),
            linger: None,
            has_reported_end: false,
            was_told_to_close: false,
            alarm: Alarm::new(),
            wakers: Wakers::new(&mailbox),
            mailbox,
            membership,
            addresses: None,
            visit_socket: |transport, visit| _ = transport.with_socket(visit),
            detach: Transport::detach_if_known,
            on_drop: Self::abandon,
        };
        // A socket forgets its peer once it is reset. A server has the address from accepting it.
        if engine.protocol.framing.role == Role::Client {
            engine.remember_addresses();
        }
        engine
    }

    /// Lets the transport linger in a task of its own, whatever its type.
    pub(crate) fn allow_detaching(&mut self)
    where
        S: Send + 'static,
    {
        self.detach = |transport| Some(transport.detach());
    }

    /// Runs one call of `task`'s side on the general path, and notes whether that side now waits.
    #[inline(always)]
    fn drive<T>(&mut self, task: Task<'_>, call: impl FnOnce(&mut Self) -> Poll<T>) -> Poll<T> {
        let poll = call(self);
        if poll.is_pending() {
            // This side has just looked, so earlier changes need not wake it.
            self.protocol.poll_wake(task.side);
            // What came before the mailbox knew this task has not woken it.
            if self.wakers.wait(task, &self.mailbox) && (self.mailbox.has_news() || self.is_broadcast_ready()) {
                task.waker.wake_by_ref();
            }
        } else {
            self.wakers.stop_waiting(task.side);
        }
        self.finish_call(task.side);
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
        let is_write_due = self.protocol.is_write_due() && !self.protocol.is_blocked();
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

impl<S> Engine<S> {
    /// The handle of one side is gone, so the other may have to take over.
    pub(crate) fn leave(&mut self, side: Side) {
        self.wakers.stop_waiting(side);
        self.wakers.wake(side.other());
    }

    pub(crate) fn inspect<T>(&self, look: impl FnOnce(&Self) -> T) -> T {
        look(self)
    }

    pub(crate) fn mailbox(&self) -> Arc<Mailbox> {
        Arc::clone(&self.mailbox)
    }

    pub(crate) fn transport(&self) -> &Transport<S> {
        &self.transport
    }

    pub(crate) fn close_frame(&self) -> Option<&CloseFrame> {
        self.protocol.close_frame()
    }

    pub(crate) fn has_reported_end(&self) -> bool {
        self.has_reported_end
    }

    pub(crate) fn describe(&self, name: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (role, state) = (self.protocol.framing.role, self.protocol.state().name());
        f.debug_struct(name).field("role", &role).field("state", &format_args!("{state}")).finish_non_exhaustive()
    }

    pub(crate) fn local_addr(&self) -> Option<SocketAddr> {
        self.addresses.as_ref().map_or_else(|| self.with_socket(TcpStream::local_addr)?.ok(), |known| known[0])
    }

    pub(crate) fn peer_addr(&self) -> Option<SocketAddr> {
        let from_socket = || self.with_socket(TcpStream::peer_addr)?.ok();
        match &self.addresses {
            Some(known) => known[1],
            None => self.membership.as_ref().and_then(Membership::peer_addr).or_else(from_socket),
        }
    }

    pub(crate) fn with_socket<T>(&self, look: impl Fn(&TcpStream) -> T) -> Option<T> {
        let mut seen = None;
        (self.visit_socket)(&self.transport, &mut |socket| seen = Some(look(socket)));
        seen
    }

    /// What the socket holds that the peer has had no room for.
    fn unsent(&self) -> usize {
        self.with_socket(send_queue::unsent).unwrap_or(0)
    }

    fn remember_addresses(&mut self) {
        let addresses = [self.local_addr(), self.peer_addr()];
        self.addresses = (addresses != [None; 2]).then(|| Box::new(addresses));
    }
}

impl<S> Drop for Engine<S> {
    fn drop(&mut self) {
        (self.on_drop)(self);
    }
}

/// Tells the compiler that the general path is the rare one. It would otherwise guess that of the fast path, which lies
/// behind many conditions, and inline less there.
#[cold]
#[inline]
fn leave_fast_path() {}
