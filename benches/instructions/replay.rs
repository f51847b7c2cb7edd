//! A transport that plays a peer without the kernel, so that only the library's own instructions are counted.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Sends its batch, waits until something has been written back, and so on for a number of rounds. Then it ends.
pub struct Replay {
    batch: Vec<u8>,
    rounds: usize,
    turn: Turn,
}

enum Turn {
    Ours,
    /// The batch is out. As on a socket, the next read has to wait whatever was written meanwhile.
    Sent {
        is_answered: bool,
    },
    Waiting(Waker),
}

impl Replay {
    pub fn new(batch: Vec<u8>, rounds: usize) -> Self {
        Self { batch, rounds, turn: Turn::Ours }
    }

    /// A peer that only listens.
    pub fn silent() -> Self {
        Self { batch: Vec::new(), rounds: usize::MAX, turn: Turn::Ours }
    }
}

impl AsyncRead for Replay {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        match self.turn {
            _ if self.batch.is_empty() => {}
            Turn::Ours if self.rounds == 0 => return Poll::Ready(Ok(())),
            Turn::Ours => {
                buffer.put_slice(&self.batch);
                (self.rounds, self.turn) = (self.rounds - 1, Turn::Sent { is_answered: false });
                return Poll::Ready(Ok(()));
            }
            Turn::Sent { is_answered: true } => {
                self.turn = Turn::Ours;
                cx.waker().wake_by_ref();
            }
            Turn::Sent { is_answered: false } | Turn::Waiting(_) => self.turn = Turn::Waiting(cx.waker().clone()),
        }
        Poll::Pending
    }
}

impl AsyncWrite for Replay {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match std::mem::replace(&mut self.turn, Turn::Ours) {
            Turn::Ours => {}
            Turn::Sent { .. } => self.turn = Turn::Sent { is_answered: true },
            Turn::Waiting(reader) => reader.wake(),
        }
        Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
