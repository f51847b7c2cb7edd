//! An open connection over any transport.

mod byte_stream;
mod engine;
mod group;
pub(crate) mod mailbox;
mod message_writer;
mod methods;
mod split;
mod timer;
mod transport;
#[cfg(feature = "hyper")]
mod upgraded;

use std::task::Context;

pub use byte_stream::ByteStream;
use engine::{Engine, Wakers};
pub(crate) use group::{Group, Membership};
pub use message_writer::MessageWriter;
pub use split::{Reader, Writer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
pub(crate) use transport::{Io, Transport, as_tcp};

use crate::close::CloseFrame;
use crate::handshake::Opened;

/// A WebSocket connection: a [`Stream`](futures_core::Stream) and a [`Sink`](futures_sink::Sink) of
/// [`Message`](crate::Message)s, with methods that need no trait in scope.
///
/// ```
/// use halyard_ws::{Error, WebSocket};
///
/// async fn echo(mut ws: WebSocket) -> Result<(), Error> {
///     while let Some(message) = ws.recv().await {
///         ws.feed(message?).await?;
///     }
///     Ok(())
/// }
/// ```
///
/// `S` is the transport that you handed over, beneath any TLS. Every connection that the library makes itself, be
/// it ws, wss, or an upgrade from hyper or axum, is a plain `WebSocket`.
///
/// # Keep reading
///
/// No task runs behind a connection. Pongs, keepalive, broadcasts and the closing handshake advance while the
/// application waits in [`recv`](Self::recv). One that only writes should [`split`](Self::split) and run
/// `tokio::spawn(reader.drain())`.
///
/// # Dropping
///
/// Dropping writes what is queued as far as the transport takes it at once, and ends the transport with no Close
/// frame, which the peer sees as 1006. Call [`close`](Self::close) to end cleanly.
///
/// # Panics
///
/// Deadlines use Tokio's timer, so a connection must be polled inside a runtime that has time enabled.
pub struct WebSocket<S = TcpStream> {
    engine: Engine<S>,
    handshake: Option<Box<Handshake>>,
}

/// What the application can still read of the handshake.
struct Handshake {
    subprotocol: Option<Box<str>>,
    response: Option<Box<http::Response<()>>>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> WebSocket<S> {
    pub(crate) fn new(transport: Transport<S>, mut opened: Opened) -> Self {
        let (subprotocol, response) = (opened.subprotocol.take(), opened.response.take().map(Box::new));
        let handshake =
            (subprotocol.is_some() || response.is_some()).then(|| Box::new(Handshake { subprotocol, response }));
        Self { engine: Engine::new(transport, opened), handshake }
    }

    pub(crate) fn in_group(mut self, membership: Option<Membership>) -> Self {
        self.engine.join(membership);
        self
    }

    methods::reading!();
    methods::writing!();

    /// Splits the connection into halves that can move to different tasks. Reading never waits for writing.
    ///
    /// ```
    /// # async fn ticker(ws: halyard_ws::WebSocket) -> Result<(), halyard_ws::Error> {
    /// let (mut writer, reader) = ws.split();
    /// tokio::spawn(reader.drain());
    /// writer.send("tick").await?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn split(self) -> (Writer<S>, Reader<S>) {
        split::halves(self)
    }

    /// Turns the connection into an `AsyncRead + AsyncWrite`, to tunnel another protocol through it.
    pub fn into_byte_stream(mut self) -> ByteStream<S> {
        self.engine.protocol.allow_half_close();
        ByteStream::new(self.split())
    }

    #[inline(always)]
    fn polling<T>(&mut self, cx: &mut Context<'_>, work: impl FnOnce(&mut Engine<S>, Wakers<'_>) -> T) -> T {
        work(&mut self.engine, Wakers { own: cx.waker(), shared: cx.waker() })
    }

    fn changing<T>(&mut self, work: impl FnOnce(&mut Engine<S>) -> T) -> T {
        work(&mut self.engine)
    }

    fn owner(&mut self) -> message_writer::Owner<'_, S> {
        message_writer::Owner::Whole(self)
    }

    fn has_other_reader(&self) -> bool {
        false
    }
}

impl<S> WebSocket<S> {
    methods::facts!();

    fn inspect<T>(&self, look: impl FnOnce(&Engine<S>) -> T) -> T {
        look(&self.engine)
    }

    fn handshake(&self) -> Option<&Handshake> {
        self.handshake.as_deref()
    }

    fn peer_close(&self) -> Option<&CloseFrame> {
        self.engine.protocol.close_frame()
    }
}

methods::impl_stream!(WebSocket);
methods::impl_sink!(WebSocket);
methods::impl_debug!(WebSocket);

/// Locks a mutex even if a transport or a waker panicked under it, since connections also lock while being dropped.
pub(crate) fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
