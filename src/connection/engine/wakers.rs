//! The reader's and the writer's waker.
//!
//! The transport's writing side, the timer and the mailbox each remember one waker, and both sides use them. So a side
//! polls them with a waker that also wakes the other side, if that is waiting in another task.

use std::borrow::Cow;
use std::sync::Arc;
use std::task::{Wake, Waker};

use crate::protocol::Side;

/// The task that is polling, and the side that it polls.
#[derive(Clone, Copy)]
pub(super) struct Task<'a> {
    pub(super) side: Side,
    pub(super) waker: &'a Waker,
}

pub(super) struct Wakers {
    /// Kept between waits, since a task's waker seldom changes and cloning it is not free.
    last: [Waker; 2],
    is_waiting: [bool; 2],
    both: Option<Arc<Both>>,
}

struct Both([Waker; 2]);

impl Wakers {
    pub(super) fn new() -> Self {
        Self { last: [Waker::noop().clone(), Waker::noop().clone()], is_waiting: [false; 2], both: None }
    }

    #[inline]
    pub(super) fn wait(&mut self, task: Task<'_>) {
        self.last[task.side as usize].clone_from(task.waker);
        self.is_waiting[task.side as usize] = true;
    }

    #[inline]
    pub(super) fn stop_waiting(&mut self, side: Side) {
        self.is_waiting[side as usize] = false;
    }

    /// Wakes `side` if it is waiting.
    pub(super) fn wake(&mut self, side: Side) {
        if std::mem::take(&mut self.is_waiting[side as usize]) {
            self.last[side as usize].wake_by_ref();
        }
    }

    #[inline]
    pub(super) fn is_waiting(&self, side: Side) -> bool {
        self.is_waiting[side as usize]
    }

    /// Whether the other side waits in a task other than this one.
    #[inline]
    pub(super) fn other_task_waits(&self, task: Task<'_>) -> bool {
        let other = task.side.other();
        self.is_waiting(other) && !self.last[other as usize].will_wake(task.waker)
    }

    /// The waker for what the two sides share.
    #[inline]
    pub(super) fn shared<'a>(&mut self, task: Task<'a>) -> Cow<'a, Waker> {
        if self.other_task_waits(task) { Cow::Owned(self.for_both(task)) } else { Cow::Borrowed(task.waker) }
    }

    fn for_both(&mut self, task: Task<'_>) -> Waker {
        self.last[task.side as usize].clone_from(task.waker);
        self.both.take_if(|both| !both.0.iter().zip(&self.last).all(|(old, new)| old.will_wake(new)));
        Arc::clone(self.both.get_or_insert_with(|| Arc::new(Both(self.last.clone())))).into()
    }
}

impl Wake for Both {
    fn wake(self: Arc<Self>) {
        self.0.iter().for_each(Waker::wake_by_ref);
    }
}

impl<'a> Task<'a> {
    #[inline(always)]
    pub(super) fn reader(waker: &'a Waker) -> Self {
        Self { side: Side::Reader, waker }
    }

    #[inline(always)]
    pub(super) fn writer(waker: &'a Waker) -> Self {
        Self { side: Side::Writer, waker }
    }
}
