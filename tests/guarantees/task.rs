//! Polling by hand, and measuring in virtual time.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use tokio::task::coop::unconstrained;
use tokio::time::{Instant, sleep, timeout};

/// Stands for a task with no budget to run out of, and shows whether it has been woken.
#[derive(Default)]
pub struct Task(Arc<Flag>);

#[derive(Default)]
struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Task {
    pub fn poll<F: Future>(&self, future: F) -> Poll<F::Output> {
        self.0.0.store(false, Ordering::Relaxed);
        pin!(unconstrained(future)).poll(&mut Context::from_waker(&Waker::from(Arc::clone(&self.0))))
    }

    /// Polls until `future` is ready, or waits for something other than its next turn.
    pub fn run<F: Future>(&self, future: F) -> Poll<F::Output> {
        let mut future = pin!(future);
        for _ in 0..1000 {
            let poll = self.poll(future.as_mut());
            if poll.is_ready() || !self.is_woken() {
                return poll;
            }
        }
        panic!("the future keeps waking itself");
    }

    #[track_caller]
    pub fn waits(&self, future: impl Future) {
        assert!(self.run(future).is_pending(), "the future did not wait");
    }

    pub fn is_woken(&self) -> bool {
        self.0.0.load(Ordering::Relaxed)
    }
}

#[track_caller]
pub fn at_once<F: Future>(future: F) -> F::Output {
    let Poll::Ready(output) = Task::default().run(future) else { panic!("the future waited") };
    output
}

#[track_caller]
pub fn waits(future: impl Future) {
    Task::default().waits(future);
}

pub fn is_ready(future: impl Future) -> bool {
    Task::default().run(future).is_ready()
}

/// The output of `future`, and the milliseconds that it took.
pub async fn timed<F: Future>(future: F) -> (F::Output, u128) {
    let start = Instant::now();
    (timeout(Duration::from_secs(1000), future).await.expect("the future hangs"), start.elapsed().as_millis())
}

/// Lets the other tasks run, and the clock move on.
pub async fn pass(millis: u64) {
    sleep(Duration::from_millis(millis)).await;
}

/// Runs `future`, which must not end, for so long.
pub async fn run_for(millis: u64, future: impl Future) {
    assert!(timeout(Duration::from_millis(millis), future).await.is_err(), "the future ended");
}
