//! Drives the state machine over a transport.

mod read;
mod write;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::coop;

use super::mailbox::{Mailbox, Order};
use super::timer::Timer;
use super::{Membership, Transport};
use crate::close::{CloseCode, CloseFrame};
use crate::error::Error;
use crate::handshake::Opened;
use crate::protocol::{Failure, Phase, Protocol, Shared, Time};

pub(super) struct Engine<S> {
    transport: Transport<S>,
    pub(super) protocol: Protocol,
    pub(super) timer: Timer,
    /// Input that has been read and not parsed, because the application has not asked for it yet.
    unread: Box<[u8]>,
    unread_from: usize,
    mailbox: Option<Arc<Mailbox>>,
    membership: Option<Membership>,
    /// The waker that the timer and the mailbox hold. While it stays the same, waiting again costs nothing.
    registered: Option<Waker>,
    /// Runs on drop. It is a pointer so that the public types need no bounds on `S`.
    farewell: fn(&mut Self),
}

/// Whom to wake. A transport remembers one waker for each direction, and both halves of a split connection write,
/// so everything but reading is polled with a waker that wakes both.
#[derive(Clone, Copy)]
pub(super) struct Wakers<'a> {
    pub(super) own: &'a Waker,
    pub(super) shared: &'a Waker,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Engine<S> {
    pub(super) fn new(transport: Transport<S>, opened: Opened) -> Self {
        let shared = Shared {
            config: opened.config,
            role: opened.role,
            wire: opened.wire,
            #[cfg(feature = "deflate")]
            deflate: opened.deflate.map(|agreed| Box::new(crate::deflate::Context::new(agreed))),
            effort: Default::default(),
        };
        Self {
            transport,
            protocol: Protocol::new(shared),
            timer: Timer::new(),
            unread: opened.leftover.as_slice().into(),
            unread_from: 0,
            mailbox: None,
            membership: None,
            registered: None,
            farewell: Self::write_what_goes_at_once,
        }
    }

    pub(super) fn join(&mut self, membership: Option<Membership>) {
        (self.mailbox, self.membership) = (membership.as_ref().map(Membership::mailbox), membership);
    }

    pub(super) fn mailbox(&mut self) -> Arc<Mailbox> {
        self.registered = None;
        let mailbox = self.mailbox.get_or_insert_default();
        if !self.protocol.is_sending() {
            mailbox.close();
        }
        Arc::clone(mailbox)
    }

    pub(super) fn start_close(&mut self, code: CloseCode, reason: &str) -> Result<(), Error> {
        let frame = CloseFrame::checked(code, reason)?;
        self.protocol.abandon_message(&self.timer);
        self.obey_orders();
        self.close_after_mail(&frame);
        Ok(())
    }

    /// What was published before the Close still goes out before it.
    fn close_after_mail(&mut self, frame: &CloseFrame) {
        self.take_mail(usize::MAX);
        self.protocol.start_close(frame, &self.timer);
        self.mailbox.iter().for_each(|mailbox| mailbox.close());
    }

    /// Queues about this many bytes of broadcast messages.
    fn take_mail(&mut self, bytes: usize) {
        let protocol = &mut self.protocol;
        if let Some(mailbox) = self.mailbox.as_ref().filter(|_| protocol.is_sending() && !protocol.is_streaming()) {
            for (lane, message) in mailbox.take(bytes) {
                if protocol.relay(&message).is_err() {
                    mailbox.count_dropped(lane);
                }
            }
        }
    }

    #[inline]
    fn order(&self) -> Option<Order> {
        self.mailbox.as_ref()?.order().filter(|_| self.protocol.is_sending())
    }

    #[inline]
    fn obey_orders(&mut self) {
        if let Some(order) = self.order() {
            self.obey(order);
        }
    }

    #[cold]
    fn obey(&mut self, order: Order) {
        match order {
            Order::GoAway => self.close_after_mail(&CloseFrame::explaining(CloseCode::GOING_AWAY, "shutting down")),
            Order::Lagged => self.protocol.fail(Failure::Lagged, &self.timer),
        }
    }

    /// Pays for the work done so far from the task's budget, and yields when that is spent.
    #[inline]
    fn poll_pace(&mut self, waker: &Waker) -> Poll<()> {
        while self.protocol.shared.effort.is_owed() {
            ready!(coop::poll_proceed(&mut Context::from_waker(waker))).made_progress();
            self.protocol.shared.effort.pay_one();
        }
        Poll::Ready(())
    }

    /// Waits for an order or a deadline. `silence` is the one that holds only while there is nothing to read.
    #[inline]
    fn poll_interruption(&mut self, wakers: Wakers<'_>, silence: Time) -> Poll<()> {
        let deadline = self.protocol.hard_deadline().min(silence);
        let unchanged = self.registered.as_ref().is_some_and(|waker| waker.will_wake(wakers.shared));
        if unchanged && self.timer.covers(deadline) && self.order().is_none() {
            return Poll::Pending;
        }
        self.poll_interruption_afresh(wakers.shared, deadline, silence != Time::NEVER)
    }

    #[cold]
    fn poll_interruption_afresh(&mut self, waker: &Waker, deadline: Time, is_silent: bool) -> Poll<()> {
        self.registered = None;
        self.mailbox.iter().for_each(|mailbox| mailbox.register(waker));
        if let Some(order) = self.order() {
            self.obey(order);
            return Poll::Ready(());
        }
        // The timer is not ready for a task that has spent its budget, so neither is a transport taken for silent or
        // stuck when it only asked the task to yield.
        let Poll::Ready(now) = self.timer.poll(waker, deadline) else {
            self.registered = coop::has_budget_remaining().then(|| waker.clone());
            return Poll::Pending;
        };
        self.protocol.check_hard_deadline(now);
        if is_silent {
            self.protocol.check_silence(now);
        }
        self.release_if_ended();
        Poll::Ready(())
    }

    /// Frees the transport and everything else, however long the application keeps its handle.
    #[inline]
    fn release_if_ended(&mut self) {
        if self.protocol.phase() == Phase::Ended && !matches!(self.transport, Transport::Released) {
            if self.protocol.owes_shutdown() {
                // A courtesy, such as TLS's close_notify, that is not worth waiting for.
                let _ = Pin::new(&mut self.transport).poll_shutdown(&mut Context::from_waker(Waker::noop()));
            }
            (self.transport, self.membership, self.registered) = (Transport::Released, None, None);
            self.keep_unread(&[]);
            self.timer.stop();
            self.mailbox.iter().for_each(|mailbox| mailbox.close());
        }
    }

    fn write_what_goes_at_once(&mut self) {
        self.obey_orders();
        if self.protocol.phase() == Phase::PeerClosed {
            // The application did not finish its direction, and the peer must not take it for finished.
            self.protocol.start_close(&CloseFrame::bare(CloseCode::GOING_AWAY), &self.timer);
        }
        let _ = self.poll_write_out(Waker::noop());
    }
}

impl<S> Drop for Engine<S> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            (self.farewell)(self);
        }
        self.mailbox.iter().for_each(|mailbox| mailbox.close());
    }
}
