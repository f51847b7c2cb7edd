//! The reading side, which also does all that has to happen while nobody writes.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::BufMut;
use tokio::io::ReadBuf;
use tokio_util::io::poll_read_buf;

use super::due::poll_ignoring_budget;
use super::throttle::FLOOD;
use super::write::WriteAttempt;
use super::{Engine, Task, Unread};
use crate::error::Error;
use crate::mailbox::backpressure::{self, Pauses};
use crate::message::{Chunk, Message};
use crate::pool::Scratch;
use crate::protocol::{Intake, Reading, Received, Side, Want};

/// Bounds one poll even in a task that has no budget to spend.
const MAX_STEPS: usize = 256;

/// A run of pings is answered this many at a time, which fit the pongs' share of one round.
const PINGS_AT_A_TIME: usize = 60;

/// The middle of a long frame is read straight into its message, in pieces that stay in the processor's cache.
const DIRECT_READ: std::ops::Range<usize> = 32 << 10..256 << 10;

pub(super) type Next<T> = Poll<Option<Result<T, Error>>>;

impl Engine {
    #[inline(always)]
    pub(crate) fn poll_message(&mut self, waker: &Waker) -> Next<Message> {
        if !backpressure::is_signalled()
            && let Some(message) = self.take_message_at_hand()
        {
            return Poll::Ready(Some(Ok(message)));
        }
        self.poll_item(waker, Want::Messages, |data| data.into_chunk().data)
    }

    /// The next item of the stream, as `convert` makes it.
    #[inline(always)]
    pub(crate) fn poll_item<T>(&mut self, waker: &Waker, want: Want, convert: impl FnOnce(Received) -> T) -> Next<T> {
        let mut received = Received::Again;
        let has_item = ready!(self.poll_next(waker, want, &mut received));
        Poll::Ready(if has_item { Some(Ok(convert(received))) } else { self.report_end().map(Err) })
    }

    /// Discards messages until the end.
    pub(crate) fn poll_drain(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        self.drive(Side::Reader, waker, |engine, task| engine.poll_end(task))
    }

    /// Does what is due for a caller that is still working through input that it has.
    pub(crate) fn do_due_work(&mut self, waker: &Waker) {
        if self.mailbox.is_due() || !self.alarm.covers(self.protocol.poll_timeout(Reading::AtHand)) {
            let _ = self.drive(Side::Reader, waker, |engine, task| {
                let poll = engine.poll_due(task, Reading::AtHand);
                poll.map(|()| engine.check_timers(Reading::AtHand))
            });
        }
    }

    /// The fast path, for the rest of a burst.
    #[inline(always)]
    pub(super) fn take_message_at_hand(&mut self) -> Option<Message> {
        if self.unread.is_empty() || self.mailbox.is_due() {
            return None;
        }
        let message = self.unread.decode(
            #[inline(always)]
            |input| self.protocol.handle_whole_message(input),
        )?;
        self.wakers.stop_waiting(Side::Reader);
        self.set_due_if_work_is_due();
        Some(message)
    }

    pub(super) fn poll_end(&mut self, task: Task<'_>) -> Poll<Result<(), Error>> {
        self.inbox = None;
        ready!(self.poll_receive(task, Want::Nothing, &mut Received::Again));
        self.has_reported_end = true;
        Poll::Ready(self.protocol.poll_outcome())
    }

    /// The end of the stream of messages: an error once if there was one, and then nothing.
    pub(super) fn report_end(&mut self) -> Option<Error> {
        let is_first = !std::mem::replace(&mut self.has_reported_end, true);
        is_first.then(|| self.protocol.poll_outcome().err()).flatten()
    }

    /// Gives true once `received` holds an item that is wanted, and false once the input has ended. Each step writes
    /// before it reads, so the two take turns. The item is built in place, since each return would copy it.
    #[inline(always)]
    pub(super) fn poll_receive(&mut self, task: Task<'_>, want: Want, received: &mut Received) -> Poll<bool> {
        let mut has_waited = self.wakers.is_waiting(task.side);
        for _ in 0..MAX_STEPS {
            ready!(self.poll_due(task, Reading::with_input(want)));
            let intake = self.protocol.poll_intake();
            if intake == Intake::Discard {
                self.unread = Unread::default();
            }
            let idle = match intake {
                Intake::Decode if self.is_inbox_full() => Some(self.reading_while_full()),
                Intake::Decode if self.throttle.is_some() && self.is_throttled(task, want) => Some(Reading::AtHand),
                Intake::Decode if self.decode_unread(want, received) => None,
                Intake::Decode | Intake::Discard => {
                    let poll = self.poll_input(task, want, std::mem::take(&mut has_waited), received);
                    poll.is_pending().then_some(Reading::Waiting)
                }
                Intake::Answer if self.is_application_behind() => Some(Reading::AtHand),
                Intake::Answer => {
                    self.answer();
                    None
                }
                Intake::Flush => Some(Reading::Waiting),
                Intake::End => return self.poll_released(task.waker).map(|()| false),
            };
            ready!(idle.map_or(Poll::Ready(()), |reading| self.poll_idle(reading)));
            if let Some(throttle) = &mut self.throttle {
                throttle.decoded(received);
            }
            if want.includes(received) {
                // The application may be away for long, and a pong must not wait for it.
                if self.protocol.is_write_due() {
                    self.transmit();
                }
                return Poll::Ready(true);
            }
            *received = Received::Again;
            if self.account.is_some() {
                self.update_account();
                self.protocol.move_to_own_pages();
            }
        }
        self.transmit();
        task.waker.wake_by_ref();
        Poll::Pending
    }

