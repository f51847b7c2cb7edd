//! A whole connection.

use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::byte_stream::ByteStream;
use super::events::Events;
use super::handle::Handle;
use super::methods;
use super::negotiated::Negotiated;
use super::spawn::{self, Receiver, Sender};
use super::split::{self, Reader, Writer};
use crate::close::CloseCode;
use crate::engine::{OwnedEngine, Transport};
use crate::error::Error;
use crate::frame::OpCode;
use crate::handshake::Opened;
use crate::limits::Membership;
use crate::message::Message;
use crate::protocol::{Outgoing, Received, Want};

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
/// application waits in [`recv`](Self::recv). One that may be busy for long, or only writes, should call
/// [`spawn`](Self::spawn).
///
/// # As a `Stream` and a `Sink`
///
/// The two may be polled from different tasks, as `futures`' `split` does. Closing the `Sink` sends Close 1000 and
/// is `Ok` once that is written. The messages that still arrive are left to the `Stream`. If nothing else is reading,
/// the call also stays for the peer's Close, unless the peer has sent no reply within a second. Meanwhile it keeps
/// the peer's messages for you, as [`Sender::close_with`] does.
///
/// # Dropping
///
/// Dropping writes what is queued as far as the transport takes it at once, and ends the transport with no Close
/// frame, which the peer sees as 1006. Call [`close`](Self::close) to end cleanly.
///
/// # After the end
///
/// A closed socket answers the peer's next byte with a TCP reset, which destroys whatever the peer has yet to read. So
/// when a connection ends or is dropped, a task keeps its socket open until the peer hangs up, and your calls do not
/// wait for that. The task ends with the runtime, and is not started if you drop a connection whose output is still
/// blocked. While it runs, the socket counts against a server's caps, and a shutdown waits for it.
///
/// The task can take the library's own transports, Tokio's `TcpStream`, `UnixStream` and `DuplexStream`, and any stream
/// given to `connect_over` or [`spawn`](Self::spawn). **A stream of another type is closed when you drop it,** and a
/// reset may then destroy its last bytes. So finish such a connection with `close`, or read it to its end. If its peer
/// breaks the protocol, `recv` first waits until that peer hangs up or pauses for a second, so that it can read why.
///
/// # Panics
///
/// Deadlines use Tokio's timer, so a connection must not be polled or dropped in a runtime without time enabled.
#[doc(alias = "WebSocketStream", alias = "MaybeTlsStream")]
pub struct WebSocket<S = TcpStream> {
    pub(super) engine: OwnedEngine<S>,
    pub(super) negotiated: Negotiated,
}

impl<S: AsyncRead + AsyncWrite + Unpin> WebSocket<S> {
    /// A `membership` puts the connection under a server's orders and limits.
    pub(crate) fn new(transport: Transport<S>, mut opened: Opened, membership: Option<Membership>) -> Self
    where
        S: 'static,
    {
        Self { negotiated: Negotiated::take(&mut opened), engine: OwnedEngine::new(transport, opened, membership) }
    }

    /// Notes that the transport is `Send`, so that it can linger in a task of its own.
    pub(crate) fn detachable(mut self) -> Self
    where
        S: Send + 'static,
    {
        self.engine.allow_detaching();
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
        split::halves(self.engine, self.negotiated)
    }

    /// Gives the connection a task of its own, which answers pings, delivers broadcasts and writes what you queue,
    /// however long you are busy with something else.
    ///
    /// ```
    /// # async fn jobs(ws: halyard_ws::WebSocket) -> Result<(), halyard_ws::Error> {
    /// let (sender, mut receiver) = ws.spawn();
    /// while let Some(job) = receiver.recv().await {
    ///     let (job, sender) = (job?, sender.clone());
    ///     tokio::spawn(async move { sender.send(job).await });
    /// }
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// When the receiver and every sender have been dropped, the task sends what is queued and then Close 1000, or
    /// 1011 if a panic dropped one of them. A panic that drops the receiver closes the connection at once.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime.
    #[must_use = "dropping both handles closes the connection"]
    pub fn spawn(self) -> (Sender, Receiver)
    where
        S: Send + 'static,
    {
        spawn::spawn(self.detachable())
    }

    /// Turns the connection into a `Stream` and a `Sink` of [`Event`](crate::Event)s, which include Close.
    pub fn into_events(self) -> Events<S> {
        Events::new(self)
    }

    /// Turns the connection into an `AsyncRead + AsyncWrite`, to tunnel another protocol through it.
    pub fn into_byte_stream(self) -> ByteStream<S> {
        ByteStream::new(self)
    }
}

impl<S> WebSocket<S> {
    methods::getters!();

    /// The transport that you handed over, or the TCP socket, beneath any TLS. There is none once the connection has
    /// ended, or if it runs on a stream of the library's own, as under HTTP/2 or [`pair`](WebSocket::pair).
    pub fn get_ref(&self) -> Option<&S> {
        self.engine.stream()
    }

    /// Whether the application has asked for a close.
    pub(crate) fn has_application_closed(&self) -> bool {
        self.engine.has_application_closed
    }
}

methods::stream!(WebSocket);
methods::debug!(WebSocket, engine);
methods::sink!(WebSocket, |_| true);
