//! The outcome of one published message.

#[cfg(feature = "redis")]
use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::task::{Context, Poll};

#[cfg(feature = "redis")]
use tokio::sync::oneshot;

use crate::error::Error;
#[cfg(feature = "redis")]
use crate::error::{RedisError, RedisErrorKind};

/// A future that tells whether Redis took a message from [`Hub::publish_wait`](super::Hub::publish_wait). Without
/// Redis it is `Ok` at once.
///
/// The message is sent whether this is awaited or dropped. An error means that Redis did not take it, or did not
/// confirm it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Receipt {
    /// Wrapped so that `Receipt` stays `UnwindSafe` when the feature is turned on.
    #[cfg(feature = "redis")]
    outcome: Option<AssertUnwindSafe<oneshot::Receiver<Result<(), RedisError>>>>,
}

impl Receipt {
    pub(super) fn ready() -> Self {
        Self {
            #[cfg(feature = "redis")]
            outcome: None,
        }
    }

    #[cfg(feature = "redis")]
    pub(super) fn pending(outcome: oneshot::Receiver<Result<(), RedisError>>) -> Self {
        Self { outcome: Some(AssertUnwindSafe(outcome)) }
    }
}

impl Future for Receipt {
    type Output = Result<(), Error>;

    #[cfg_attr(not(feature = "redis"), expect(unused_variables, reason = "there is nothing to wait for"))]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        #[cfg(feature = "redis")]
        if let Some(outcome) = &mut self.get_mut().outcome {
            let stopped = |_| RedisError::new(RedisErrorKind::Stopped);
            return Pin::new(outcome).poll(cx).map(|outcome| Ok(outcome.map_err(stopped)??));
        }
        Poll::Ready(Ok(()))
    }
}
