//! Owned halves of a connection.
//!
//! They share the engine under a lock that is held for one non-blocking poll and never across a wait.

use std::fmt;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Poll};

use futures_core::Stream;
use futures_sink::Sink;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::engine::Engine;
use super::handle::{Borrowed, Handle};
use super::handshake::Handshake;
use super::{lock, methods};
use crate::close::{CloseCode, CloseFrame};
use crate::error::Error;
use crate::message::Message;
use crate::protocol::Side;

/// The reading half of a [`WebSocket`](crate::WebSocket): a [`Stream`] of messages. It also writes pongs and whatever
/// else is queued, and never waits for that.
pub struct Reader<S = TcpStream> {
    engine: Half<S>,
    handshake: Option<Arc<Handshake>>,
}

/// The writing half of a [`WebSocket`](crate::WebSocket): a [`Sink`] of messages.
///
/// Pings and the peer's Close are noticed only by reading, so keep the [`Reader`] running.
pub struct Writer<S = TcpStream> {
    engine: Half<S>,
    handshake: Option<Arc<Handshake>>,
}

struct Half<S> {
    shared: Arc<Shared<S>>,
    side: Side,
}

struct Shared<S> {
    engine: Mutex<Engine<S>>,
    /// A copy that can be borrowed without the lock.
    close_frame: OnceLock<CloseFrame>,
    has_both_halves: AtomicBool,
}

pub(super) fn halves<S>(engine: Engine<S>, handshake: Option<Box<Handshake>>) -> (Writer<S>, Reader<S>) {
    let shared = Shared { engine: Mutex::new(engine), close_frame: OnceLock::new(), has_both_halves: true.into() };
    let (shared, handshake) = (Arc::new(shared), handshake.map(Arc::from));
    let writer =
        Writer { engine: Half { shared: Arc::clone(&shared), side: Side::Writer }, handshake: handshake.clone() };
    (writer, Reader { engine: Half { shared, side: Side::Reader }, handshake })
}

impl<S: AsyncRead + AsyncWrite + Unpin> Reader<S> {
    methods::reading!();
}

impl<S> Reader<S> {
    methods::getters!();
}

impl<S: AsyncRead + AsyncWrite + Unpin> Writer<S> {
    methods::writing!();
}

impl<S> Writer<S> {
    methods::getters!();
}

impl<S: AsyncRead + AsyncWrite + Unpin> Stream for Reader<S> {
    type Item = Result<Message, Error>;

    #[inline]
    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.engine.with(|engine| engine.poll_message(cx.waker()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Sink<Message> for Writer<S> {
    type Error = Error;

    fn poll_ready(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.engine.with(|engine| engine.poll_ready(cx.waker()))
    }

    fn start_send(mut self: Pin<&mut Self>, message: Message) -> Result<(), Error> {
        self.engine.with(|engine| engine.start_send(message.into()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.engine.with(|engine| engine.poll_flush(cx.waker()))
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.engine.with(|engine| engine.start_close(&CloseFrame::bare(CloseCode::NORMAL)));
        self.engine.poll_close(cx.waker())
    }
}

impl<S> fmt::Debug for Reader<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.engine.inspect(|engine| engine.describe("Reader", f))
    }
}

impl<S> fmt::Debug for Writer<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.engine.inspect(|engine| engine.describe("Writer", f))
    }
}

impl<S> Half<S> {
    fn inspect<T>(&self, look: impl FnOnce(&Engine<S>) -> T) -> T {
        look(&lock(&self.shared.engine))
    }

    fn close_frame(&self) -> Option<&CloseFrame> {
        let frame = self.inspect(|engine| engine.close_frame().cloned())?;
        Some(self.shared.close_frame.get_or_init(|| frame))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Handle<S> for Half<S> {
    #[inline(always)]
    fn with<T>(&mut self, work: impl FnOnce(&mut Engine<S>) -> T) -> T {
        work(&mut lock(&self.shared.engine))
    }

    fn borrow(&mut self) -> Borrowed<'_, S> {
        Borrowed::Shared(&self.shared.engine)
    }

    fn has_other_reader(&self) -> bool {
        self.shared.has_both_halves.load(Ordering::Acquire)
    }
}

impl<S> Drop for Half<S> {
    fn drop(&mut self) {
        self.shared.has_both_halves.store(false, Ordering::Release);
        lock(&self.shared.engine).leave(self.side);
    }
}
