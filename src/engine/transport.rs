//! What a connection reads and writes: the user's transport, bare or under TLS, or one of the library's in a box.

use std::any::Any;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::net::TcpStream;

/// Keeps TLS and the library's other transports out of the connection's type, so that all are one `WebSocket<S>`.
pub(crate) enum Transport<S> {
    Plain(S),
    #[cfg(feature = "tls")]
    Tls(Box<tokio_rustls::TlsStream<S>>),
    /// The mutex only makes the stream `Sync`. Reading and writing do not lock it.
    Boxed(Box<Mutex<dyn Io>>),
    /// Released at the end of the connection, however long the application keeps its handle.
    Released,
}

/// A stream that can stand in for a socket.
pub(crate) trait Io: AsyncRead + AsyncWrite + Send + Unpin + 'static {
    /// Shows `visit` the socket at the bottom, if it is within reach and carries this connection alone.
    fn visit_socket(&self, _visit: &mut dyn FnMut(&TcpStream)) {}
}

/// A [`Transport`] of any stream. The engine sees only this, and so is compiled once.
pub(crate) trait AnyTransport: AsyncRead + AsyncWrite + Unpin + Any {
    fn visit_socket(&self, visit: &mut dyn FnMut(&TcpStream));
    fn release(&mut self);
}

pub(super) type Detached = Box<dyn AnyTransport + Send>;

impl<S> Transport<S> {
    pub(crate) fn boxed(io: impl Io) -> Self {
        Self::Boxed(Box::new(Mutex::new(io)))
    }

    #[cfg(feature = "hyper")]
    pub(crate) fn hyper(upgraded: hyper::upgrade::Upgraded) -> Self {
        Self::boxed(super::upgraded::Upgraded::new(upgraded))
    }

    /// The user's transport, beneath any TLS.
    pub(crate) fn get_ref(&self) -> Option<&S> {
        match self {
            Self::Plain(io) => Some(io),
            #[cfg(feature = "tls")]
            Self::Tls(stream) => Some(stream.get_ref().0),
            Self::Boxed(_) | Self::Released => None,
        }
    }
}

#[cfg(unix)]
impl Io for Transport<tokio::net::UnixStream> {}

impl<S: AsyncRead + AsyncWrite + Unpin + 'static> AnyTransport for Transport<S> {
    fn visit_socket(&self, visit: &mut dyn FnMut(&TcpStream)) {
        match self {
            Self::Boxed(io) => crate::lock::lock(io).visit_socket(visit),
            _ => self.get_ref().and_then(|io| as_tcp(io)).into_iter().for_each(visit),
        }
    }

    fn release(&mut self) {
        *self = Self::Released;
    }
}

impl dyn AnyTransport {
    /// Looks at the socket at the bottom, if there is one within reach.
    pub(crate) fn with_socket<T>(&self, look: impl Fn(&TcpStream) -> T) -> Option<T> {
        let mut seen = None;
        self.visit_socket(&mut |socket| seen = Some(look(socket)));
        seen
    }

    /// What the socket holds that the peer has had no room for.
    pub(super) fn unsent(&self) -> usize {
        self.with_socket(super::send_queue::unsent).unwrap_or(0)
    }
}

/// Takes the transport out for another task, if its stream is an `S`.
pub(super) fn detach<S: AsyncRead + AsyncWrite + Unpin + Send + 'static>(transport: &mut dyn Any) -> Option<Detached> {
    Some(Box::new(std::mem::replace(transport.downcast_mut::<Transport<S>>()?, Transport::Released)))
}

/// Nothing says that a user's stream is `Send`, so this tries the types that are known to be.
pub(super) fn detach_if_known(transport: &mut dyn Any) -> Option<Detached> {
    let detached = detach::<TcpStream>(transport).or_else(|| detach::<DuplexStream>(transport));
    #[cfg(unix)]
    let detached = detached.or_else(|| detach::<tokio::net::UnixStream>(transport));
    detached
}

/// The socket, if the transport is one.
pub(crate) fn as_tcp(io: &dyn Any) -> Option<&TcpStream> {
    io.downcast_ref()
}

macro_rules! delegate {
    ($transport:expr, $method:ident $arguments:tt, $released:expr) => {
        match $transport.get_mut() {
            Transport::Plain(io) => Pin::new(io).$method $arguments,
            #[cfg(feature = "tls")]
            Transport::Tls(io) => Pin::new(&mut **io).$method $arguments,
            Transport::Boxed(io) => Pin::new(io.get_mut().unwrap_or_else(PoisonError::into_inner)).$method $arguments,
            Transport::Released => Poll::Ready($released),
        }
    };
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Transport<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        delegate!(self, poll_read(cx, buf), Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Transport<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        delegate!(self, poll_write(cx, buf), Err(io::ErrorKind::NotConnected.into()))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        delegate!(self, poll_write_vectored(cx, bufs), Err(io::ErrorKind::NotConnected.into()))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self, poll_flush(cx), Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self, poll_shutdown(cx), Ok(()))
    }
}
