//! A connection as `AsyncRead + AsyncWrite`.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncBufRead, AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::engine::Engine;
use crate::close::{CloseCode, CloseFrame};
use crate::protocol::{Mode, Outgoing};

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
/// `shutdown` flushes and sends Close 1000, and the peer's Close 1000 reads as the end of the stream; any other end is an error.
/// A `ByteStream` answers the peer's Close only when it is shut down itself, so between two of them each direction
/// ends on its own, as with TCP. No ping can follow a Close, so a half-closed stream fails after
/// `keepalive_interval + keepalive_timeout` of silence.
pub struct ByteStream<S = TcpStream> {
    engine: Box<Engine<S>>,
    unread: Bytes,
}

impl<S: AsyncRead + AsyncWrite + Unpin> ByteStream<S> {
    pub(super) fn new(mut engine: Engine<S>) -> Self {
        engine.protocol.set_mode(Mode::ByteStream);
        Self { engine: Box::new(engine), unread: Bytes::new() }
    }

    /// A reader that asks again must not take a failed stream for a complete one.
    fn check_end(&mut self) -> io::Result<()> {
        self.engine.protocol.poll_outcome()?;
        match self.engine.protocol.close_frame().map(CloseFrame::code) {
            None | Some(CloseCode::NORMAL | CloseCode::NO_STATUS) => Ok(()),
            Some(code) => Err(io::Error::new(io::ErrorKind::ConnectionAborted, format!("the peer closed with {code}"))),
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncBufRead for ByteStream<S> {
    fn poll_fill_buf(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let this = self.get_mut();
        if !this.unread.is_empty() {
            this.engine.keep_alive(cx.waker());
        }
        while this.unread.is_empty() {
            let Some(chunk) = ready!(this.engine.poll_chunk(cx.waker())).transpose()? else {
                this.check_end()?;
                break;
            };
            this.unread = chunk.into_data().into_bytes();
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
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let bytes = &bytes[..bytes.len().min(MAX_WRITE)];
        if !bytes.is_empty() {
            ready!(self.engine.poll_write(cx.waker(), || Outgoing::Message(bytes.into())))?;
        }
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.engine.poll_flush(cx.waker()).map_err(Into::into)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // The data has `write_timeout` to leave, rather than the shorter `close_timeout`.
        ready!(self.engine.poll_flush(cx.waker()))?;
        self.engine.start_close(&CloseFrame::bare(CloseCode::NORMAL));
        self.engine.poll_close_written(cx.waker()).map_err(Into::into)
    }
}

impl<S> fmt::Debug for ByteStream<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.engine.describe("ByteStream", f)
    }
}
