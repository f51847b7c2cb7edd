//! The stream under a connection whose frames the application handles itself.

use std::fmt;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_util::codec::{Framed, FramedParts};

use crate::engine::Transport;
use crate::frame::{Codec, Frame};
use crate::handshake::Opened;
use crate::limits::Membership;

/// The bytes of a connection after its opening handshake, above any TLS. It is the stream in the `Framed` that
/// [`Client::connect_framed`](crate::Client::connect_framed) and
/// [`Incoming::accept_framed`](crate::server::Incoming::accept_framed) give.
///
/// Take it out with `Framed::into_parts`, which also gives the bytes that were read and not yet decoded. To carry
/// bytes inside messages, use a [`ByteStream`](crate::ByteStream) instead.
pub struct RawStream<S = TcpStream> {
    transport: Transport<S>,
    /// Keeps a server's connection counted under its caps.
    _membership: Option<Membership>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> RawStream<S> {
    pub(crate) fn framed(
        transport: Transport<S>,
        opened: &Opened,
        membership: Option<Membership>,
    ) -> Framed<Self, Codec> {
        let codec = Codec::new(opened.role).max_frame_size(opened.config.max_message_size);
        #[cfg(feature = "deflate")]
        let codec = codec.allow_reserved_bits(if opened.deflate.is_some() { crate::frame::RSV1 } else { 0 });
        let mut parts = FramedParts::new::<Frame>(Self { transport, _membership: membership }, codec);
        parts.read_buf.extend_from_slice(&opened.leftover);
        Framed::from_parts(parts)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for RawStream<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        match Pin::new(&mut self.transport).poll_read(cx, buffer) {
            // Many peers end TLS without close_notify. It is the Close frame that shows that nothing was cut off.
            Poll::Ready(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => Poll::Ready(Ok(())),
            outcome => outcome,
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for RawStream<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.transport).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_shutdown(cx)
    }
}

impl<S> fmt::Debug for RawStream<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RawStream").finish_non_exhaustive()
    }
}
