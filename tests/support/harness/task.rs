//! Polling by hand, and measuring in virtual time.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use tokio::task::coop::{self, unconstrained};
use tokio::task::yield_now;
use tokio::time::{Instant, sleep, timeout};

use super::clock;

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

pub async fn poll_once<F: Future>(mut future: Pin<&mut F>) -> Poll<F::Output> {
    yield_now().await;
    poll_fn(|cx| Poll::Ready(future.as_mut().poll(cx))).await
}

/// Runs `future` until nothing more can happen without time passing, then drops it.
pub async fn stays_pending(future: impl Future) {
    assert!(timeout(clock::settling_time(), future).await.is_err(), "it finished");
}

pub fn spend_the_rest(cx: &mut Context<'_>) -> usize {
    std::iter::repeat_with(|| coop::poll_proceed(cx).map(|unit| unit.made_progress()))
        .take_while(Poll::is_ready)
        .count()
}

/// How many units of budget `work` takes. Up to 32 may still be owed at the end.
pub async fn units(work: impl Future) -> usize {
    yield_now().await;
    let whole = poll_fn(|cx| Poll::Ready(spend_the_rest(cx))).await;
    yield_now().await;
    let (mut work, mut spent) = (pin!(work), 0);
    poll_fn(|cx| {
        let poll = work.as_mut().poll(cx);
        spent += whole - spend_the_rest(cx);
        poll
    })
    .await;
    yield_now().await;
    spent
}
