//! A stream that hyper has upgraded, as a Tokio transport that behaves as much like a socket as hyper allows.
//!
//! Over HTTP/2, a flush means only that hyper's task has the bytes. hyper offers no way to learn more.

use std::error::Error;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::error::http2::{StreamOf, stream_closed};

/// An HTTP/2 stream copies and accepts a write of any size at once. A large message would then be held twice, and a
/// slow link would show no progress until all of it had gone.
const MAX_WRITE: usize = 64 << 10;

pub(crate) struct Upgraded {
    io: TokioIo<hyper::upgrade::Upgraded>,
    /// The end or the error that a read met after it had already found bytes.
    end: Option<io::Result<()>>,
}

impl Upgraded {
    pub(super) fn new(upgraded: hyper::upgrade::Upgraded) -> Self {
        Self { io: TokioIo::new(upgraded), end: None }
    }
}

impl super::Io for Upgraded {}

impl AsyncRead for Upgraded {
    /// Takes all that has arrived. hyper gives one HTTP/2 frame at a time, and h2 limits how many may wait.
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        while self.end.is_none() && buffer.remaining() > 0 {
            let before = buffer.filled().len();
            match Pin::new(&mut self.io).poll_read(cx, buffer) {
                Poll::Pending if before == start => return Poll::Pending,
                Poll::Pending => break,
                Poll::Ready(Ok(())) if buffer.filled().len() > before => {}
                // This is how h2 reports that the client has closed its socket.
                Poll::Ready(Err(error)) if error.kind() == io::ErrorKind::BrokenPipe => self.end = Some(Ok(())),
                Poll::Ready(end) => self.end = Some(end.map_err(explain)),
            }
        }
        Poll::Ready(if buffer.filled().len() > start { Ok(()) } else { self.end.take().unwrap_or(Ok(())) })
    }
}

impl AsyncWrite for Upgraded {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, &bytes[..bytes.len().min(MAX_WRITE)]).map_err(explain)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.io.is_write_vectored() {
            return Pin::new(&mut self.io).poll_write_vectored(cx, slices);
        }
        if let Some(long) = slices.first().filter(|first| first.len() >= MAX_WRITE) {
            return self.poll_write(cx, long);
        }
        // Each write becomes an HTTP/2 frame, and clients limit small ones, such as a message's header alone.
        let len = slices.iter().map(|slice| slice.len()).sum::<usize>().min(MAX_WRITE);
        let mut joined = Vec::with_capacity(len);
        for slice in slices {
            joined.extend_from_slice(&slice[..slice.len().min(len - joined.len())]);
        }
        self.poll_write(cx, &joined)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx).map_err(explain)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx).map_err(explain)
    }
}

/// Over HTTP/2, hyper gives the kind `Other`, with h2's error inside for a read and behind its own for a write.
fn explain(error: io::Error) -> io::Error {
    let Some(inner) = error.get_ref() else { return error };
    match inner.downcast_ref().or_else(|| error.source()?.downcast_ref()) {
        Some(cause) => StreamOf::Server.explain(cause),
        None if inner.is::<hyper::Error>() => stream_closed(),
        None => error,
    }
}
