//! The reading side, which also does all that has to happen while nobody writes.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::BufMut;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::coop;
use tokio_util::io::poll_read_buf;

use super::interest::{Interest, into_chunk};
use super::{Engine, Task, Throttle, Unread, leave_short_cut};
use crate::connection::backpressure;
use crate::error::Error;
use crate::message::{Chunk, Event, Message};
use crate::pool::Scratch;
use crate::protocol::{Activity, Intake, Received, Side, Want, Written};

/// Bounds one poll even in a task that has no budget to spend.
const MAX_STEPS: usize = 256;

/// A run of pings is answered this many at a time, which fit the pongs' share of one round.
const PINGS_AT_A_TIME: usize = 60;

/// The middle of a long frame is read straight into its message, in pieces that stay in the processor's cache.
const DIRECT_READ: std::ops::Range<usize> = 32 << 10..256 << 10;

type Next<T> = Poll<Option<Result<T, Error>>>;

impl<S: AsyncRead + AsyncWrite + Unpin> Engine<S> {
    #[inline(always)]
    pub(in crate::connection) fn poll_message(&mut self, waker: &Waker) -> Next<Message> {
        // The short cut for the rest of a burst, for as long as the long way would have nothing else to do.
        if !self.unread.is_empty()
            && !self.needs_upkeep()
            && self.throttle.is_none()
            && !backpressure::is_signalled()
            && let Some(message) = self.unread.decode(
                #[inline(always)]
                |input| self.protocol.handle_whole_message(input),
            )
        {
            self.wakers.stop_waiting(Side::Reader);
            return Poll::Ready(Some(Ok(message)));
        }
        leave_short_cut();
        // Were this returned, the short cut would share its place in memory instead of staying in registers.
        let mut next = Poll::Pending;
        self.poll_message_the_long_way(waker, &mut next);
        next
    }

    #[inline(never)]
    fn poll_message_the_long_way(&mut self, waker: &Waker, next: &mut Next<Message>) {
        let task = Task::reader(waker);
        *next =
            self.drive(task, |engine| engine.poll_next(task, Interest::Messages)).map_ok(|data| into_chunk(data).data);
    }

    pub(in crate::connection) fn poll_event(&mut self, waker: &Waker) -> Next<Event> {
        let task = Task::reader(waker);
        self.drive(task, |engine| engine.poll_next(task, Interest::Events)).map_ok(|received| match received {
            Received::Control(event) => event,
            data => Event::Message(into_chunk(data).data),
        })
    }

    pub(in crate::connection) fn poll_chunk(&mut self, waker: &Waker) -> Next<Chunk> {
        let task = Task::reader(waker);
        self.drive(task, |engine| engine.poll_next(task, Interest::Chunks)).map_ok(into_chunk)
    }

    /// Discards messages until the end.
    pub(in crate::connection) fn poll_drain(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        let task = Task::reader(waker);
        self.drive(task, |engine| engine.poll_end(task))
    }

    /// Does all that a read does but reading. Ready once no more messages will be decoded.
    pub(in crate::connection) fn poll_hold(&mut self, waker: &Waker) -> Poll<()> {
        let task = Task::reader(waker);
        self.drive(task, |engine| engine.poll_without_reading(task))
    }

    /// Keeps the connection alive for a caller that is still working through input that it has.
    pub(in crate::connection) fn keep_alive(&mut self, waker: &Waker) {
        let task = Task::reader(waker);
        if self.needs_upkeep() {
            let _ = self.drive(task, |engine| {
                engine.upkeep(task, Activity::Behind);
                Poll::Ready(())
            });
        }
    }

    pub(super) fn poll_end(&mut self, task: Task<'_>) -> Poll<Result<(), Error>> {
        self.read_ahead = None;
        ready!(self.poll_receive(task, Interest::Nothing));
        self.has_reported_end = true;
        Poll::Ready(self.protocol.poll_outcome())
    }

