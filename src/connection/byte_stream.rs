//! A connection as `AsyncRead + AsyncWrite`.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use bytes::{Buf, Bytes};
use futures_sink::Sink;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::{Reader, Writer};
use crate::close::CloseCode;
use crate::protocol::Protocol;

/// Stays under the message limits of common peers.
const MAX_WRITE: usize = 64 << 10;

/// A connection that carries a stream of bytes, from [`into_byte_stream`](crate::WebSocket::into_byte_stream).
///
/// ```
/// # async fn tunnel(ws: halyard_ws::WebSocket) -> std::io::Result<()> {
/// let mut database = tokio::net::TcpStream::connect("127.0.0.1:5432").await?;
/// tokio::io::copy_bidirectional(&mut ws.into_byte_stream(), &mut database).await?;
/// # Ok(())
/// # }
/// ```
///
/// Each write is a binary message. Reads give the payloads of text and binary messages alike, with no boundaries and
/// no size limit.
///
/// `shutdown` sends Close 1000, and the peer's Close 1000 reads as the end of the stream; any other end is an error.
/// A `ByteStream` answers the peer's Close only when it is shut down itself, so between two of them each direction
/// ends on its own, as with TCP. No ping can follow a Close, so a half-closed stream fails after
/// `keepalive_interval + keepalive_timeout` of silence.
pub struct ByteStream<S = TcpStream> {
    // Halves, because `tokio::io::split` may poll the two directions from different tasks.
    writer: Writer<S>,
    reader: Reader<S>,
    unread: Bytes,
}

impl<S> ByteStream<S> {
    pub(super) fn new((writer, reader): (Writer<S>, Reader<S>)) -> Self {
        Self { writer, reader, unread: Bytes::new() }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> ByteStream<S> {
    /// A reader that asks again must not take a failed stream for a complete one.
    fn check_end(&mut self) -> io::Result<()> {
        self.reader.changing(|engine| engine.protocol.outcome())?;
        match self.reader.close_frame().map(|frame| frame.code()) {
            None | Some(CloseCode::NORMAL | CloseCode::NO_STATUS) => Ok(()),
            Some(code) => Err(io::Error::new(io::ErrorKind::ConnectionAborted, format!("the peer closed with {code}"))),
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncBufRead for ByteStream<S> {
    fn poll_fill_buf(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let this = self.get_mut();
        if this.unread.is_empty() {
            match ready!(this.reader.polling(cx, |engine, wakers| engine.poll_bytes(wakers))).transpose()? {
                Some(bytes) => this.unread = bytes,
                None => this.check_end()?,
            }
        }
        Poll::Ready(Ok(&this.unread))
    }

    fn consume(self: Pin<&mut Self>, bytes: usize) {
        let unread = &mut self.get_mut().unread;
        if bytes < unread.len() { unread.advance(bytes) } else { *unread = Bytes::new() }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for ByteStream<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let bytes = ready!(self.as_mut().poll_fill_buf(cx))?;
        let len = bytes.len().min(buffer.remaining());
        buffer.put_slice(&bytes[..len]);
        self.consume(len);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for ByteStream<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let bytes = &bytes[..bytes.len().min(MAX_WRITE)];
        self.get_mut().writer.polling(cx, |engine, wakers| {
            let put = |protocol: &mut Protocol, bytes: &[u8], clock: &_| protocol.send(bytes.into(), clock);
            ready!(engine.poll_queue(wakers, &mut Some(bytes).filter(|bytes| !bytes.is_empty()), put))?;
            // As with a socket, what can leave at once does so without a flush.
            let _ = engine.poll_write_out(wakers.shared);
            Poll::Ready(Ok(bytes.len()))
        })
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().writer).poll_flush(cx).map_err(Into::into)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().writer).poll_close(cx).map_err(Into::into)
    }
}

impl<S> fmt::Debug for ByteStream<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ByteStream").field(&self.reader).finish()
    }
}
