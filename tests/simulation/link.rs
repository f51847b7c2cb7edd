//! A transport that does everything its contract allows: short reads and writes, `Pending` anywhere, holding bytes
//! back until a flush, and remembering only the last waker. It logs all that it is asked to do.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use rand::prelude::*;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::coop;

use crate::Random;
use crate::clock::{Clock, lock, millis};

/// A capacity that no schedule fills.
pub const BOTTOMLESS: usize = 1 << 30;

/// How one direction behaves.
#[derive(Clone, Debug)]
pub struct Shape {
    pub capacity: usize,
    pub largest_move: usize,
    /// The chance of a `Pending` for no reason.
    pub hiccups: f64,
    /// Like TLS, it keeps what it takes until the next write or flush.
    pub holds_back: bool,
    /// Like Tokio's transports, it spends the task's budget and does nothing once that is gone.
    pub is_cooperative: bool,
    /// It carries `capacity` bytes in this time.
    pub pace: Option<Duration>,
    pub fault: Fault,
}

/// What goes wrong in one direction. `after` counts the bytes that have passed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    None,
    Cut {
        after: usize,
        reset: bool,
    },
    /// Nothing more arrives, not even the end.
    Silence {
        after: usize,
    },
    /// This and the rest break the contract, to show that the checks notice.
    LoseWakeUps,
    FlipBit,
    PretendToFlush,
    HideRefusals,
}

/// What has happened in one direction. Offsets count from its first byte.
#[derive(Clone, Default)]
pub struct Log {
    /// All that the transport took.
    pub bytes: Vec<u8>,
    /// How much of that is no longer held back.
    pub released: usize,
    /// How much of that was read.
    pub passed: usize,
    pub writes: Vec<Write>,
    /// The time of each read, and the offset that it reached.
    pub reads: Vec<(Duration, usize)>,
    pub last_read_waited: bool,
    /// When the reader first found the end.
    pub end_read_at: Option<Duration>,
    pub is_shut_down: bool,
    /// When the writer let go of the transport.
    pub dropped_at: Option<Duration>,
    /// Whether a write or a flush had been refused in that same poll.
    pub refused_at_drop: bool,
}

/// A call to write or flush.
#[derive(Clone, Copy, Debug)]
pub struct Write {
    pub at: Duration,
    /// How much the transport had taken after it.
    pub offset: usize,
    pub answer: Answer,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answer {
    Took,
    Flushed,
    Full,
    Hiccup,
    Failed,
}

pub struct Pipe {
    pub log: Log,
    shape: Shape,
    rng: Random,
    clock: Arc<Clock>,
    /// What may still pass before the pace makes the reader wait.
    allowance: usize,
    refused_in_poll: Option<usize>,
    writer_gone: bool,
    reader_gone: bool,
    wakers: [Option<Waker>; 2],
}

pub type SharedPipe = Arc<Mutex<Pipe>>;

const READER: usize = 0;
const WRITER: usize = 1;

pub struct End {
    incoming: SharedPipe,
    pub outgoing: SharedPipe,
}

/// Two ends, each of which writes to a direction of its shape.
pub fn link(rng: &mut Random, clock: &Arc<Clock>, shapes: [Shape; 2]) -> [End; 2] {
    let [up, down] = shapes.map(|shape| {
        Arc::new(Mutex::new(Pipe {
            log: Log::default(),
            allowance: shape.capacity,
            shape,
            rng: Random::from_rng(rng),
            clock: clock.clone(),
            refused_in_poll: None,
            writer_gone: false,
            reader_gone: false,
            wakers: [None, None],
        }))
    });
    [End { incoming: down.clone(), outgoing: up.clone() }, End { incoming: up, outgoing: down }]
}

impl Shape {
    /// It never makes a task wait.
    pub const WIDE: Self = Self {
        capacity: BOTTOMLESS,
        largest_move: BOTTOMLESS,
        hiccups: 0.0,
        holds_back: false,
        is_cooperative: false,
        pace: None,
        fault: Fault::None,
    };

