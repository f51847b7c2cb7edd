//! The ways to reach an engine, and the futures that every one of them offers.

use std::future::poll_fn;
use std::sync::Mutex;
use std::task::{Poll, Waker};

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

    fn operation<T>(&mut self, mut poll: impl FnMut(&mut Engine, &Waker) -> Poll<T>) -> impl Future<Output = T> {
        poll_fn(
            #[inline(always)]
            move |cx| self.with(|engine| poll(engine, cx.waker())),
        )
    }

    fn queue(&mut self, item: Outgoing, flushes: bool) -> impl Future<Output = Result<(), Error>> {
        let mut item = Some(item);
        self.operation(move |engine, waker| engine.poll_queue(waker, &mut item, flushes))
    }

    async fn close(&mut self, code: CloseCode, reason: &str, awaits_answer: bool) -> Result<(), Error> {
        self.with(|engine| CloseFrame::checked(code, reason).map(|frame| engine.start_close(&frame)))?;
        poll_fn(|cx| {
            let reads = awaits_answer && !self.has_other_reader();
            let poll = if reads { Engine::poll_close_answered } else { Engine::poll_close_written };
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
