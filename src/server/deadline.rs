//! The opening's deadline, at no cost until something has to wait.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::error::{Error, Timeout};

/// One absolute deadline over several steps. It counts from the first time that one of them waits.
pub(crate) struct Deadline {
    timeout: Duration,
    start: Option<Instant>,
}

impl Deadline {
    pub(crate) fn new(timeout: Duration) -> Self {
        Self { timeout, start: None }
    }

    pub(super) fn since(start: Instant, timeout: Duration) -> Self {
        Self { timeout, start: Some(start) }
    }

    pub(crate) async fn limit<T, E>(&mut self, step: impl Future<Output = Result<T, E>>) -> Result<T, Error>
    where
        Error: From<E>,
    {
        let expiry = async {
            let spent = self.start.get_or_insert_with(Instant::now).elapsed();
            sleep(self.timeout.saturating_sub(spent)).await;
        };
        Ok(until(step, expiry).await.ok_or(Error::Timeout(Timeout::Opening))??)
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