    /// The next item of the stream: what was read ahead, then what arrives, then an error once if there was one.
    #[inline]
    fn poll_next(&mut self, task: Task<'_>, interest: Interest) -> Next<Received> {
        if let Some(read_ahead) = &mut self.read_ahead {
            // Decoding was paid for long ago, but the application has yet to do its work.
            let unit = ready!(coop::poll_proceed(&mut Context::from_waker(task.waker)));
            if let Some(received) = read_ahead.pop(interest) {
                unit.made_progress();
                return Poll::Ready(Some(Ok(received)));
            }
        }
        if self.read_ahead.is_some() && self.wakers.other_task_waits(task) {
            // The closing sink has been reading in our place, and can stop.
            self.wakers.wake(Side::Writer);
        }
        if backpressure::is_signalled()
            && let Some(pause) = backpressure::take(self.protocol.shared.role)
        {
            self.throttle.get_or_insert_default().pause(pause);
        }
        if let Some(received) = ready!(self.poll_receive(task, interest)) {
            return Poll::Ready(Some(Ok(received)));
        }
        let outcome = if self.has_reported_end { Ok(()) } else { self.protocol.poll_outcome() };
        self.has_reported_end |= outcome.is_err();
        Poll::Ready(outcome.err().map(Err))
    }

    /// Steps until there is something of interest, or the input has ended.
    pub(super) fn poll_receive(&mut self, task: Task<'_>, interest: Interest) -> Poll<Option<Received>> {
        let mut has_waited = self.wakers.is_waiting(task.side);
        for _ in 0..MAX_STEPS {
            if self.throttle.is_some() {
                ready!(self.poll_throttle(task, interest));
            }
            let needs_upkeep = !self.unread.is_empty() && self.needs_upkeep();
            if self.poll_budget(task.waker).is_pending() {
                self.protocol.handle_write(Written::Yielded, &self.timer);
                return Poll::Pending;
            }
            if self.timer.has_fired() {
                // Without budget no deadline is looked at, and the application may be away for long afterwards.
                drop(ready!(coop::poll_proceed(&mut Context::from_waker(task.waker))));
            }
            if needs_upkeep {
                self.upkeep(task, interest.activity());
            }
            let received = match self.protocol.poll_intake() {
                intake @ (Intake::Decode | Intake::Discard) => {
                    let interest = if intake == Intake::Decode { interest } else { Interest::Nothing };
                    match self.decode_unread(intake, interest) {
                        Received::NeedInput => ready!(self.poll_input(task, interest, std::mem::take(&mut has_waited))),
                        received => received,
                    }
                }
                Intake::Leave => ready!(self.poll_idle(task, Activity::Listening).map(|()| Received::Again)),
                Intake::End => {
                    self.release_if_closed();
                    return Poll::Ready(None);
                }
            };
            self.throttle.iter_mut().for_each(|throttle| throttle.decoded(&received));
            if interest.wants(&received) {
                // The application may be away for long, and a pong must not wait for it.
                self.write_if_due(task);
                return Poll::Ready(Some(received));
            }
            if self.account.is_some() {
                self.update_account();
                self.obey_orders();
                self.protocol.leave_heap();
            }
        }
        let _ = self.poll_transmit(task);
        task.waker.wake_by_ref();
        Poll::Pending
    }

    #[inline(always)]
    fn decode_unread(&mut self, intake: Intake, interest: Interest) -> Received {
        if intake != Intake::Decode {
            self.unread = Unread::default();
        }
        if self.unread.is_empty() && !self.protocol.is_mid_message() {
            return Received::NeedInput;
        }
        self.unread.decode(|input| self.protocol.handle_input(input, interest.want(), &self.timer))
    }

    /// Reads from the transport and decodes the first of it, or waits.
    #[inline(always)]
    fn poll_input(&mut self, task: Task<'_>, interest: Interest, has_waited: bool) -> Poll<Received> {
        if self.order().is_some() || self.is_write_due() {
            let intake = self.protocol.poll_intake();
            self.obey_orders();
            let _ = self.poll_transmit(task);
            if self.protocol.poll_intake() != intake {
                return Poll::Ready(Received::Again);
            }
        }
        let Poll::Ready(received) = self.poll_read(task, interest) else {
            return self.poll_idle(task, Activity::Listening).map(|()| Received::Again);
        };
        // A connection that is up to date will soon wait again, and do its upkeep then.
        let is_whole = matches!(received, Received::Control(_) | Received::Data(Chunk { last: true, .. }));
        if !(has_waited && is_whole && self.unread.is_empty()) {
            self.upkeep(task, interest.activity());
        }
        Poll::Ready(received)
    }

