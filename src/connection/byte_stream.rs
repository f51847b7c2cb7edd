//! A connection as `AsyncRead + AsyncWrite`.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncBufRead, AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::{WebSocket, methods};
use crate::close::{CloseCode, CloseFrame};
use crate::error::{Error, Violation};
use crate::message::Message;
use crate::protocol::{Mode, Outgoing, Want};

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
/// `shutdown` flushes and sends Close 1000, and the peer's Close 1000 reads as the end of the stream; any other end is
/// an error. A `ByteStream` answers the peer's Close only when it is shut down itself, so between two of them each
/// direction ends on its own, as with TCP.
///
/// No ping can follow a Close, so a half-closed stream waits for as long as its transport lives. On a TCP socket that the
/// library can see, it turns on TCP's own keepalive, unless `keepalive_interval` is `None`.
///
/// # Tunnelling TCP
///
/// A tunnel needs two more things, which `examples/tunnel.rs` shows:
///
/// - A slow user makes the far end stop reading for minutes, while its socket's buffer drains. That looks like a
///   stalled peer. So build both ends with `write_timeout(None)` and `keepalive_timeout(Duration::MAX)`. TCP's own
///   keepalive still finds a peer that has vanished.
/// - If the copy fails, reset the TCP connection rather than drop it. Otherwise its user takes a part for the whole.
pub struct ByteStream<S = TcpStream> {
    ws: Box<WebSocket<S>>,
    unread: Bytes,
    is_binary_only: bool,
}

impl<S> ByteStream<S> {
    /// Refuses text, as MQTT requires. The bytes before a text message are read, then comes an error, and the peer gets
    /// close code 1003.
    #[must_use]
    pub fn binary_only(mut self) -> Self {
        self.is_binary_only = true;
        self
    }

    /// Makes a Close end both directions, so that the peer's is answered as soon as it is read. Choose this for a peer
    /// that is no `ByteStream`, such as a browser, which waits for that answer.
    #[must_use]
    pub fn no_half_close(mut self) -> Self {
        self.ws.engine.protocol.set_mode(Mode::Messages);
        self
    }

    methods::peer_getters!(ws);

    pub(super) fn new(mut ws: WebSocket<S>) -> Self {
        ws.engine.protocol.set_mode(Mode::HalfClose);
        let config = &ws.engine.protocol.framing.config;
        if let Some(interval) = config.keepalive_interval {
            ws.engine.transport.with_socket(|socket| set_tcp_keepalive(socket, interval, config.keepalive_timeout));
        }
        Self { ws: Box::new(ws), unread: Bytes::new(), is_binary_only: false }
    }

    /// How the stream has ended. A reader that asks again must not take a failed stream for a complete one.
    fn check_end(&mut self, reported: Option<Error>) -> io::Result<()> {
        let text = match self.close_frame().map(|frame| (frame.code(), frame.reason())) {
            None | Some((CloseCode::NORMAL | CloseCode::NO_STATUS | CloseCode::ABNORMAL, _)) => {
                return Ok(reported.map_or_else(|| self.ws.engine.protocol.poll_outcome(), Err)?);
            }
            Some((code, "")) => format!("the peer closed with {code}"),
            // The reason is the peer's text, so it is quoted and escaped.
            Some((code, reason)) => format!("the peer closed with {code}: {reason:?}"),
        };
        Err(io::Error::new(io::ErrorKind::ConnectionAborted, text))
    }
}

/// Has the system probe a peer that is silent for `interval`, and give it up after about `timeout` more.
fn set_tcp_keepalive(socket: &TcpStream, interval: Duration, timeout: Duration) {
    // Systems send about nine probes, and Linux takes whole seconds up to this many.
    let in_range = |time: Duration| time.clamp(Duration::from_secs(1), Duration::from_secs(i16::MAX as u64));
    let keepalive = TcpKeepalive::new().with_time(in_range(interval));
    #[cfg(any(target_os = "linux", target_os = "android", target_os = "freebsd", target_os = "macos", windows))]
    let keepalive = keepalive.with_interval(in_range(timeout / 9).min(Duration::from_secs(75)));
    if let Err(error) = SockRef::from(socket).set_tcp_keepalive(&keepalive) {
        tracing::debug!(%error, ?timeout, "TCP keepalive could not be turned on");
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncBufRead for ByteStream<S> {
    fn poll_fill_buf(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let this = self.get_mut();
        if !this.unread.is_empty() {
            this.ws.engine.do_due_work(cx.waker());
        }
        while this.unread.is_empty() {
            match ready!(this.ws.engine.poll_item(cx.waker(), Want::Chunks, |part| part.into_chunk().data)) {
                Some(Ok(Message::Text(_))) if this.is_binary_only => this.ws.engine.refuse(Violation::UnexpectedText),
                Some(Ok(data)) => this.unread = data.into_bytes(),
                end => return Poll::Ready(this.check_end(end.and_then(Result::err)).map(|()| &[][..])),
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
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let bytes = &bytes[..bytes.len().min(MAX_WRITE)];
        if !bytes.is_empty() {
            ready!(self.ws.engine.poll_write(cx.waker(), || Outgoing::Message(bytes.into())))?;
        }
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.ws.engine.poll_flush(cx.waker()).map_err(Into::into)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // The data has `write_timeout` to leave, rather than the shorter `close_timeout`.
        ready!(self.ws.engine.poll_flush(cx.waker()))?;
        self.ws.engine.start_close(&CloseFrame::bare(CloseCode::NORMAL));
        self.ws.engine.poll_close(cx.waker(), false).map_err(Into::into)
    }
}

methods::debug!(ByteStream, ws.engine);
