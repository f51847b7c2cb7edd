//! Letting go of the transport and everything else when a connection ends, however long the application keeps its handle.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use tokio::io::ReadBuf;
use tokio::runtime::Handle;

use super::due::without_budget;
use super::{Alarm, Engine, Linger, Unread};
use crate::close::{CloseCode, CloseFrame};
use crate::limits::Membership;
use crate::protocol::Lingering;

impl Engine {
    /// For a connection that is about to be abandoned, and must read no clock.
    pub(crate) fn stop_alarm(&mut self) {
        self.alarm = Alarm::Stopped;
    }

    /// Ends a connection that nobody will drive any further, perhaps after its runtime is gone.
    pub(crate) fn abandon(&mut self) {
        self.stop_alarm();
        // It may be the transport that has panicked.
        if !std::thread::panicking() {
            self.obey_orders();
            if self.protocol.state().is_sending() && !self.protocol.state().is_reading() {
                // The application did not finish its direction, and the peer must not take it for finished.
                self.protocol.close(&CloseFrame::bare(CloseCode::GOING_AWAY), &self.alarm);
            }
            self.write_what_fits();
        }
        self.release();
        self.protocol.abandon();
        self.mailbox.forget_tasks();
    }

    /// Frees what a connection that sends no more has no use for.
    #[cold]
    pub(super) fn free_while_closing(&mut self) {
        if self.protocol.state().is_closed() { self.release() } else { self.mailbox.close() }
    }

    /// Waits for a transport that has to linger in place.
    #[cold]
    pub(super) fn poll_released(&mut self, waker: &Waker) -> Poll<()> {
        if self.protocol.state().is_closed() {
            self.release();
        }
        if let Some(linger) = &mut self.linger {
            ready!(linger.poll(&mut self.transport, &mut Context::from_waker(waker)));
            self.linger = None;
            self.transport.release();
        }
        Poll::Ready(())
    }

    fn release(&mut self) {
        if std::mem::replace(&mut self.is_released, true) {
            return;
        }
        // The getters must still work on a closed connection. One that is being dropped has no use for them.
        if self.protocol.state().is_closed() {
            self.remember_addresses();
        }
        (self.unread, self.alarm, self.throttle, self.account) = (Unread::default(), Alarm::Stopped, None, None);
        self.mailbox.close();
        let membership = self.membership.take().inspect(|membership| match self.protocol.state().failure() {
            Some(failure) => membership.ended(Err(Some(failure))),
            None => membership.ended(self.close_frame().map(CloseFrame::code).ok_or(None)),
        });
        match self.protocol.lingering(self.transport.unsent()) {
            Some(lingering) => self.linger(lingering, membership),
            None => self.hang_up(),
        }
        if self.linger.is_none() {
            self.transport.release();
        }
    }

    /// Leaves the transport to a task of its own, if it cannot be ended at once.
    fn linger(&mut self, lingering: Lingering, membership: Option<Membership>) {
        let mut linger = Linger::new(lingering, self.is_shut_down, membership);
        if poll_once(|cx| linger.poll_transport(&mut self.transport, cx).is_ready()) {
            return;
        }
        match Handle::try_current().ok().and_then(|runtime| Some((runtime, (self.detach)(&mut self.transport)?))) {
            Some((runtime, mut transport)) => drop(runtime.spawn(poll_fn(move |cx| linger.poll(&mut *transport, cx)))),
            None => self.linger.insert(Box::new(linger)).lingering.shorten(),
        }
    }

    fn hang_up(&mut self) {
        poll_once(|cx| {
            if self.protocol.state().is_closed() && !self.is_shut_down {
                // A courtesy, such as TLS's close_notify, that is not worth waiting for.
                let _ = Pin::new(&mut self.transport).poll_shutdown(cx);
            } else if self.transport.with_socket(|_| ()).is_some() {
                // Closing a socket with unread input, such as a ping, would reset it.
                let _ = Pin::new(&mut self.transport).poll_read(cx, &mut ReadBuf::new(&mut [0; 4096]));
            }
        });
    }
}

/// Runs `poll` with nobody to wake, except in a panic, which may be the transport's.
fn poll_once<T: Default>(mut poll: impl FnMut(&mut Context<'_>) -> T) -> T {
    if std::thread::panicking() {
        T::default()
    } else {
        without_budget(|| poll(&mut Context::from_waker(Waker::noop())))
    }
}
