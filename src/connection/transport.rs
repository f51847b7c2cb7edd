//! What a connection reads and writes: the user's transport, bare or under TLS.

use std::any::Any;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// Keeps TLS out of the connection's type, so that ws and wss are one `WebSocket<S>`.
pub(crate) enum Transport<S> {
    Plain(S),
    #[cfg(feature = "tls")]
    Tls(Box<tokio_rustls::TlsStream<S>>),
    /// The mutex is never locked. It only makes the stream `Sync`.
    #[cfg(feature = "hyper")]
    Hyper(Box<std::sync::Mutex<super::upgraded::Upgraded>>),
    /// Released at the end of the connection, however long the application keeps its handle.
    Released,
}

impl<S> Transport<S> {
    #[cfg(feature = "hyper")]
    pub(crate) fn hyper(upgraded: hyper::upgrade::Upgraded) -> Self {
        Self::Hyper(Box::new(std::sync::Mutex::new(super::upgraded::Upgraded::new(upgraded))))
    }
}

/// The socket, if the transport is one.
pub(crate) fn as_tcp(io: &dyn Any) -> Option<&TcpStream> {
    io.downcast_ref()
}

macro_rules! delegate {
    ($transport:expr, $io:ident => $call:expr, $released:expr) => {
        match $transport.get_mut() {
            Transport::Plain(io) => {
                let $io = Pin::new(io);
                $call
            }
            #[cfg(feature = "tls")]
            Transport::Tls(io) => {
                let $io = Pin::new(&mut **io);
                $call
            }
            #[cfg(feature = "hyper")]
            Transport::Hyper(io) => {
                let $io = Pin::new(io.get_mut().unwrap_or_else(std::sync::PoisonError::into_inner));
                $call
            }
            Transport::Released => Poll::Ready($released),
        }
    };
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Transport<S> {
    #[inline]
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        delegate!(self, io => io.poll_read(cx, buf), Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Transport<S> {
    #[inline]
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        delegate!(self, io => io.poll_write(cx, buf), Err(io::ErrorKind::NotConnected.into()))
    }

    #[inline]
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        delegate!(self, io => io.poll_write_vectored(cx, bufs), Err(io::ErrorKind::NotConnected.into()))
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self, io => io.poll_flush(cx), Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self, io => io.poll_shutdown(cx), Ok(()))
    }
}
