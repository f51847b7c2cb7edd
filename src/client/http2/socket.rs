//! The transport beneath h2. It records what h2 does not report: the server's SETTINGS, a GOAWAY's code, and how much
//! of the stream has been flushed.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::filter::Filter;
use super::frames::DataCounter;
use crate::engine::{AnyTransport, Transport};
use crate::error::http2::StreamOf;
use crate::error::{ConnectCause, Http2Error, copy_of};
use crate::handshake::client::preface;
use crate::lock::lock;

/// h2 reads for as long as there is input, and keeps some 250 bytes for each frame, however small. It is made to
/// pause after this much, so that the frames can be taken out.
const READ_BETWEEN_PAUSES: usize = 16 << 10;

/// One handle belongs to h2, and another to the stream.
pub(super) struct Socket<S>(Arc<Mutex<SocketState<S>>>);

struct SocketState<S> {
    io: Transport<S>,
    preface: Preface,
    filter: Filter,
    read_since_pause: usize,
    written: DataCounter,
    /// How many of the stream's bytes `written` had counted at the latest flush.
    flushed: u64,
    /// A write error is hidden from h2, which would stop reading although the server's last messages may still be
    /// waiting.
    write_error: Option<io::Error>,
    writer: Option<Waker>,
}

/// The server's first frame, which must allow the request before that is sent.
enum Preface {
    Arriving(Vec<u8>),
    Checked(Option<Result<(), ConnectCause>>),
}

impl<S> Socket<S> {
    pub(super) fn new(io: Transport<S>, max_head_size: usize) -> Self {
        Self(Arc::new(Mutex::new(SocketState {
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
    pub(super) fn take_preface_check(&self) -> Option<Result<(), ConnectCause>> {
        if let Preface::Checked(verdict) = &mut lock(&self.0).preface { verdict.take() } else { None }
    }

    /// The error that the server has reported for the whole connection, if any.
    pub(super) fn go_away(&self, stream: StreamOf) -> Option<Http2Error> {
        lock(&self.0).filter.go_away().map(|(reason, debug_data)| Http2Error::go_away(*reason, debug_data, stream))
    }

    /// Waits until the transport has `count` of the stream's bytes, as [`DataCounter`] counts them.
    pub(super) fn poll_flushed(&self, cx: &mut Context<'_>, count: u64) -> Poll<io::Result<()>> {
        let mut state = lock(&self.0);
        if state.flushed >= count {
            return Poll::Ready(Ok(()));
        }
        if let Some(error) = &state.write_error {
            return Poll::Ready(Err(copy_of(error)));
        }
        state.writer = Some(cx.waker().clone());
        Poll::Pending
    }

    pub(super) fn visit(&self, visit: &mut dyn FnMut(&TcpStream))
    where
        S: AsyncRead + AsyncWrite + Unpin + 'static,
    {
        lock(&self.0).io.visit_socket(visit);
    }
}

impl<S> Clone for Socket<S> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<S> SocketState<S> {
    fn fail(&mut self, error: io::Error) {
        self.write_error = Some(error);
        self.wake_writer();
    }

    fn wake_writer(&mut self) {
        self.writer.take().into_iter().for_each(Waker::wake);
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> SocketState<S> {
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
            self.preface = Preface::Checked(Some(Err(error.into())));
            return Poll::Ready(Err(kind.into()));
        }
        received.extend_from_slice(input);
        if let Some(verdict) = preface::check(received) {
            self.preface = Preface::Checked(Some(verdict));
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Socket<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (state, start) = (&mut *lock(&self.0), buffer.filled().len());
        while !state.filter.pull(buffer) {
            // h2's buffer is borrowed for the read, so that an idle connection needs none of its own.
            ready!(state.poll_transport(cx, buffer))?;
            match &buffer.filled()[start..] {
                [] if state.filter.is_inside_frame() => return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into())),
                [] => break,
                input => state.filter.push(input),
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
        let state = &mut *lock(&self.0);
        while state.write_error.is_none() {
            match ready!(Pin::new(&mut state.io).poll_write_vectored(cx, slices)) {
                Ok(0) => state.fail(io::ErrorKind::WriteZero.into()),
                Ok(written) => {
                    let mut left = written;
                    for slice in slices {
                        let len = left.min(slice.len());
                        state.written.feed(&slice[..len]);
                        left -= len;
                    }
                    return Poll::Ready(Ok(written));
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => state.fail(error),
            }
        }
        Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let state = &mut *lock(&self.0);
        if state.write_error.is_none() {
            match ready!(Pin::new(&mut state.io).poll_flush(cx)) {
                Ok(()) if state.flushed == state.written.count() => {}
                Ok(()) => {
                    state.flushed = state.written.count();
                    state.wake_writer();
                }
                Err(error) => state.fail(error),
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut lock(&self.0).io).poll_shutdown(cx)
    }
}