    #[inline(always)]
    fn poll_read(&mut self, task: Task<'_>, interest: Interest) -> Poll<Received> {
        let cx = &mut Context::from_waker(task.waker);
        let most = self.throttle.as_ref().map_or(usize::MAX, |throttle| throttle.read_size());
        let room = self.protocol.poll_direct_room().min(most);
        if room >= DIRECT_READ.start && interest.want() == Want::Whole {
            return self.poll_read_direct(cx, room.min(DIRECT_READ.end)).map(|()| Received::Again);
        }
        let mut scratch = Scratch::filled();
        let mut buffer = ReadBuf::new(&mut scratch[..most.min(Scratch::SIZE)]);
        let result = ready!(Pin::new(&mut self.transport).poll_read(cx, &mut buffer));
        let (mut input, mut received, mut controls) = (buffer.filled(), Received::Again, 0);
        self.protocol.handle_read(result.map(|()| input.len()), &self.timer);
        // Control frames that nobody asks for are dealt with here, so that a flood of them leaves nothing to keep.
        while !input.is_empty() && self.protocol.poll_intake() == Intake::Decode {
            received = self.protocol.handle_input(&mut input, interest.want(), &self.timer);
            if !matches!(received, Received::Control(_)) || self.takes_controls_singly(interest) {
                break;
            }
            controls += 1;
            if controls % PINGS_AT_A_TIME == 0 {
                self.write_if_due(task);
            }
        }
        if !input.is_empty() && self.protocol.poll_intake() == Intake::Decode {
            self.unread = Unread::from(input);
        }
        if self.throttle.is_some() || Throttle::is_flood(controls) {
            self.throttle.get_or_insert_default().read(buffer.filled().len(), controls);
        }
        Poll::Ready(received)
    }

    fn takes_controls_singly(&self, interest: Interest) -> bool {
        interest == Interest::Events || self.throttle.as_ref().is_some_and(|throttle| throttle.counts_frames())
    }

    #[inline(never)]
    fn poll_read_direct(&mut self, cx: &mut Context<'_>, room: usize) -> Poll<()> {
        let mut result = Poll::Pending;
        let read =
            |bytes: &mut Vec<u8>| result = poll_read_buf(Pin::new(&mut self.transport), cx, &mut bytes.limit(room));
        self.protocol.handle_direct(read, &self.timer);
        result.map(|result| self.protocol.handle_read(result, &self.timer))
    }

    /// Writes what is queued, then waits without reading. Ready means that something changed.
    #[inline]
    fn poll_idle(&mut self, task: Task<'_>, activity: Activity) -> Poll<()> {
        let intake = self.protocol.poll_intake();
        let is_written = self.poll_transmit(task).is_ready();
        if self.protocol.poll_intake() != intake || self.poll_interrupt(task, activity).is_ready() {
            return Poll::Ready(());
        }
        // Broadcasts that came before the waker was registered woke nobody.
        let has_more = self.broadcast_room().is_some() || (is_written && self.protocol.is_write_due());
        if has_more { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Leaves the input unread for as long as the throttle says.
    #[cold]
    fn poll_throttle(&mut self, task: Task<'_>, interest: Interest) -> Poll<()> {
        // A closing handshake that discards its input has its own bound.
        let is_exempt = interest == Interest::Nothing && !self.protocol.state().is_sending();
        if !is_exempt && self.throttle.as_mut().is_some_and(|throttle| throttle.poll_open(task.waker).is_pending()) {
            ready!(self.poll_without_reading(task));
        }
        self.throttle.take_if(|throttle| throttle.is_idle());
        Poll::Ready(())
    }

    fn poll_without_reading(&mut self, task: Task<'_>) -> Poll<()> {
        while self.protocol.poll_intake() == Intake::Decode {
            ready!(self.poll_budget(task.waker));
            ready!(self.poll_idle(task, Activity::Behind));
        }
        Poll::Ready(())
    }

    #[inline]
    fn needs_upkeep(&self) -> bool {
        self.protocol.shared.work.is_due() || self.timer.has_fired()
    }

    /// Does what cannot wait for a pause in the input, which a slow application or a flooding peer never gives.
    fn upkeep(&mut self, task: Task<'_>, activity: Activity) {
        self.write_if_due(task);
        self.check_interrupts(task, activity);
        self.write_if_due(task);
    }

    #[inline(always)]
    fn write_if_due(&mut self, task: Task<'_>) {
        if self.is_write_due() {
            let _ = self.poll_transmit(task);
        }
    }

    #[inline(always)]
    fn is_write_due(&self) -> bool {
        self.protocol.is_write_due() || self.broadcast_room().is_some()
    }
}
