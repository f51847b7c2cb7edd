//! The one stream of an HTTP/2 connection, made to behave as a socket does.
//!
//! Whoever reads or writes drives the connection, so a flush ends when the transport has the bytes, and dropping the
//! stream closes the transport. A task does what a kernel does for a socket while the application is away: it takes
//! input up to the window, and answers the server's PING and SETTINGS frames. h2 always wakes that task, which wakes
//! the reader or the writer if there is something for them.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use h2::{RecvStream, SendStream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::task::{AbortHandle, coop};

use super::socket::Socket;
use crate::engine::Io;
use crate::error::http2::StreamOf;
use crate::error::{Http2Error, copy_of};
use crate::lock::lock;

/// How much h2 takes ahead of the socket. It is small, so that accepted writes show a slow link's progress.
pub(super) const SEND_BUFFER: usize = 32 << 10;

/// h2's connection, until it ends.
pub(super) struct Connection<S>(Option<h2::client::Connection<Socket<S>>>);

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    pub(super) fn new(connection: h2::client::Connection<Socket<S>>) -> Self {
        Self(Some(connection))
    }

    /// Reads and writes. Ready once the connection has ended; the stream then tells why.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(connection) = &mut self.0 {
            let _ = ready!(Pin::new(connection).poll(cx));
            self.0 = None;
        }
        Poll::Ready(())
    }
}

pub(super) struct Stream<S: AsyncRead + AsyncWrite + Unpin> {
    driver: Arc<Mutex<Driver<S>>>,
    task: AbortHandle,
    socket: Socket<S>,
    /// `None` only while the stream is being dropped.
    send: Option<SendStream<Bytes>>,
    /// What h2 has been given, counted as [`Socket::poll_flushed`] does.
    sent: u64,
    is_shut_down: bool,
}

/// What the stream shares with its task.
struct Driver<S> {
    connection: Connection<S>,
    input: Input,
    /// The payload that waits for the reader. The window bounds it, and is reopened only as this is read.
    unread: VecDeque<u8>,
    reader: Option<Waker>,
    task: Waker,
}

enum Input {
    Open(RecvStream),
    Ended(io::Result<()>),
}

impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream<S> {
    pub(super) fn new(connection: Connection<S>, socket: Socket<S>, send: SendStream<Bytes>, recv: RecvStream) -> Self {
        let driver = Arc::new(Mutex::new(Driver {
            connection,
            input: Input::Open(recv),
            unread: VecDeque::new(),
            reader: None,
            task: Waker::noop().clone(),
        }));
        // An aborted task is dropped later, and must not keep the transport open until then.
        let weak = Arc::downgrade(&driver);
        let task = tokio::spawn(poll_fn(move |cx| {
            let Some(driver) = weak.upgrade() else { return Poll::Ready(()) };
            let mut driver = lock(&driver);
            driver.task.clone_from(cx.waker());
            driver.drive()
        }));
        Self { driver, task: task.abort_handle(), socket, send: Some(send), sent: 0, is_shut_down: false }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Stream<S> {
    fn drive(&self) -> Poll<()> {
        lock(&self.driver).drive()
    }

    /// A GOAWAY is the cause of whatever fails after it.
    fn prefer_go_away(&self, error: io::Error) -> io::Error {
        self.socket.go_away(StreamOf::Client).map_or(error, Http2Error::into_io)
    }

    fn send(&mut self) -> io::Result<&mut SendStream<Bytes>> {
        self.send.as_mut().ok_or_else(|| io::ErrorKind::NotConnected.into())
    }

    /// Waits until h2 would take some of `len` bytes, and says how many.
    fn poll_room(&mut self, cx: &mut Context<'_>, len: usize) -> Poll<io::Result<usize>> {
        self.send()?.reserve_capacity(len.min(SEND_BUFFER));
        if self.send()?.capacity() == 0 {
            let _ = self.drive();
        }
        loop {
            if let Poll::Ready(error) = self.poll_reset(cx) {
                return Poll::Ready(Err(error));
            }
            let send = self.send()?;
            if let room @ 1.. = send.capacity() {
                return Poll::Ready(Ok(room.min(len)));
            }
            ready!(send.poll_capacity(cx)).ok_or(io::ErrorKind::BrokenPipe)?.map_err(into_io)?;
        }
    }

    /// Waits until the stream or the connection has failed.
    fn poll_reset(&mut self, cx: &mut Context<'_>) -> Poll<io::Error> {
        match self.send() {
            Ok(send) => send.poll_reset(cx).map(|reset| into_io(reset.map_or_else(|error| error, Into::into))),
            Err(error) => Poll::Ready(error),
        }
    }

    fn end_output(&mut self) -> io::Result<()> {
        if !self.is_shut_down {
            self.send()?.send_data(Bytes::new(), true).map_err(into_io)?;
            (self.sent, self.is_shut_down) = (self.sent + 1, true);
        }
        Ok(())
    }

    /// Ends the stream and the connection, writing only what the transport takes without waiting.
    fn hang_up(&mut self) {
        let _ = self.end_output();
        let mut driver = lock(&self.driver);
        let _ = driver.drive();
        // Dropping the last handle makes h2 send GOAWAY. That is done only if the server has ended its side, because h2
        // would reset an open stream, and the server could then discard what it has not read yet.
        if matches!(driver.input, Input::Ended(_)) {
            self.send = None;
            let _ = driver.drive();
        }
        driver.connection.0 = None;
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Driver<S> {
    /// Lets h2 read and write, and takes what has arrived. Ready once the connection has ended.
    fn drive(&mut self) -> Poll<()> {
        let ended = self.connection.poll(&mut Context::from_waker(&self.task));
        // No waker is needed, since the stream changes only while the connection is polled.
        while let Input::Open(recv) = &mut self.input
            && let Poll::Ready(next) = recv.poll_data(&mut Context::from_waker(Waker::noop()))
        {
            match next {
                Some(Ok(data)) => self.unread.extend(&data[..]),
                Some(Err(error)) => self.input = Input::Ended(end_of_input(error)),
                None => self.input = Input::Ended(Ok(())),
            }
            self.reader.take().into_iter().for_each(Waker::wake);
        }
        ended
    }

    fn poll_read(&mut self, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.reader = None;
        if self.unread.is_empty() {
            let _ = self.drive();
        }
        if self.unread.is_empty() {
            if let Input::Ended(end) = &self.input {
                return Poll::Ready(end.as_ref().map_err(copy_of).copied());
            }
            self.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let (front, _) = self.unread.as_slices();
        let len = front.len().min(buffer.remaining());
        buffer.put_slice(&front[..len]);
        self.unread.drain(..len);
        if self.unread.is_empty() {
            self.unread = VecDeque::new();
        }
        if let Input::Open(recv) = &mut self.input {
            // This fails only for more than was received.
            let _ = recv.flow_control().release_capacity(len);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Io for Stream<S> {
    fn visit_socket(&self, visit: &mut dyn FnMut(&TcpStream)) {
        self.socket.visit(visit);
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Stream<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let room = buffer.remaining();
        let outcome = ready!(lock(&self.driver).poll_read(cx, buffer));
        let go_away = (buffer.remaining() == room).then(|| self.socket.go_away(StreamOf::Client)).flatten();
        Poll::Ready(go_away.map_or(outcome, |error| Err(error.into_io())))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Stream<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let len @ 1.. = slices.iter().map(|slice| slice.len()).sum() else { return Poll::Ready(Ok(0)) };
        let room = ready!(self.poll_room(cx, len)).map_err(|error| self.prefer_go_away(error))?;
        let mut data = Vec::with_capacity(room);
        for slice in slices {
            data.extend_from_slice(&slice[..slice.len().min(room - data.len())]);
        }
        self.send()?.send_data(data.into(), false).map_err(|error| self.prefer_go_away(into_io(error)))?;
        self.sent += room as u64;
        Poll::Ready(Ok(room))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let ended = self.drive();
        // The reset is checked before the flush. In the other order, the task could write the rest and then fail
        // between the two checks, and a flush that succeeded would be reported as failed.
        let reset = self.poll_reset(cx);
        let outcome = match (self.socket.poll_flushed(cx, self.sent), reset) {
            (Poll::Ready(outcome), _) => Poll::Ready(outcome),
            (Poll::Pending, Poll::Ready(error)) => Poll::Ready(Err(error)),
            (Poll::Pending, Poll::Pending) => ended.map(|()| Err(io::ErrorKind::BrokenPipe.into())),
        };
        outcome.map_err(|error| self.prefer_go_away(error))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.end_output().map_err(|error| self.prefer_go_away(error))?;
        self.poll_flush(cx)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Drop for Stream<S> {
    fn drop(&mut self) {
        self.task.abort();
        if !std::thread::panicking() {
            // The dropping task may have spent Tokio's cooperative budget, which would make these last writes pend.
            let hang_up = coop::unconstrained(async { self.hang_up() });
            let _ = pin!(hang_up).poll(&mut Context::from_waker(Waker::noop()));
        }
    }
}

/// A server that hangs up or gives up the stream has ended the input, as one that closes a socket has.
fn end_of_input(error: h2::Error) -> io::Result<()> {
    let has_hung_up = error.get_io().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe);
    let has_given_up = matches!(error.reason(), Some(h2::Reason::NO_ERROR | h2::Reason::CANCEL));
    if has_hung_up || has_given_up { Ok(()) } else { Err(into_io(error)) }
}

fn into_io(error: h2::Error) -> io::Error {
    StreamOf::Client.explain(&error)
}
