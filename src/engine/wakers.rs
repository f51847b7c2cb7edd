//! The reader's and the writer's waker.

use std::sync::Arc;
use std::task::Waker;

use crate::mailbox::Mailbox;
use crate::protocol::Side;

/// The task that is polling, and the side that it polls.
#[derive(Clone, Copy)]
pub(super) struct Task<'a> {
    pub(super) side: Side,
    pub(super) waker: &'a Waker,
}

pub(super) struct Wakers {
    /// The mailbox as a waker, for what both sides use: the alarm, and the writing side of the transport.
    pub(super) both: Waker,
    /// Copies of the wakers that the mailbox holds. While they stay the same, waiting again costs nothing.
    last: [Waker; 2],
    last_call: [Call; 2],
}

/// How a side's last call ended.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Call {
    Served,
    Waiting,
    /// The side has been woken since it waited, or has made no call yet.
    Woken,
}

impl Wakers {
    pub(super) fn new(mailbox: &Arc<Mailbox>) -> Self {
        let last = [Waker::noop().clone(), Waker::noop().clone()];
        Self { both: Arc::clone(mailbox).into(), last, last_call: [Call::Woken; 2] }
    }

    /// Returns whether the task is new to the mailbox.
    #[inline(always)]
    pub(super) fn wait(&mut self, task: Task<'_>, mailbox: &Mailbox) -> bool {
        self.last_call[task.side as usize] = Call::Waiting;
        let last = &mut self.last[task.side as usize];
        let is_new = !last.will_wake(task.waker);
        if is_new {
            mailbox.register(task.side, task.waker);
            last.clone_from(task.waker);
        }
        is_new
    }

    pub(super) fn stop_waiting(&mut self, side: Side) {
        self.last_call[side as usize] = Call::Served;
    }

    /// Wakes `side` if it is waiting.
    pub(super) fn wake(&mut self, side: Side) {
        if self.is_waiting(side) {
            self.last_call[side as usize] = Call::Woken;
            self.last[side as usize].wake_by_ref();
        }
    }

    pub(super) fn is_waiting(&self, side: Side) -> bool {
        self.last_call[side as usize] == Call::Waiting
    }

    pub(super) fn was_served(&self, side: Side) -> bool {
        self.last_call[side as usize] == Call::Served
    }

    /// Whether the other side waits in a task other than this one.
    pub(super) fn other_task_waits(&self, task: Task<'_>) -> bool {
        let other = task.side.other();
        self.is_waiting(other) && !self.last[other as usize].will_wake(task.waker)
    }
}
