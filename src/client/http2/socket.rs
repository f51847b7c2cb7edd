//! The transport beneath h2, watched for what h2 does not tell.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::filter::Filter;
use super::frames::DataCounter;
use crate::engine::Transport;
use crate::error::http2::StreamOf;
use crate::error::{ConnectCause, Http2Error, copy_of};
use crate::handshake::client::preface;
use crate::lock::lock;

/// h2 reads for as long as there is input, and keeps some 250 bytes for each frame, however small. It is made to
/// pause after this much, so that the frames can be taken out.
const READ_BETWEEN_PAUSES: usize = 16 << 10;

/// One handle belongs to h2, and another to the stream.
pub(super) struct Socket<S>(Arc<Mutex<Watched<S>>>);

struct Watched<S> {
    io: Transport<S>,
    preface: Preface,
    filter: Filter,
    read_since_pause: usize,
    written: DataCounter,
    /// The count of `written` at the latest flush.
    flushed: u64,
    /// Kept from h2, which would stop reading although the server's last messages may still be waiting.
    write_error: Option<io::Error>,
    writer: Option<Waker>,
}

/// The server's first frame, which must allow the request before that is sent.
enum Preface {
    Arriving(Vec<u8>),
    Judged(Option<Result<(), ConnectCause>>),
}

impl<S> Socket<S> {
    pub(super) fn new(io: Transport<S>, max_head_size: usize) -> Self {
        Self(Arc::new(Mutex::new(Watched {
            io,
            preface: Preface::Arriving(Vec::new()),
            filter: Filter::new(max_head_size),
            read_since_pause: 0,
            written: DataCounter::new(),
            flushed: 0,
            write_error: None,
            writer: None,
        })))
    }

    /// Whether the server takes WebSockets, once that is known.
    pub(super) fn take_verdict(&self) -> Option<Result<(), ConnectCause>> {
        if let Preface::Judged(verdict) = &mut lock(&self.0).preface { verdict.take() } else { None }
    }

    /// The error that the server has reported for the whole connection, if any.
    pub(super) fn go_away(&self, stream: StreamOf) -> Option<Http2Error> {
        lock(&self.0).filter.go_away().map(|(reason, debug_data)| Http2Error::go_away(*reason, debug_data, stream))
    }

    /// Waits until the transport has `count` of the stream's bytes, as [`DataCounter`] counts them.
    pub(super) fn poll_flushed(&self, cx: &mut Context<'_>, count: u64) -> Poll<io::Result<()>> {
        let mut watched = lock(&self.0);
        if watched.flushed >= count {
            return Poll::Ready(Ok(()));
        }
        if let Some(error) = &watched.write_error {
            return Poll::Ready(Err(copy_of(error)));
        }
        watched.writer = Some(cx.waker().clone());
        Poll::Pending
    }

    pub(super) fn visit(&self, visit: &mut dyn FnMut(&TcpStream))
    where
        S: 'static,
    {
        lock(&self.0).io.with_socket(visit);
    }
}

impl<S> Clone for Socket<S> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<S> Watched<S> {
    fn fail(&mut self, error: io::Error) {
        self.write_error = Some(error);
        self.wake_writer();
    }

    fn wake_writer(&mut self) {
        self.writer.take().into_iter().for_each(Waker::wake);
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Watched<S> {
    fn poll_transport(&mut self, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let read_before = std::mem::take(&mut self.read_since_pause);
        if read_before >= READ_BETWEEN_PAUSES {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let start = buffer.filled().len();
        let outcome = ready!(Pin::new(&mut self.io).poll_read(cx, buffer));
        let input = &buffer.filled()[start..];
        self.read_since_pause = read_before + input.len();

        let Preface::Arriving(received) = &mut self.preface else { return Poll::Ready(outcome) };
        if let Err(error) = outcome {
            // h2 would keep only the text of the error, which may be a TLS alert.
            let kind = error.kind();
            self.preface = Preface::Judged(Some(Err(error.into())));
            return Poll::Ready(Err(kind.into()));
        }
        received.extend_from_slice(input);
        if let Some(verdict) = preface::check(received) {
            self.preface = Preface::Judged(Some(verdict));
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Socket<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (watched, start) = (&mut *lock(&self.0), buffer.filled().len());
        while !watched.filter.pull(buffer) {
            // h2's buffer is borrowed for the read, so that an idle connection needs none of its own.
            ready!(watched.poll_transport(cx, buffer))?;
            match &buffer.filled()[start..] {
                [] if watched.filter.is_inside_frame() => return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into())),
                [] => break,
                input => watched.filter.push(input),
            }
            buffer.set_filled(start);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Socket<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let watched = &mut *lock(&self.0);
        while watched.write_error.is_none() {
            match ready!(Pin::new(&mut watched.io).poll_write_vectored(cx, slices)) {
                Ok(0) => watched.fail(io::ErrorKind::WriteZero.into()),
                Ok(written) => {
                    let mut left = written;
                    for slice in slices {
                        let len = left.min(slice.len());
                        watched.written.feed(&slice[..len]);
                        left -= len;
                    }
                    return Poll::Ready(Ok(written));
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => watched.fail(error),
            }
        }
        Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let watched = &mut *lock(&self.0);
        if watched.write_error.is_none() {
            match ready!(Pin::new(&mut watched.io).poll_flush(cx)) {
                Ok(()) if watched.flushed == watched.written.count() => {}
                Ok(()) => {
                    watched.flushed = watched.written.count();
                    watched.wake_writer();
                }
                Err(error) => watched.fail(error),
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut lock(&self.0).io).poll_shutdown(cx)
    }
}
