//! h2's errors, as the errors that the application sees.

use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use hyper::client::conn::http2::handshake;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::AsyncWrite;

use crate::error::ConnectCause;

/// Why an opening failed.
///
/// [`ConnectCause::Http2`] holds a `hyper::Error`, which has no constructor. hyper makes one around the error of a
/// transport whose first write fails, before it has spawned anything.
pub(super) fn cause(error: h2::Error) -> ConnectCause {
    let transport = TokioIo::new(tokio::io::join(tokio::io::empty(), FailingWriter(Some(into_io(error)))));
    let attempt = pin!(handshake::<_, _, String>(TokioExecutor::new(), transport));
    match attempt.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(Err(error)) => ConnectCause::Http2(error),
        _ => ConnectCause::ClosedEarly,
    }
}

/// How the input ends. A server that hangs up or gives up the stream has ended it, as one that closes a socket has.
pub(super) fn end_of_input(error: h2::Error) -> io::Result<()> {
    let has_hung_up = error.get_io().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe);
    let has_given_up = matches!(error.reason(), Some(h2::Reason::NO_ERROR | h2::Reason::CANCEL));
    if has_hung_up || has_given_up { Ok(()) } else { Err(into_io(error)) }
}

pub(super) fn into_io(error: h2::Error) -> io::Error {
    io::Error::new(error.get_io().map_or(io::ErrorKind::ConnectionReset, io::Error::kind), error)
}

struct FailingWriter(Option<io::Error>);

impl AsyncWrite for FailingWriter {
    fn poll_write(mut self: Pin<&mut Self>, _: &mut Context<'_>, _: &[u8]) -> Poll<io::Result<usize>> {
        Poll::Ready(self.0.take().map_or(Ok(0), Err))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
