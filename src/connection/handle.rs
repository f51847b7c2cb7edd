//! The ways to reach an engine, and the futures that every one of them offers.

use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Poll, Waker};

use tokio::io::{AsyncRead, AsyncWrite};

use crate::close::{CloseCode, CloseFrame};
use crate::engine::Engine;
use crate::error::Error;
use crate::lock::lock;
use crate::message::Message;
use crate::protocol::Outgoing;

pub(super) trait Handle<S: AsyncRead + AsyncWrite + Unpin>: Sized {
    /// Lends the engine for one call that does not wait.
    fn with<T>(&mut self, work: impl FnOnce(&mut Engine<S>) -> T) -> T;

    fn borrow(&mut self) -> Borrowed<'_, S>;

    /// Whether another handle reads, and so completes a closing handshake.
    fn has_other_reader(&self) -> bool {
        false
    }

    #[inline(always)]
    fn operation<T, F>(&mut self, poll: F) -> Operation<'_, Self, S, F>
    where
        F: FnMut(&mut Engine<S>, &Waker) -> Poll<T> + Unpin,
    {
        Operation { handle: self, poll, transport: PhantomData }
    }

    #[inline(always)]
    fn feed(&mut self, message: Message) -> impl Future<Output = Result<(), Error>> {
        let mut message = Some(message.by_words());
        self.operation(
            #[inline(always)]
            move |engine, waker| engine.poll_feed(waker, &mut message),
        )
    }

    #[inline(always)]
    fn send(&mut self, message: Message) -> impl Future<Output = Result<(), Error>> {
        let mut message = Some(message.by_words());
        self.operation(
            #[inline(always)]
            move |engine, waker| engine.poll_send(waker, &mut message),
        )
    }

    fn feed_item(&mut self, item: Outgoing) -> impl Future<Output = Result<(), Error>> {
        let mut item = Some(item);
        self.operation(move |engine, waker| engine.poll_feed(waker, &mut item))
    }

    fn send_item(&mut self, item: Outgoing) -> impl Future<Output = Result<(), Error>> {
        let mut item = Some(item);
        self.operation(move |engine, waker| engine.poll_send(waker, &mut item))
    }

    fn flush(&mut self) -> impl Future<Output = Result<(), Error>> {
        self.operation(Engine::poll_flush)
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
    Whole(&'a mut Engine<S>),
    Shared(&'a Mutex<Engine<S>>),
}

/// `poll_fn` over an engine, compiled into its caller. A message then goes from `recv` to `feed` in registers; passing
/// it through memory costs more than parsing it.
pub(super) struct Operation<'a, H, S, F> {
    handle: &'a mut H,
    poll: F,
    transport: PhantomData<fn(S)>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Handle<S> for Engine<S> {
    #[inline(always)]
    fn with<T>(&mut self, work: impl FnOnce(&mut Engine<S>) -> T) -> T {
        work(self)
    }

    fn borrow(&mut self) -> Borrowed<'_, S> {
        Borrowed::Whole(self)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Handle<S> for Borrowed<'_, S> {
    fn with<T>(&mut self, work: impl FnOnce(&mut Engine<S>) -> T) -> T {
        match self {
            Self::Whole(engine) => work(engine),
            Self::Shared(engine) => work(&mut lock(engine)),
        }
    }

    fn borrow(&mut self) -> Borrowed<'_, S> {
        match self {
            Self::Whole(engine) => Borrowed::Whole(engine),
            Self::Shared(engine) => Borrowed::Shared(engine),
        }
    }
}

impl<H, S, F, T> Future for Operation<'_, H, S, F>
where
    H: Handle<S>,
    S: AsyncRead + AsyncWrite + Unpin,
    F: FnMut(&mut Engine<S>, &Waker) -> Poll<T> + Unpin,
{
    type Output = T;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        let Self { handle, poll, .. } = self.get_mut();
        handle.with(
            #[inline(always)]
            |engine| poll(engine, cx.waker()),
        )
    }
}
