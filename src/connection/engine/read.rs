//! Reading, and all that happens while a read waits.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{BufMut, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::coop;
use tokio_util::io::poll_read_buf;

use super::{Engine, Wakers};
use crate::error::Error;
use crate::message::{Chunk, Event, Message};
use crate::pool::Scratch;
use crate::protocol::{Clock, Failure, Phase, Step, Time, Want};

/// Bounds one poll even if the transport is always ready and knows nothing of Tokio's budget.
const MAX_STEPS: usize = 256;

/// The middle of a long frame is read straight into its message, in pieces that stay in the processor's cache.
const DIRECT_READ: std::ops::Range<usize> = 32 << 10..256 << 10;

type Next<T> = Poll<Option<Result<T, Error>>>;

impl<S: AsyncRead + AsyncWrite + Unpin> Engine<S> {
    #[inline(always)]
    pub(in crate::connection) fn poll_message(&mut self, wakers: Wakers<'_>) -> Next<Message> {
        // The rest of a burst takes this short way.
        let mut input = &self.unread[self.unread_from..];
        if let Some(message) = self.protocol.receive_simple(&mut input) {
            self.consumed_unread(input.len());
            return Poll::Ready(Some(Ok(message)));
        }
        self.poll_next(wakers, Want::Whole, |step| match step {
            Step::Data(chunk) => Some(chunk.data),
            _ => None,
        })
    }

    pub(in crate::connection) fn poll_event(&mut self, wakers: Wakers<'_>) -> Next<Event> {
        self.poll_next(wakers, Want::Whole, |step| match step {
            Step::Data(chunk) => Some(Event::Message(chunk.data)),
            Step::Control(event) => Some(event),
            _ => None,
        })
    }

    pub(in crate::connection) fn poll_chunk(&mut self, wakers: Wakers<'_>) -> Next<Chunk> {
        self.poll_next(wakers, Want::Chunks, |step| match step {
            Step::Data(chunk) => Some(chunk),
            _ => None,
        })
    }

    /// The next payload bytes; never none of them.
    pub(in crate::connection) fn poll_bytes(&mut self, wakers: Wakers<'_>) -> Next<Bytes> {
        self.poll_next(wakers, Want::Chunks, |step| match step {
            Step::Data(chunk) => Some(chunk.data.into_bytes()).filter(|bytes| !bytes.is_empty()),
            _ => None,
        })
    }

    /// Discards messages until the end.
    pub(in crate::connection) fn poll_drain(&mut self, wakers: Wakers<'_>) -> Poll<Result<(), Error>> {
        match ready!(self.poll_next(wakers, Want::Chunks, |_| None::<()>)) {
            Some(Err(error)) => Poll::Ready(Err(error)),
            _ => Poll::Ready(self.protocol.outcome()),
        }
    }

    /// Steps until `pick` takes something or the connection has ended.
    #[inline(never)]
    fn poll_next<T>(&mut self, wakers: Wakers<'_>, want: Want, pick: impl Fn(Step) -> Option<T>) -> Next<T> {
        for _ in 0..MAX_STEPS {
            let step = match self.protocol.phase() {
                Phase::Open | Phase::Closing => ready!(self.poll_step(wakers, want)),
                Phase::Finishing | Phase::Lingering => {
                    ready!(self.poll_finish(wakers));
                    continue;
                }
                Phase::PeerClosed => return Poll::Ready(None),
                Phase::Ended => {
                    self.release_if_ended();
                    return Poll::Ready(self.protocol.take_error().map(Err));
                }
            };
            if let Some(item) = pick(step) {
                // The application may be away for long, and a pong must not wait for it.
                if self.protocol.is_urgent() {
                    let _ = self.poll_write_out(wakers.shared);
                }
                return Poll::Ready(Some(Ok(item)));
            }
        }
        let _ = self.poll_write_out(wakers.shared);
        wakers.own.wake_by_ref();
        Poll::Pending
    }

    /// Parses input that is at hand, or else reads more.
    #[inline]
    fn poll_step(&mut self, wakers: Wakers<'_>, want: Want) -> Poll<Step> {
        if self.poll_pace(wakers.own).is_pending() {
            self.protocol.write_interrupted();
            return Poll::Pending;
        }
        if !self.unread.is_empty() || self.protocol.is_mid_message() {
            let mut input = &self.unread[self.unread_from..];
            let step = self.protocol.receive(&mut input, want, &self.timer);
            self.consumed_unread(input.len());
            if !matches!(step, Step::NeedInput) {
                return Poll::Ready(step);
            }
        }
        self.attend_before_reading(wakers);
        if !self.protocol.is_reading() {
            return Poll::Ready(Step::Again);
        }
        match self.poll_read(wakers, want) {
            Poll::Pending => self.poll_idle(wakers).map(|()| Step::Again),
            ready => ready,
        }
    }

