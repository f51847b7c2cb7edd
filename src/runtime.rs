//! What a feed takes from Tokio and the operating system. `browser::runtime` has the same names.

pub(crate) use std::marker::Send as MaybeSend;
use std::ops::RangeInclusive;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

pub(crate) use tokio::time::{Instant, Sleep, sleep};

use crate::error::Misuse;
use crate::mailbox::Mailbox;
use crate::mailbox::backpressure::{self, Pauses};
use crate::{CloseCode, CloseFrame, Role};

pub(crate) type BoxedFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;
pub(crate) type BoxedFn<A, R> = Box<dyn FnMut(A) -> R + Send>;

/// The code with which a client gives up on a connection.
pub(crate) const GOING_AWAY: u16 = 1001;

pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    tokio::spawn(task);
}

pub(crate) fn random_duration(range: RangeInclusive<Duration>) -> Duration {
    crate::random::with(|rng| rand::RngExt::random_range(rng, range.clone()))
}

/// A Close that this back end can send.
pub(crate) fn close_frame(code: CloseCode, reason: &str) -> Result<CloseFrame, Misuse> {
    CloseFrame::checked(code, reason)
}

/// Holds up a task's next read while a hub to which it published the last message is congested.
#[derive(Default)]
pub(crate) struct Backpressure {
    has_delivered: bool,
    pauses: Pauses,
}

impl Backpressure {
    pub(crate) fn message_delivered(&mut self) {
        self.has_delivered = true;
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if std::mem::take(&mut self.has_delivered) && backpressure::is_signalled() {
            // A feed has no subscriptions, so there is only the task's signal to collect.
            self.pauses.collect(&Mailbox::default(), Role::Client, true);
        }
        self.pauses.poll(cx.waker())
    }
}