    /// Scaled to the `volume` that it will carry, so that no schedule takes more than some hundreds of moves.
    pub fn choose(rng: &mut Random, volume: usize, paces: &[Duration]) -> Self {
        let unit = 1 + volume / 200;
        let capacity = *[unit, 7 * unit, 50 * unit, BOTTOMLESS].choose(rng).unwrap();
        Self {
            capacity,
            largest_move: *[2 * unit, 10 * unit, BOTTOMLESS, BOTTOMLESS].choose(rng).unwrap(),
            hiccups: *[0.0, 0.0, 0.05, 0.4].choose(rng).unwrap(),
            holds_back: rng.random_bool(0.3),
            is_cooperative: rng.random(),
            pace: paces.choose(rng).copied().filter(|pace| !pace.is_zero() && capacity != BOTTOMLESS),
            fault: Fault::None,
        }
    }
}

impl Log {
    /// When the transport took the byte before `offset`.
    pub fn taken_at(&self, offset: usize) -> Duration {
        self.writes[self.writes.partition_point(|write| write.offset < offset)].at
    }

    /// When the byte before `offset` was read.
    pub fn read_at(&self, offset: usize) -> Option<Duration> {
        self.reads.get(self.reads.partition_point(|read| read.1 < offset)).map(|read| read.0)
    }

    pub fn last_read_at(&self) -> Duration {
        self.reads.last().map_or(Duration::ZERO, |read| read.0)
    }

    pub fn last(&self, answer: Answer) -> Option<Duration> {
        self.writes.iter().rfind(|write| write.answer == answer).map(|write| write.at)
    }
}

impl Pipe {
    /// Forgets all that has passed, and takes another shape.
    #[cfg(feature = "hixie")]
    pub fn restart(&mut self, shape: Shape) {
        (self.log, self.allowance, self.shape, self.wakers) = (Log::default(), shape.capacity, shape, [None, None]);
    }

    fn read(&mut self, cx: &Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (start, waiting) = (self.log.passed, self.log.released - self.log.passed);
        let mut len = self.some_of(waiting.min(buffer.remaining()).min(self.allowance));
        match self.shape.fault {
            Fault::Cut { reset: true, .. } if self.is_cut() => {
                return Poll::Ready(Err(ErrorKind::ConnectionReset.into()));
            }
            Fault::Cut { .. } if self.is_cut() => return Poll::Ready(Ok(())),
            Fault::Cut { after, .. } | Fault::Silence { after } => len = len.min(after - start),
            _ => {}
        }
        if len == 0 {
            let has_ended = self.writer_gone && waiting == 0 && !self.is_silent();
            return if has_ended { Poll::Ready(Ok(())) } else { self.wait(READER, cx) };
        }
        buffer.put_slice(&self.log.bytes[start..start + len]);
        if self.shape.fault == Fault::FlipBit && len > 20 {
            *buffer.filled_mut().last_mut().unwrap() ^= 1;
        }
        self.log.passed += len;
        self.log.reads.push((self.clock.now(), self.log.passed));
        self.wake(WRITER);
        Poll::Ready(Ok(()))
    }

    fn write(&mut self, cx: &Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        assert!(!self.writer_gone, "a write after shutdown");
        if self.is_broken() {
            return self.fail();
        }
        self.release();
        let start = self.log.bytes.len();
        let room =
            self.shape.capacity - (start - if self.shape.holds_back { self.log.released } else { self.log.passed });
        if room == 0 {
            self.answer(Answer::Full);
            return self.wait(WRITER, cx);
        }
        let len = self.some_of(room);
        for slice in slices {
            let left = start + len - self.log.bytes.len();
            self.log.bytes.extend_from_slice(&slice[..slice.len().min(left)]);
        }
        if !self.shape.holds_back {
            self.release();
        }
        self.answer(Answer::Took);
        Poll::Ready(Ok(self.log.bytes.len() - start))
    }

    fn flush(&mut self, cx: &Context<'_>) -> Poll<io::Result<()>> {
        self.release();
        if self.log.released == self.log.bytes.len() || self.shape.fault == Fault::PretendToFlush {
            self.answer(Answer::Flushed);
            Poll::Ready(Ok(()))
        } else if self.is_broken() {
            self.fail()
        } else {
            self.answer(Answer::Full);
            self.wait(WRITER, cx)
        }
    }

    fn fail<T>(&mut self) -> Poll<io::Result<T>> {
        self.answer(Answer::Failed);
        Poll::Ready(Err(ErrorKind::BrokenPipe.into()))
    }

    fn answer(&mut self, answer: Answer) {
        self.log.writes.push(Write { at: self.clock.now(), offset: self.log.bytes.len(), answer });
        if matches!(answer, Answer::Full | Answer::Hiccup) && self.shape.fault != Fault::HideRefusals {
            self.refused_in_poll = Some(self.clock.poll());
        }
    }

