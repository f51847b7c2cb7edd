//! Ways to disturb a task: cancelling what it waits for, spending its budget, and dropping it.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use tokio::task::coop;

/// Gives `None` if the future had to wait more often than `patience`.
pub async fn within<F: Future>(mut patience: usize, future: F) -> Option<F::Output> {
    let mut future = pin!(future);
    poll_fn(|cx| match future.as_mut().poll(cx) {
        Poll::Pending if patience > 0 => {
            patience -= 1;
            Poll::Pending
        }
        Poll::Pending => Poll::Ready(None),
        Poll::Ready(output) => Poll::Ready(Some(output)),
    })
    .await
}

/// Uses up the task's cooperative budget as other work would, without yielding.
pub fn spend(units: usize) {
    for _ in (0..units).take_while(|_| coop::has_budget_remaining()) {
        let _ = coop::poll_proceed(&mut Context::from_waker(Waker::noop())).map(|unit| unit.made_progress());
    }
}

/// A flag that tasks wait for. Unlike Tokio's own, it touches no budget.
#[derive(Default)]
pub struct Flag {
    is_raised: Cell<bool>,
    wakers: RefCell<Vec<Waker>>,
}

impl Flag {
    pub fn raise(&self) {
        self.is_raised.set(true);
        self.wakers.take().into_iter().for_each(Waker::wake);
    }

    pub fn is_raised(&self) -> bool {
        self.is_raised.get()
    }

    pub fn poll(&self, cx: &Context<'_>) -> Poll<()> {
        if self.is_raised() {
            return Poll::Ready(());
        }
        let mut wakers = self.wakers.borrow_mut();
        if !wakers.iter().any(|waker| waker.will_wake(cx.waker())) {
            wakers.push(cx.waker().clone());
        }
        Poll::Pending
    }
}