    /// Does what cannot wait for a pause in the input, which a flooding peer never gives.
    #[inline]
    fn attend_before_reading(&mut self, wakers: Wakers<'_>) {
        self.obey_orders();
        if self.protocol.is_urgent() || self.has_mail() {
            self.write_with_mail(wakers);
        }
        if self.protocol.hard_deadline() != Time::NEVER && coop::has_budget_remaining() {
            self.protocol.check_hard_deadline(self.timer.now());
        }
    }

    #[inline]
    fn poll_read(&mut self, wakers: Wakers<'_>, want: Want) -> Poll<Step> {
        let cx = &mut Context::from_waker(wakers.own);
        let room = self.protocol.direct_room();
        if room >= DIRECT_READ.start && want == Want::Whole {
            return self.poll_read_direct(cx, room.min(DIRECT_READ.end));
        }
        let mut scratch = Scratch::filled();
        let mut buffer = ReadBuf::new(&mut scratch);
        let result = ready!(Pin::new(&mut self.transport).poll_read(cx, &mut buffer));
        let mut input = buffer.filled();
        if !self.note_read(result.map(|()| input.len())) {
            return Poll::Ready(Step::Again);
        }
        let step = self.protocol.receive(&mut input, want, &self.timer);
        if !input.is_empty() {
            self.keep_unread(input);
        }
        Poll::Ready(step)
    }

    #[inline(never)]
    fn poll_read_direct(&mut self, cx: &mut Context<'_>, room: usize) -> Poll<Step> {
        let mut result = Poll::Pending;
        let read =
            |bytes: &mut Vec<u8>| result = poll_read_buf(Pin::new(&mut self.transport), cx, &mut bytes.limit(room));
        self.protocol.receive_direct(read, &self.timer);
        self.note_read(ready!(result));
        Poll::Ready(Step::Again)
    }

    /// Tells the state machine how a read went, and returns whether bytes came.
    #[inline]
    fn note_read(&mut self, result: io::Result<usize>) -> bool {
        match result {
            Ok(bytes @ 1..) => {
                self.protocol.heard(bytes, &self.timer);
                return true;
            }
            Ok(0) => self.protocol.read_ended(&self.timer),
            // This is how rustls reports an end without close_notify. Frames show for themselves if they were cut.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => self.protocol.read_ended(&self.timer),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => self.protocol.abort(Failure::Io(error)),
        }
        false
    }

    /// There is nothing to read: writes what is queued, then waits. Ready means that something changed.
    #[inline]
    fn poll_idle(&mut self, wakers: Wakers<'_>) -> Poll<()> {
        self.write_with_mail(wakers);
        if !self.protocol.is_reading() {
            return Poll::Ready(());
        }
        // Mail that came before the waker was registered woke nobody.
        match self.poll_interruption(wakers, self.protocol.silence_deadline()) {
            Poll::Pending if !self.has_mail() => Poll::Pending,
            _ => Poll::Ready(()),
        }
    }

    #[inline]
    fn write_with_mail(&mut self, wakers: Wakers<'_>) {
        if self.has_mail() {
            self.take_mail(self.protocol.shared.config.write_queue_size);
        }
        let _ = self.poll_write_out(wakers.shared);
    }

    /// Mail waits in its bounded backlog until the transport has taken everything before it.
    #[inline]
    fn has_mail(&self) -> bool {
        let protocol = &self.protocol;
        self.mailbox.as_ref().is_some_and(|mailbox| mailbox.has_mail())
            && (protocol.is_sending() && !protocol.is_streaming() && !protocol.is_urgent())
    }

    /// Writes the last bytes and lingers. Ready means that something changed.
    fn poll_finish(&mut self, wakers: Wakers<'_>) -> Poll<()> {
        self.keep_unread(&[]);
        let phase = self.protocol.phase();
        let _ = self.poll_write_out(wakers.shared);
        if self.protocol.phase() != phase {
            return Poll::Ready(());
        }
        // Input is discarded also while writing is stuck, since the peer may not read until it has written.
        if self.protocol.discards_input() {
            let mut scratch = Scratch::filled();
            let mut buffer = ReadBuf::new(&mut scratch);
            let read = Pin::new(&mut self.transport).poll_read(&mut Context::from_waker(wakers.own), &mut buffer);
            if let Poll::Ready(result) = read {
                self.protocol.discarded(result.map_or(0, |()| buffer.filled().len()), &self.timer);
                self.protocol.check_hard_deadline(self.timer.now());
                return Poll::Ready(());
            }
        }
        self.poll_interruption(wakers, self.protocol.silence_deadline())
    }

    #[inline(always)]
    fn consumed_unread(&mut self, left: usize) {
        if left == 0 { self.keep_unread(&[]) } else { self.unread_from = self.unread.len() - left }
    }

    pub(super) fn keep_unread(&mut self, input: &[u8]) {
        (self.unread, self.unread_from) = (input.into(), 0);
    }
}
