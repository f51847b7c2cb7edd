//! What reaches a connection other than through its transport: deadlines, orders, and the end of its task's budget.

use std::task::{Context, Poll, Waker};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::coop;

use super::{Engine, Task, Unread};
use crate::close::{CloseCode, CloseFrame};
use crate::connection::mailbox::Order;
use crate::connection::send_queue;
use crate::protocol::{Activity, Clock, Failure, Mode, Time, Work};

impl<S: AsyncRead + AsyncWrite + Unpin> Engine<S> {
    /// Pays for the work done so far from the task's budget, and yields when that is spent.
    #[inline(always)]
    pub(super) fn poll_budget(&mut self, waker: &Waker) -> Poll<()> {
        let work = &mut self.protocol.shared.work;
        if !work.is_due() || pay(work, waker) { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Waits for an order or a deadline, and acts on it.
    #[inline]
    pub(super) fn poll_interrupt(&mut self, task: Task<'_>, activity: Activity) -> Poll<()> {
        let (waker, deadline) = (self.wakers.shared(task), self.protocol.poll_timeout(activity));
        let is_registered = self.registered.as_ref().is_some_and(|registered| registered.will_wake(&waker));
        if is_registered && self.timer.covers(deadline) && self.order().is_none() {
            return Poll::Pending;
        }
        self.register(&waker, deadline, activity)
    }

    /// Acts on orders and deadlines for a task that is not going to wait, and so may starve the runtime's timer.
    pub(super) fn check_interrupts(&mut self, task: Task<'_>, activity: Activity) {
        // Without budget a write cannot be tried, so it must not be judged.
        if coop::has_budget_remaining() && self.timer.now() >= self.protocol.poll_timeout(activity) {
            self.handle_timeout(activity);
        }
        // A timer that has fired is armed again, since that is how the short cut learns of the next deadline.
        if self.poll_interrupt(task, activity).is_ready() {
            let _ = self.poll_interrupt(task, activity);
        }
    }

    #[inline]
    pub(super) fn order(&self) -> Option<Order> {
        self.mailbox.as_ref()?.order().filter(|order| match order {
            Order::GoAway(_) => self.protocol.state().is_sending() && self.protocol.mode() != Mode::Queued,
            Order::Lagged => self.protocol.state().is_sending(),
            Order::Evicted => true,
        })
    }

    /// The Close that a server has ordered, for a driver that first has a queue of its own to send.
    pub(in crate::connection) fn go_away_frame(&self) -> Option<CloseFrame> {
        let Order::GoAway(code) = self.mailbox.as_ref()?.order()? else { return None };
        Some(go_away_frame(code))
    }

    #[inline]
    pub(super) fn obey_orders(&mut self) {
        if let Some(order) = self.order() {
            self.obey(order);
        }
    }

    #[cold]
    fn obey(&mut self, order: Order) {
        match order {
            Order::GoAway(code) => self.close_after_broadcasts(&go_away_frame(code)),
            Order::Lagged => self.protocol.fail(Failure::Lagged, &self.timer),
            Order::Evicted => {
                self.mailbox.iter().for_each(|mailbox| mailbox.close_for_good());
                self.protocol.evict(&self.timer);
                (self.unread, self.read_ahead) = (Unread::default(), None);
                self.release_if_closed();
            }
        }
    }

    #[cold]
    fn register(&mut self, waker: &Waker, deadline: Time, activity: Activity) -> Poll<()> {
        self.registered = None;
        self.mailbox.iter().for_each(|mailbox| mailbox.register(waker));
        if let Some(order) = self.order() {
            self.obey(order);
            return Poll::Ready(());
        }
        // The timer is not ready for a task that has spent its budget, so a transport that only asked the task to
        // yield is not taken for silent or stuck.
        if self.timer.poll(waker, deadline).is_pending() {
            self.registered = coop::has_budget_remaining().then(|| waker.clone());
            return Poll::Pending;
        }
        self.handle_timeout(activity);
        Poll::Ready(())
    }

    fn handle_timeout(&mut self, activity: Activity) {
        let has_moved = self.protocol.handle_timeout(self.timer.now(), activity, self.unsent());
        if let Some((mailbox, now)) = self.mailbox.as_ref().filter(|_| has_moved).zip(self.timer.instant()) {
            mailbox.touch(now);
        }
        self.release_if_closed();
    }

    pub(super) fn unsent(&self) -> usize {
        self.with_socket(send_queue::unsent).unwrap_or(0)
    }
}

#[inline(never)]
fn pay(work: &mut Work, waker: &Waker) -> bool {
    work.settle(|| coop::poll_proceed(&mut Context::from_waker(waker)).map(|unit| unit.made_progress()).is_ready())
}

fn go_away_frame(code: CloseCode) -> CloseFrame {
    CloseFrame::explaining(code, "shutting down")
}