    /// Moves held bytes to where the reader sees them.
    fn release(&mut self) {
        let released = self.log.bytes.len().min(self.log.passed + self.shape.capacity);
        if std::mem::replace(&mut self.log.released, released) < released {
            self.wake(READER);
        }
    }

    fn wake(&mut self, side: usize) {
        let is_lost = self.shape.fault == Fault::LoseWakeUps && self.log.passed > 20;
        self.wakers[side].take().filter(|_| !is_lost).into_iter().for_each(Waker::wake);
    }

    fn wait<T>(&mut self, side: usize, cx: &Context<'_>) -> Poll<T> {
        self.wakers[side] = Some(cx.waker().clone());
        Poll::Pending
    }

    fn is_cut(&self) -> bool {
        matches!(self.shape.fault, Fault::Cut { after, .. } if self.log.passed >= after)
    }

    fn is_silent(&self) -> bool {
        matches!(self.shape.fault, Fault::Silence { after } if self.log.passed >= after)
    }

    fn is_broken(&self) -> bool {
        self.is_cut() || (self.reader_gone && !self.is_silent())
    }

    fn some_of(&mut self, available: usize) -> usize {
        self.rng.random_range(1..=self.shape.largest_move).min(available)
    }
}

/// Makes one call, unless the task's budget is spent or the pipe refuses for no reason.
fn call<T>(
    shared: &SharedPipe,
    side: usize,
    cx: &mut Context<'_>,
    work: impl FnOnce(&mut Pipe, &Context<'_>) -> Poll<T>,
) -> Poll<T> {
    let pipe = &mut *lock(shared);
    pipe.clock.step();
    let budget = if pipe.shape.is_cooperative { Some(ready!(coop::poll_proceed(cx))) } else { None };
    // One that came on top of a wait would wake the caller to cause more of them, for ever.
    let may_hiccup = pipe.shape.hiccups > 0.0 && pipe.wakers[side].is_none() && !pipe.clock.is_stopped();
    if may_hiccup && pipe.rng.random_bool(pipe.shape.hiccups) {
        later(shared, millis(pipe.rng.random_range(0..30u64).saturating_sub(26)), move |pipe| pipe.wake(side));
        if side == WRITER {
            pipe.answer(Answer::Hiccup);
        }
        return pipe.wait(side, cx);
    }
    let output = ready!(work(pipe, cx));
    budget.inspect(|budget| budget.made_progress());
    Poll::Ready(output)
}

fn later(shared: &SharedPipe, delay: Duration, work: impl FnOnce(&mut Pipe) + Send + 'static) {
    let shared = shared.clone();
    tokio::spawn(async move {
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        work(&mut lock(&shared));
    });
}

impl AsyncRead for End {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let poll = call(&self.incoming, READER, cx, |pipe, cx| pipe.read(cx, buffer));
        let (pipe, len) = (&mut *lock(&self.incoming), buffer.filled().len() - before);
        pipe.log.last_read_waited = poll.is_pending();
        if len == 0 && matches!(poll, Poll::Ready(Ok(()))) {
            pipe.log.end_read_at.get_or_insert(pipe.clock.now());
        }
        if let Some(pace) = pipe.shape.pace.filter(|_| len > 0) {
            if pipe.allowance == pipe.shape.capacity {
                later(&self.incoming, pace, |pipe| {
                    pipe.allowance = pipe.shape.capacity;
                    if pipe.log.released > pipe.log.passed {
                        pipe.wake(READER);
                    }
                });
            }
            pipe.allowance -= len;
        }
        poll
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
        call(&self.outgoing, WRITER, cx, |pipe, cx| pipe.write(cx, slices))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        call(&self.outgoing, WRITER, cx, Pipe::flush)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        call(&self.outgoing, WRITER, cx, |pipe, cx| {
            if pipe.log.released < pipe.log.bytes.len() {
                ready!(pipe.flush(cx))?;
            }
            (pipe.writer_gone, pipe.log.is_shut_down) = (true, true);
            pipe.wake(READER);
            Poll::Ready(Ok(()))
        })
    }
}

impl Drop for End {
    fn drop(&mut self) {
        let (outgoing, incoming) = (&mut *lock(&self.outgoing), &mut *lock(&self.incoming));
        (outgoing.writer_gone, incoming.reader_gone) = (true, true);
        outgoing.log.dropped_at = Some(outgoing.clock.now());
        outgoing.log.refused_at_drop = outgoing.refused_in_poll == Some(outgoing.clock.poll());
        outgoing.wake(READER);
        incoming.wake(WRITER);
    }
}
