//! The opening's deadline, at no cost until something has to wait.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::error::{Error, Timeout};

/// The time that is left for the steps of one opening. Only their waiting spends it, so what the application does
/// between two of them does not.
pub(crate) struct Deadline {
    left: Duration,
}

impl Deadline {
    pub(crate) fn new(left: Duration) -> Self {
        Self { left }
    }

    pub(crate) async fn limit<T, E>(&mut self, step: impl Future<Output = Result<T, E>>) -> Result<T, Error>
    where
        Error: From<E>,
    {
        let mut waiting_since = None;
        let expiry = async {
            waiting_since = Some(Instant::now());
            sleep(self.left).await;
        };
        let outcome = until(step, expiry).await;
        self.left = waiting_since.map_or(self.left, |since| self.left.saturating_sub(since.elapsed()));
        Ok(outcome.ok_or(Error::Timeout(Timeout::Opening))??)
    }
}

/// Runs `work` unless `stop` finishes first. `stop` is polled only when `work` has to wait.
pub(super) async fn until<T>(work: impl Future<Output = T>, stop: impl Future) -> Option<T> {
    let (mut work, mut stop) = (pin!(work), pin!(stop));
    poll_fn(|cx| match work.as_mut().poll(cx) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending => stop.as_mut().poll(cx).map(|_| None),
    })
    .await
}
