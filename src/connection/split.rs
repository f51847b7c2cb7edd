//! Owned halves of a connection.
//!
//! They share the engine under a lock that is held for one non-blocking poll and never across a wait.

use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::WebSocket;
use super::handle::{Borrowed, Handle};
use super::methods;
use super::negotiated::Negotiated;
use crate::close::{CloseCode, CloseFrame};
use crate::engine::{Engine, OwnedEngine};
use crate::error::Error;
use crate::frame::OpCode;
use crate::lock::lock;
use crate::message::Message;
use crate::protocol::{Outgoing, Received, Side, Want};

/// The reading half of a [`WebSocket`](crate::WebSocket): a [`Stream`](futures_core::Stream) of messages. It also writes pongs and whatever
/// else is queued, and never waits for that.
#[doc(alias = "SplitStream")]
pub struct Reader<S = TcpStream> {
    engine: Half<S>,
    negotiated: Negotiated,
}

/// The writing half of a [`WebSocket`](crate::WebSocket): a [`Sink`](futures_sink::Sink) of messages.
///
/// Pings and the peer's Close are noticed only by reading, so keep the [`Reader`] running.
#[doc(alias = "SplitSink")]
pub struct Writer<S = TcpStream> {
    engine: Half<S>,
    negotiated: Negotiated,
}

/// The halves that [`Writer::reunite`] was given, which are not of the same connection.
pub struct ReuniteError<S = TcpStream>(pub Writer<S>, pub Reader<S>);

struct Half<S> {
    shared: Arc<Split<S>>,
    side: Side,
}

struct Split<S> {
    engine: Mutex<OwnedEngine<S>>,
    /// A copy that can be borrowed without the lock.
    close_frame: OnceLock<CloseFrame>,
}

pub(super) fn halves<S>(mut engine: OwnedEngine<S>, negotiated: Negotiated) -> (Writer<S>, Reader<S>) {
    engine.is_split = true;
    let shared = Arc::new(Split { engine: Mutex::new(engine), close_frame: OnceLock::new() });
    let writer =
        Writer { engine: Half { shared: Arc::clone(&shared), side: Side::Writer }, negotiated: negotiated.clone() };
    (writer, Reader { engine: Half { shared, side: Side::Reader }, negotiated })
}

impl<S: AsyncRead + AsyncWrite + Unpin> Reader<S> {
    methods::reading!();
}

impl<S> Reader<S> {
    methods::getters!();

    /// The same as [`Writer::reunite`].
    pub fn reunite(self, writer: Writer<S>) -> Result<WebSocket<S>, ReuniteError<S>> {
        writer.reunite(self)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Writer<S> {
    methods::writing!();
}

impl<S> Writer<S> {
    methods::getters!();

    /// Puts the halves together again. Nothing that is queued or has arrived is lost.
    ///
    /// # Errors
    ///
    /// Gives both back if they are halves of different connections.
    pub fn reunite(self, reader: Reader<S>) -> Result<WebSocket<S>, ReuniteError<S>> {
        if !Arc::ptr_eq(&self.engine.shared, &reader.engine.shared) {
            return Err(ReuniteError(self, reader));
        }
        let (shared, negotiated) = (Arc::clone(&self.engine.shared), self.negotiated.clone());
        drop((self, reader));
        let split = Arc::into_inner(shared).expect("only the two halves share an engine");
        Ok(WebSocket { engine: split.engine.into_inner().unwrap_or_else(PoisonError::into_inner), negotiated })
    }
}

methods::stream!(Reader);
methods::debug!(Reader, engine);
methods::debug!(Writer, engine);
methods::sink!(Writer, Engine::has_sent_on_socket);

impl<S> fmt::Debug for ReuniteError<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ReuniteError").field(&self.0).field(&self.1).finish()
    }
}

impl<S> fmt::Display for ReuniteError<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the halves are not of the same connection")
    }
}

impl<S> std::error::Error for ReuniteError<S> {}

impl<S> Half<S> {
    fn inspect<T>(&self, look: impl FnOnce(&Engine) -> T) -> T {
        look(&lock(&self.shared.engine))
    }

    fn close_frame(&self) -> Option<&CloseFrame> {
        let frame = self.inspect(|engine| engine.close_frame().cloned())?;
        Some(self.shared.close_frame.get_or_init(|| frame))
    }
}

impl<S> Handle for Half<S> {
    #[inline(always)]
    fn with<T>(&mut self, work: impl FnOnce(&mut Engine) -> T) -> T {
        work(&mut lock(&self.shared.engine))
    }
}

impl<'a, S> From<&'a mut Half<S>> for Borrowed<'a, S> {
    fn from(half: &'a mut Half<S>) -> Self {
        Self::Shared(&half.shared.engine)
    }
}

impl<S> Drop for Half<S> {
    fn drop(&mut self) {
        lock(&self.shared.engine).leave(self.side);
    }
}
