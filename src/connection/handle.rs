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

    /// Whether another handle reads, and so completes a closing handshake.
    fn has_other_reader(&self) -> bool {
        false
    }

    fn operation<T, F: FnMut(&mut Engine, &Waker) -> Poll<T> + Unpin>(&mut self, poll: F) -> Operation<'_, Self, F> {
        Operation { handle: self, poll }
    }

    fn feed(&mut self, item: Outgoing) -> impl Future<Output = Result<(), Error>> {
        let mut item = Some(item);
        self.operation(
            #[inline(always)]
            move |engine, waker| engine.poll_feed(waker, &mut item),
        )
    }

    fn send(&mut self, item: Outgoing) -> impl Future<Output = Result<(), Error>> {
        let mut item = Some(item);
        self.operation(move |engine, waker| engine.poll_send(waker, &mut item))
    }

    async fn send_close(&mut self, code: CloseCode, reason: &str) -> Result<(), Error> {
        self.with(|engine| CloseFrame::checked(code, reason).map(|frame| engine.start_close(&frame)))?;
        self.operation(Engine::poll_close_written).await
    }

    async fn close(&mut self, code: CloseCode, reason: &str) -> Result<(), Error> {
        self.with(|engine| CloseFrame::checked(code, reason).map(|frame| engine.start_close(&frame)))?;
        std::future::poll_fn(|cx| {
            let poll = if self.has_other_reader() { Engine::poll_close_written } else { Engine::poll_close_answered };
            self.with(|engine| poll(engine, cx.waker()))
        })
        .await
    }
}

/// An engine that is lent for longer than one call.
pub(super) enum Borrowed<'a, S> {
    Whole(&'a mut OwnedEngine<S>),
    Shared(&'a Mutex<OwnedEngine<S>>),
}

/// `poll_fn` over an engine, compiled into its caller. A message then goes from `recv` to `feed` in registers; passing
/// it through memory costs more than parsing it.
pub(super) struct Operation<'a, H, F> {
    handle: &'a mut H,
    poll: F,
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
        let Self { handle, poll } = self.get_mut();
        handle.with(
            #[inline(always)]
            |engine| poll(engine, cx.waker()),
        )
    }
}
