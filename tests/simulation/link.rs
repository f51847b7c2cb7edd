//! A transport that does everything its contract allows: short reads and writes, `Pending` anywhere, holding bytes
//! back until a flush, and remembering only the last waker.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use rand::prelude::*;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// What happens to one direction once so many bytes have passed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    None,
    Cut {
        after: usize,
        reset: bool,
    },
    /// The last two break the contract, to show that the checks notice.
    LoseWakeUps {
        after: usize,
    },
    DropByte {
        after: usize,
    },
}

pub struct Pipe {
    rng: StdRng,
    fault: Fault,
    capacity: usize,
    largest_move: usize,
    hiccups: f64,
    holds_back: bool,
    held: VecDeque<u8>,
    bytes: VecDeque<u8>,
    pub passed: usize,
    writer_gone: bool,
    reader_gone: bool,
    wakers: [Option<Waker>; 2],
}

const READER: usize = 0;
const WRITER: usize = 1;

pub struct End {
    incoming: Arc<Mutex<Pipe>>,
    pub outgoing: Arc<Mutex<Pipe>>,
}

pub fn link(rng: &mut StdRng, scale: usize, faults: [Fault; 2]) -> [End; 2] {
    let [up, down] = faults.map(|fault| {
        Arc::new(Mutex::new(Pipe {
            fault,
            capacity: scale * [1, 7, 100, 100_000].choose(rng).unwrap(),
            largest_move: scale * [1, 5, 300, 100_000].choose(rng).unwrap(),
            hiccups: *[0.0, 0.05, 0.4].choose(rng).unwrap(),
            holds_back: rng.random_bool(0.3),
            rng: StdRng::from_rng(rng),
            held: VecDeque::new(),
            bytes: VecDeque::new(),
            passed: 0,
            writer_gone: false,
            reader_gone: false,
            wakers: [None, None],
        }))
    });
    [End { incoming: down.clone(), outgoing: up.clone() }, End { incoming: up, outgoing: down }]
}

impl Pipe {
    fn wake(&mut self, side: usize) {
        let lost = matches!(self.fault, Fault::LoseWakeUps { after } if self.passed > after);
        self.wakers[side].take().filter(|_| !lost).into_iter().for_each(Waker::wake);
    }

    fn wait<T>(&mut self, side: usize, cx: &Context<'_>) -> Poll<T> {
        self.wakers[side] = Some(cx.waker().clone());
        Poll::Pending
    }

    fn is_cut(&self) -> bool {
        matches!(self.fault, Fault::Cut { after, .. } if self.passed >= after)
    }

    fn some_of(&mut self, available: usize) -> usize {
        self.rng.random_range(1..=self.largest_move).min(available)
    }

    /// Moves held bytes to where the reader sees them.
    fn release(&mut self) {
        let len = self.held.len().min(self.capacity - self.bytes.len());
        self.bytes.extend(self.held.drain(..len));
        if len > 0 {
            self.wake(READER);
        }
    }
}

/// Sometimes refuses for no reason, and wakes whoever asked last, at once or later.
fn hiccup(shared: &Arc<Mutex<Pipe>>, side: usize, cx: &Context<'_>) -> Poll<()> {
    let pipe = &mut *shared.lock().unwrap();
    if !pipe.rng.random_bool(pipe.hiccups) {
        return Poll::Ready(());
    }
    let (shared, delay) = (shared.clone(), pipe.rng.random_range(0..30u64).saturating_sub(26));
    tokio::spawn(async move {
        if delay > 0 {
            tokio::time::sleep(Duration::from_millis(delay)).await;
        }
        shared.lock().unwrap().wake(side);
    });
    pipe.wait(side, cx)
}

impl AsyncRead for End {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        ready!(hiccup(&self.incoming, READER, cx));
        let pipe = &mut *self.incoming.lock().unwrap();
        let mut len = pipe.some_of(pipe.bytes.len().min(buffer.remaining()));
        match pipe.fault {
            Fault::Cut { reset: true, .. } if pipe.is_cut() => {
                return Poll::Ready(Err(ErrorKind::ConnectionReset.into()));
            }
            Fault::Cut { .. } if pipe.is_cut() => return Poll::Ready(Ok(())),
            Fault::Cut { after, .. } => len = len.min(after - pipe.passed),
            _ => {}
        }
        if len == 0 {
            return if pipe.writer_gone { Poll::Ready(Ok(())) } else { pipe.wait(READER, cx) };
        }
        let mut bytes: Vec<u8> = pipe.bytes.drain(..len).collect();
        if matches!(pipe.fault, Fault::DropByte { after } if pipe.passed >= after && len > 1) {
            (_, pipe.fault) = (bytes.pop(), Fault::None);
        }
        buffer.put_slice(&bytes);
        pipe.passed += len;
        pipe.wake(WRITER);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for End {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(hiccup(&self.outgoing, WRITER, cx));
        let pipe = &mut *self.outgoing.lock().unwrap();
        assert!(!pipe.writer_gone, "a write after shutdown");
        if pipe.reader_gone || pipe.is_cut() {
            return Poll::Ready(Err(ErrorKind::BrokenPipe.into()));
        }
        pipe.release();
        let room = pipe.capacity - if pipe.holds_back { pipe.held.len() } else { pipe.bytes.len() };
        if room == 0 {
            return pipe.wait(WRITER, cx);
        }
        let len = pipe.some_of(room.min(slices.iter().map(|slice| slice.len()).sum()));
        pipe.held.extend(slices.iter().flat_map(|slice| slice.iter()).take(len));
        if !pipe.holds_back {
            pipe.release();
        }
        Poll::Ready(Ok(len))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(hiccup(&self.outgoing, WRITER, cx));
        let pipe = &mut *self.outgoing.lock().unwrap();
        pipe.release();
        if pipe.held.is_empty() {
            Poll::Ready(Ok(()))
        } else if pipe.reader_gone || pipe.is_cut() {
            Poll::Ready(Err(ErrorKind::BrokenPipe.into()))
        } else {
            pipe.wait(WRITER, cx)
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(cx))?;
        let pipe = &mut *self.outgoing.lock().unwrap();
        pipe.writer_gone = true;
        pipe.wake(READER);
        Poll::Ready(Ok(()))
    }
}

impl Drop for End {
    fn drop(&mut self) {
        if let (Ok(mut outgoing), Ok(mut incoming)) = (self.outgoing.lock(), self.incoming.lock()) {
            (outgoing.writer_gone, incoming.reader_gone) = (true, true);
            outgoing.wake(READER);
            incoming.wake(WRITER);
        }
    }
}
