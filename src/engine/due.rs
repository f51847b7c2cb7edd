//! What a call does before its own work: it obeys orders, pays for its time, writes what cannot wait, and keeps the timers.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll, Waker, ready};

use tokio::task::coop;

use super::{Engine, Task, Unread};
use crate::error::Error;
use crate::mailbox::Order;
use crate::protocol::{Clock, Reading, Side, Work};

impl Engine {
    /// Does all that is due. Pending means that the task has to yield first. The timers are judged by `reading`.
    pub(super) fn poll_due(&mut self, task: Task<'_>, reading: Reading) -> Poll<()> {
        let is_due = self.mailbox.is_due() || self.protocol.framing.work.is_due() || self.protocol.is_write_due();
        if is_due { self.poll_all_due(task, reading) } else { Poll::Ready(()) }
    }

    #[inline(never)]
    fn poll_all_due(&mut self, task: Task<'_>, reading: Reading) -> Poll<()> {
        // A task that never waits may starve the runtime's timers, so it also looks at the clock whenever it pays.
        let may_have_expired = self.mailbox.take_wake_up() || self.protocol.framing.work.is_due();
        self.obey_orders();
        if self.poll_budget(task.waker).is_pending() {
            if task.side == Side::Reader {
                self.transmit();
            }
            return Poll::Pending;
        }
        self.write_if_due();
        // With no input at hand, the timers are kept after the next read, when it is known how that went.
        if may_have_expired && !self.unread.is_empty() {
            self.check_timers(reading);
        }
        Poll::Ready(())
    }

    /// Sends the next call down the general path if a fast path has left enough work to be worth paying for.
    #[inline]
    pub(super) fn set_due_if_work_is_due(&self) {
        if self.protocol.framing.work.is_due() {
            self.mailbox.set_due();
        }
    }

    /// Counts a read or a write as work if the task's budget is spent, since Tokio then has nothing to charge it to.
    pub(super) fn count_unbudgeted_io(&mut self) {
        if !coop::has_budget_remaining() {
            self.protocol.framing.work.transferred();
        }
    }

    /// Pays for the work done so far from the task's budget. A task yields only if it had none left to pay with, so one
    /// that has just been scheduled always gets as far as a write and a read.
    pub(crate) fn poll_budget(&mut self, waker: &Waker) -> Poll<()> {
        let work = &mut self.protocol.framing.work;
        if work.is_due() { poll_pay(work, waker) } else { Poll::Ready(()) }
    }

    /// Keeps the timers for a task that is about to wait. Returns whether it must look again instead.
    pub(super) fn arm_timers(&mut self, reading: Reading) -> bool {
        !self.alarm.covers(self.protocol.poll_timeout(reading)) && self.rearm(reading)
    }

    /// Keeps the timers for a task that is not going to wait.
    pub(super) fn check_timers(&mut self, reading: Reading) {
        if self.alarm.now() >= self.protocol.poll_timeout(reading) {
            self.handle_timeout(reading);
        }
        // The alarm is armed again after it has rung, since that is how the fast path learns of the next timer.
        // The first call may find that it has rung, and the second then arms it. If it rings again, more is due.
        if self.arm_timers(reading) && self.arm_timers(reading) {
            self.mailbox.set_due();
        }
        self.write_if_due();
    }

    pub(super) fn obey_orders(&mut self) {
        if let Some(order) = self.mailbox.take_order() {
            self.obey(order);
        }
    }

    #[cold]
    fn obey(&mut self, order: Order) {
        match order {
            Order::GoAway(code) => {
                self.queue_earlier_broadcasts(true);
                self.protocol.go_away(code, &self.alarm);
            }
            Order::Lagged if self.protocol.state().is_sending() => self.protocol.fail(Error::Lagged, &self.alarm),
            Order::Lagged => {}
            Order::Evicted => {
                self.protocol.evict(&self.alarm);
                (self.unread, self.inbox) = (Unread::default(), None);
            }
        }
    }

    /// Returns whether the alarm had rung.
    #[cold]
    fn rearm(&mut self, reading: Reading) -> bool {
        let deadline = self.protocol.poll_timeout(reading);
        let has_rung = poll_ignoring_budget(|| self.alarm.poll(&self.wakers.both, deadline)).is_ready();
        if has_rung {
            self.handle_timeout(reading);
        }
        has_rung
    }

    fn handle_timeout(&mut self, reading: Reading) {
        if self.protocol.handle_timeout(self.alarm.now(), reading, self.transport.unsent()) {
            self.report_progress();
        }
    }
}

/// Polls a transport or a timer so that `Pending` means that it is not ready. Tokio's also say so when the task has spent
/// its budget, which must not be taken for a stall or for silence. When to yield is [`Engine::poll_budget`]'s to say.
#[inline(always)]
pub(super) fn poll_ignoring_budget<T>(mut poll: impl FnMut() -> Poll<T>) -> Poll<T> {
    match poll() {
        Poll::Pending if !coop::has_budget_remaining() => without_budget(poll),
        outcome => outcome,
    }
}

/// Runs `work` outside the task's budget.
#[cold]
pub(super) fn without_budget<T>(mut work: impl FnMut() -> T) -> T {
    let unconstrained = pin!(coop::unconstrained(poll_fn(|_| Poll::Ready(work()))));
    let Poll::Ready(result) = unconstrained.poll(&mut Context::from_waker(Waker::noop())) else {
        unreachable!("the future is always ready")
    };
    result
}

#[inline(never)]
fn poll_pay(work: &mut Work, waker: &Waker) -> Poll<()> {
    let cx = &mut Context::from_waker(waker);
    drop(ready!(coop::poll_proceed(cx)));
    work.pay(|| coop::has_budget_remaining() && coop::poll_proceed(cx).map(|unit| unit.made_progress()).is_ready());
    Poll::Ready(())
}