    /// Like [`poll_receive`](Self::poll_receive), but what was read ahead comes first.
    #[inline(never)]
    fn poll_next(&mut self, waker: &Waker, want: Want, received: &mut Received) -> Poll<bool> {
        self.drive(Side::Reader, waker, |engine, task| {
            if engine.inbox.is_some() && ready!(engine.poll_inbox(task, want, received)) {
                return Poll::Ready(true);
            }
            if !engine.protocol.state().is_sending() && engine.wakers.other_task_waits(task) {
                // A closing `Sink` may have been reading in this task's place, and can stop.
                engine.wakers.wake(Side::Writer);
            }
            let has_delivered = engine.wakers.was_served(Side::Reader);
            if Pauses::are_due(&engine.mailbox, has_delivered) {
                let pauses = &mut engine.throttle.get_or_insert_default().hub_pauses;
                pauses.collect(&engine.mailbox, engine.protocol.framing.role, has_delivered);
            }
            engine.poll_receive(task, want, received)
        })
    }

    fn is_throttled(&mut self, task: Task<'_>, want: Want) -> bool {
        // A closing handshake that discards its input has its own bound.
        let is_exempt = want == Want::Nothing && !self.protocol.state().is_sending();
        let is_throttled = !is_exempt && self.throttle.as_mut().is_some_and(|it| it.poll_open(task.waker).is_pending());
        self.throttle.take_if(|throttle| throttle.is_idle());
        is_throttled
    }

    /// Decodes input that was read earlier. Returns false if more has to be read first.
    #[inline(always)]
    fn decode_unread(&mut self, want: Want, received: &mut Received) -> bool {
        (!self.unread.is_empty() || self.protocol.is_mid_message()) && {
            *received = self.unread.decode(|input| self.protocol.handle_input(input, want, &self.alarm));
            !matches!(received, Received::NeedInput)
        }
    }

    /// Reads from the transport, and decodes the first of it.
    #[inline(always)]
    fn poll_input(&mut self, task: Task<'_>, want: Want, has_waited: bool, received: &mut Received) -> Poll<()> {
        ready!(self.poll_read(&mut Context::from_waker(task.waker), want, received));
        self.count_unbudgeted_io();
        // A connection that is up to date will soon wait again, and keep its timers then.
        let is_whole = received.is_control() || matches!(received, Received::Data(Chunk { last: true, .. }));
        if !(has_waited && is_whole && self.unread.is_empty()) {
            self.write_if_due();
            self.check_timers(Reading::with_input(want));
        }
        Poll::Ready(())
    }

    #[inline(always)]
    fn poll_read(&mut self, cx: &mut Context<'_>, want: Want, received: &mut Received) -> Poll<()> {
        let most = self.throttle.as_ref().map_or(usize::MAX, |throttle| throttle.read_size());
        let room = self.protocol.poll_direct_room().min(most);
        if room >= DIRECT_READ.start && want.is_whole() {
            return self.poll_read_direct(cx, room.min(DIRECT_READ.end));
        }
        let mut scratch = Scratch::filled();
        let mut buffer = ReadBuf::new(&mut scratch[..most.min(Scratch::SIZE)]);
        let result = ready!(poll_ignoring_budget(|| Pin::new(&mut self.transport).poll_read(cx, &mut buffer)));
        let (mut input, mut controls) = (buffer.filled(), 0);
        self.protocol.handle_read(result.map(|()| input.len()), &self.alarm);
        match self.protocol.handle_whole_message(&mut input) {
            Some(data) => *received = Received::Data(Chunk { data, last: true }),
            None => controls = self.decode_past_controls(&mut input, want, received),
        }
        if !input.is_empty() && self.protocol.state().is_reading() {
            self.unread = Unread::from(input);
        }
        if self.throttle.is_some() || controls >= FLOOD {
            self.throttle.get_or_insert_default().read(buffer.filled().len(), controls);
        }
        Poll::Ready(())
    }

    /// Deals with the control frames that nobody asks for, so that a flood of them leaves nothing to keep. Returns
    /// how many there were.
    #[inline(never)]
    fn decode_past_controls(&mut self, input: &mut &[u8], want: Want, received: &mut Received) -> usize {
        let takes_singly = want == Want::Events || self.throttle.as_ref().is_some_and(|it| it.rate.is_some());
        let mut controls = 0;
        while !input.is_empty() && self.protocol.state().is_reading() {
            *received = self.protocol.handle_input(input, want, &self.alarm);
            if !received.is_control() || takes_singly {
                break;
            }
            controls += 1;
            if controls % PINGS_AT_A_TIME == 0 {
                self.write_if_due();
            }
        }
        controls
    }

    #[inline(never)]
    fn poll_read_direct(&mut self, cx: &mut Context<'_>, room: usize) -> Poll<()> {
        let mut result = Poll::Pending;
        let read = |bytes: &mut Vec<u8>| {
            result = poll_ignoring_budget(|| poll_read_buf(Pin::new(&mut self.transport), cx, &mut bytes.limit(room)));
        };
        self.protocol.handle_direct(read, &self.alarm);
        result.map(|result| self.protocol.handle_read(result, &self.alarm))
    }

    /// Writes what is queued, and then waits without reading, unless there is more to do.
    fn poll_idle(&mut self, reading: Reading) -> Poll<()> {
        let state = std::mem::discriminant(self.protocol.state());
        let has_more = match self.transmit() {
            WriteAttempt::Done => self.protocol.is_write_due(),
            WriteAttempt::Blocked => false,
            WriteAttempt::Yielded => true,
        };
        let has_changed = state != std::mem::discriminant(self.protocol.state());
        let is_busy = has_more || has_changed || self.arm_timers(reading) || self.is_broadcast_ready();
        if is_busy { Poll::Ready(()) } else { Poll::Pending }
    }
}
