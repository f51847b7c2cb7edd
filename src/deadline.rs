//! The opening's deadline, at no cost until something has to wait.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use tokio::task::coop::unconstrained;
use tokio::time::{Instant, sleep};

use crate::error::{Error, Timeout};

/// The most by which a deadline is put off.
const MAX_DELAY: Duration = Duration::from_secs(5);

/// Finishes when `limit` has passed, or later by the rule of [`time_left`].
pub(crate) async fn expiry(limit: Duration) {
    let start = Instant::now();
    // A peer that keeps the task's budget spent must not hold the timer off.
    unconstrained(sleep(limit)).await;
    unconstrained(sleep(time_left(start, limit))).await;
}

/// Time in which we did not run is not the peer's fault, and its answer may be waiting unseen. So an expiry that is
/// noticed late is put off by that long.
fn time_left(start: Instant, limit: Duration) -> Duration {
    let elapsed = start.elapsed();
    limit.checked_sub(elapsed).unwrap_or_else(|| (elapsed - limit).min(MAX_DELAY))
}

/// The time that is left for the steps of one opening. Only their waiting spends it, so what the application does
/// between two of them does not.
pub(crate) struct Deadline {
    left: Duration,
}

impl Deadline {
    pub(crate) fn new(left: Duration) -> Self {
        Self { left }
    }

    /// For an opening that has been waiting since `start`.
    pub(crate) fn since(start: Instant, limit: Duration) -> Self {
        Self::new(time_left(start, limit))
    }

    pub(crate) async fn limit<T, E>(&mut self, step: impl Future<Output = Result<T, E>>) -> Result<T, Error>
    where
        Error: From<E>,
    {
        let mut waiting_since = None;
        let waiting = async {
            waiting_since = Some(Instant::now());
            expiry(self.left).await;
        };
        let outcome = until(step, waiting).await;
        self.left = waiting_since.map_or(self.left, |since| time_left(since, self.left));
        Ok(outcome.ok_or(Error::Timeout(Timeout::Opening))??)
    }
}

/// Runs `work` unless `stop` finishes first. `stop` is polled only when `work` has to wait.
pub(crate) async fn until<T>(work: impl Future<Output = T>, stop: impl Future) -> Option<T> {
    let (mut work, mut stop) = (pin!(work), pin!(stop));
    poll_fn(|cx| match work.as_mut().poll(cx) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending => stop.as_mut().poll(cx).map(|_| None),
    })
    .await
}
