//! The stream that an opening builds up on its way to the server.
//!
//! A TCP socket stays as it is, also under the server's TLS and through a plain proxy. A connector's stream, a Unix
//! socket and TLS to a proxy are boxed, so that all of them give the plain `WebSocket`.

use std::any::Any;
use std::pin::Pin;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use crate::engine::Io;

/// A stream to the server or a proxy, before the handshake. Plain TCP has its own variant, so that the usual connection
/// is not boxed.
pub(super) enum Link {
    Tcp(TcpStream),
    Boxed(Box<dyn Io>),
}

impl Link {
    /// Wraps a connector's stream, without a box if it is a `TcpStream`.
    pub(super) fn new<S: AsyncRead + AsyncWrite + Send + 'static>(stream: S) -> Self {
        let mut stream = Some(stream);
        match (&mut stream as &mut dyn Any).downcast_mut().and_then(Option::take) {
            Some(tcp) => Self::Tcp(tcp),
            None => Self::Boxed(Box::new(Box::pin(stream.expect("only a socket is taken out")))),
        }
    }

    pub(super) fn io(&mut self) -> &mut dyn Io {
        match self {
            Self::Tcp(tcp) => tcp,
            Self::Boxed(io) => &mut **io,
        }
    }

    #[cfg(feature = "tls")]
    pub(super) fn into_boxed(self) -> Box<dyn Io> {
        match self {
            Self::Tcp(tcp) => Box::new(tcp),
            Self::Boxed(io) => io,
        }
    }
}

impl Io for TcpStream {
    fn visit_socket(&self, visit: &mut dyn FnMut(&TcpStream)) {
        visit(self);
    }
}

impl Io for Box<dyn Io> {
    fn visit_socket(&self, visit: &mut dyn FnMut(&TcpStream)) {
        (**self).visit_socket(visit);
    }
}

#[cfg(feature = "tls")]
impl Io for tokio_rustls::client::TlsStream<Box<dyn Io>> {
    fn visit_socket(&self, visit: &mut dyn FnMut(&TcpStream)) {
        self.get_ref().0.visit_socket(visit);
    }
}

/// A connector's stream. Its type is unknown, so it has no socket to show.
impl<S: AsyncRead + AsyncWrite + Send + 'static> Io for Pin<Box<S>> {}
