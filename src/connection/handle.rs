//! The ways to reach an engine, and the futures that every one of them offers.

use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Poll, Waker};

use crate::close::{CloseCode, CloseFrame};
use crate::engine::{Engine, OwnedEngine};
use crate::error::Error;
use crate::lock::lock;
use crate::protocol::Outgoing;

pub(super) trait Handle: Sized {
    /// Lends the engine for one call that does not wait.
    fn with<T>(&mut self, work: impl FnOnce(&mut Engine) -> T) -> T;

    fn operation<T, F: FnMut(&mut Engine, &Waker) -> Poll<T> + Unpin>(&mut self, poll: F) -> Operation<'_, Self, F> {
        Operation(self, poll)
    }

    fn queue(&mut self, item: Outgoing, flushes: bool) -> impl Future<Output = Result<(), Error>> {
        let mut item = Some(item);
        self.operation(move |engine, waker| engine.poll_queue(waker, &mut item, flushes))
    }

    async fn close(&mut self, code: CloseCode, reason: &str, awaits_answer: bool) -> Result<(), Error> {
        self.with(|engine| CloseFrame::checked(code, reason).map(|frame| engine.start_close(&frame)))?;
        self.operation(|engine, waker| engine.poll_close(waker, awaits_answer)).await
    }
}

/// `poll_fn` over an engine, compiled into its caller, so that a message goes from `recv` to `feed` in registers.
/// With the `inline(always)` on its closures, that saves about 60 instructions a message.
pub(super) struct Operation<'a, H, F>(&'a mut H, F);

/// An engine that is lent for longer than one call.
pub(super) enum Borrowed<'a, S> {
    Whole(&'a mut OwnedEngine<S>),
    Shared(&'a Mutex<OwnedEngine<S>>),
}

impl<S> Handle for OwnedEngine<S> {
    #[inline(always)]
    fn with<T>(&mut self, work: impl FnOnce(&mut Engine) -> T) -> T {
        work(self)
    }
}

impl<'a, S> From<&'a mut OwnedEngine<S>> for Borrowed<'a, S> {
    fn from(engine: &'a mut OwnedEngine<S>) -> Self {
        Self::Whole(engine)
    }
}

impl<S> Handle for Borrowed<'_, S> {
    fn with<T>(&mut self, work: impl FnOnce(&mut Engine) -> T) -> T {
        match self {
            Self::Whole(engine) => work(engine),
            Self::Shared(engine) => work(&mut lock(engine)),
        }
    }
}

impl<T, H: Handle, F: FnMut(&mut Engine, &Waker) -> Poll<T> + Unpin> Future for Operation<'_, H, F> {
    type Output = T;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        let Self(handle, poll) = self.get_mut();
        handle.with(
            #[inline(always)]
            |engine| poll(engine, cx.waker()),
        )
    }
}
