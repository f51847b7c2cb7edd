//! The one place that decides what leaves next.
//!
//! Output leaves in rounds. A round ends when the transport has taken and flushed all of it, and each source has a
//! share of every round, so none can keep another out:
//!
//! | Source | Share of a round | Place |
//! | --- | --- | --- |
//! | the application | `write_queue_size`, and more for as long as nobody else waits | in order |
//! | broadcasts | one batch, and then as many bytes as the application queues | in order |
//! | pongs | [`PONG_SHARE`]; after that the latest waits for the next round | between any two frames |
//! | keepalive | one ping | between any two frames |
//! | Close | | last |

use std::cell::RefCell;
use std::collections::VecDeque;

use bytes::Bytes;

use super::encoder::{Encoder, Job, WriteBuffer};
use super::prepared::{Prepared, SLICE};
use super::shared::Shared;
use crate::frame::OpCode;
use crate::message::Message;
use crate::pool;

/// How many bytes of pongs one round carries.
const PONG_SHARE: usize = 8 << 10;

/// What a frame counts for beside its payload, so that empty ones fill a share too.
const FRAME_OVERHEAD: usize = 2;

/// A scheduler that grew past this is freed rather than pooled.
const POOLED_CAPACITY: usize = 512 << 10;

thread_local! {
    #[allow(clippy::vec_box, reason = "connections hold the box, and it is the allocation that is reused")]
    static SPARES: RefCell<Vec<Box<Scheduler>>> = const { RefCell::new(Vec::new()) };
}

/// All that waits to be sent. A connection holds one only during a round.
#[derive(Default)]
pub(super) struct Scheduler {
    encoder: Encoder,
    /// Control frames that wait for the open frame to end.
    controls: VecDeque<Job>,
    messages: VecDeque<Job>,
    close: Option<Job>,
    /// The one answer that is kept while pings come faster than the peer reads (RFC 6455 section 5.5.3).
    next_pong: Option<Bytes>,
    round: Round,
}

/// What each source has put in the current round.
#[derive(Default)]
struct Round {
    application_bytes: usize,
    /// The application's longest message, leaving out prepared ones, whose bytes many connections share.
    longest: usize,
    pong_bytes: usize,
    has_broadcasts: bool,
    /// How much of `application_bytes` broadcasts have matched, or let pass.
    matched: usize,
    has_keepalive: bool,
    /// It leaves at the next chance, rather than on a flush or when a read would wait.
    is_due: bool,
    ends_with_shutdown: bool,
}

/// What to do with the transport next.
pub(crate) enum Transmit<'a> {
    Write(&'a WriteBuffer),
    /// A slice was encoded, or all is written. Pay for the work, and poll again.
    Encode,
    /// Flush, and if so asked, shut the writing side down. That ends the round.
    Flush {
        shutdown: bool,
    },
}

#[inline]
pub(super) fn broadcast_batch(shared: &Shared) -> usize {
    shared.config.write_queue_size.max(SLICE)
}

impl Scheduler {
    #[inline]
    pub(super) fn borrow() -> Box<Self> {
        pool::take(&SPARES, |_| true).unwrap_or_default()
    }

    /// Ends the round. Gives the next one if something has been waiting for it.
    #[inline]
    pub(super) fn finish(mut self: Box<Self>, shared: &mut Shared) -> Option<Box<Self>> {
        debug_assert!(self.encoder.buffer.len() == 0 && !self.has_unencoded(), "a round ended early");
        self.round = Round::default();
        if let Some(payload) = self.next_pong.take() {
            self.push_pong(payload, shared);
            return Some(self);
        }
        if self.capacity() <= POOLED_CAPACITY {
            pool::give(&SPARES, self);
        }
        None
    }

    /// Whether the application may queue another message. `broadcasts_wait` ends its turn once it has had its share.
    #[inline]
    pub(super) fn has_room(&self, broadcasts_wait: bool, shared: &Shared) -> bool {
        let share = shared.config.write_queue_size;
        let others_wait = broadcasts_wait || self.next_pong.is_some();
        self.round.application_bytes < share
            || (!others_wait && self.messages.is_empty() && self.encoder.buffer.len() < share)
    }

    /// The short cut for a small message that has room and nothing to wait behind. Returns whether it was queued.
    #[inline(always)]
    pub(super) fn push_small(&mut self, message: &Message, shared: &mut Shared) -> bool {
        let is_queued = self.round.application_bytes < shared.config.write_queue_size
            && self.messages.is_empty()
            && self.encoder.put_small(message, shared);
        if is_queued {
            self.round.application_bytes += message.as_bytes().len() + FRAME_OVERHEAD;
        }
        is_queued
    }

    /// Queues something of the application's, of `len` bytes.
    pub(super) fn push_application(&mut self, job: Job, len: usize, shared: &mut Shared) {
        let waiting = self.messages.len();
        self.round.longest = self.round.longest.max(if job.is_prepared() { 0 } else { len });
        self.push(job, shared);
        let overhead = if self.messages.len() > waiting { size_of::<Job>() } else { FRAME_OVERHEAD };
        self.round.application_bytes = self.round.application_bytes.saturating_add(len + overhead);
    }

    /// Adds to the round's batch of broadcasts.
    #[inline]
    pub(super) fn push_broadcast(&mut self, job: Job, len: usize, shared: &mut Shared) {
        self.count_broadcast(len, shared);
        self.push(job, shared);
    }

    /// The short cut for a plain broadcast that has nothing to wait behind. Returns whether it was queued.
    #[inline(always)]
    pub(super) fn push_plain_broadcast(&mut self, message: &Prepared, shared: &mut Shared) -> bool {
        let is_queued =
            self.messages.is_empty() && !shared.work.is_heavy() && self.encoder.put_prepared(message, shared);
        if is_queued {
            self.count_broadcast(message.len(), shared);
        }
        is_queued
    }

    pub(super) fn push_pong(&mut self, payload: Bytes, shared: &mut Shared) {
        if self.round.pong_bytes < PONG_SHARE {
            self.round.pong_bytes += payload.len() + FRAME_OVERHEAD;
            self.push(Job::Control(OpCode::Pong, payload), shared);
        } else {
            self.next_pong = Some(payload);
        }
    }

    /// Queues an empty ping, unless this round has one. Returns whether it did.
    pub(super) fn push_keepalive(&mut self, shared: &mut Shared) -> bool {
        let is_first = !std::mem::replace(&mut self.round.has_keepalive, true);
        if is_first {
            self.push(Job::Control(OpCode::Ping, Bytes::new()), shared);
        }
        is_first
    }

    /// Makes this round the last: `close` follows everything else, and then comes the shutdown if one is asked for.
    pub(super) fn push_end(&mut self, close: Option<Job>, shutdown: bool, shared: &mut Shared) {
        if let Some(payload) = self.next_pong.take() {
            self.push(Job::Control(OpCode::Pong, payload), shared);
        }
        self.close = self.close.take().or(close);
        self.round.ends_with_shutdown |= shutdown;
        self.hurry();
    }

    /// Counts the round as the application's, which now waits for what is in it.
    pub(super) fn claim(&mut self) {
        self.round.application_bytes = self.round.application_bytes.max(1);
    }

    #[inline]
    pub(super) fn hurry(&mut self) {
        self.round.is_due = true;
    }

    #[inline]
    pub(super) fn poll_transmit(&mut self, shared: &mut Shared) -> Transmit<'_> {
        if self.has_unencoded() && self.encoder.buffer.len() < SLICE {
            self.encode_next(shared);
            Transmit::Encode
        } else if self.encoder.buffer.len() > 0 {
            Transmit::Write(&self.encoder.buffer)
        } else {
            Transmit::Flush { shutdown: self.round.ends_with_shutdown }
        }
    }

    #[inline]
    pub(super) fn advance(&mut self, bytes: usize) {
        self.encoder.buffer.advance(bytes);
    }

    /// The transport is full, perhaps for long, so little more than the unwritten bytes is kept.
    pub(super) fn shrink(&mut self) {
        if !self.has_unencoded() {
            self.encoder.buffer.shrink();
        }
    }

    #[inline]
    pub(super) fn is_due(&self) -> bool {
        self.round.is_due
    }

    /// Broadcasts that wait behind the application's messages do not fill their backlog, since that is not their
    /// subscriber's doing.
    #[inline]
    pub(super) fn broadcast_room(&self, shared: &Shared) -> usize {
        self.unmatched(shared).max(if self.round.has_broadcasts { 0 } else { broadcast_batch(shared) })
    }

    #[inline(always)]
    fn count_broadcast(&mut self, len: usize, shared: &Shared) {
        self.round.matched = self.round.application_bytes - self.unmatched(shared).saturating_sub(len + FRAME_OVERHEAD);
        (self.round.has_broadcasts, self.round.is_due) = (true, true);
    }

    #[inline]
    fn unmatched(&self, shared: &Shared) -> usize {
        (self.round.application_bytes - self.round.matched).min(self.round.longest.max(broadcast_batch(shared)))
    }

    #[inline]
    pub(super) fn application_bytes(&self) -> usize {
        self.round.application_bytes
    }

    /// Roughly what the round keeps alive: its copies, and the payloads that it refers to.
    pub(super) fn memory(&self, shared: &Shared) -> usize {
        let Round { application_bytes, longest, .. } = self.round;
        let payloads = if longest == 0 { 0 } else { longest.saturating_add(shared.config.write_queue_size) };
        self.encoder.buffer.copied_len() + payloads.min(application_bytes)
    }

    #[inline]
    fn has_unencoded(&self) -> bool {
        !self.messages.is_empty() || self.close.is_some()
    }

    fn capacity(&self) -> usize {
        self.encoder.buffer.capacity() + (self.messages.capacity() + self.controls.capacity()) * size_of::<Job>()
    }

    /// Encodes at once what has nothing to wait behind, while its bytes are in the processor's cache.
    #[inline]
    fn push(&mut self, job: Job, shared: &mut Shared) {
        if matches!(job, Job::Control(..)) {
            self.hurry();
            self.controls.push_back(job);
            self.encode_controls(shared);
        } else if self.messages.is_empty() && !shared.work.is_heavy() {
            self.messages.extend(self.encoder.encode(job, shared));
        } else {
            self.messages.push_back(job);
        }
    }

    fn encode_next(&mut self, shared: &mut Shared) {
        let job = self.messages.pop_front().or_else(|| self.close.take());
        if let Some(rest) = job.and_then(|job| self.encoder.encode(job, shared)) {
            self.messages.push_front(rest);
        }
        self.encode_controls(shared);
    }

    fn encode_controls(&mut self, shared: &mut Shared) {
        if !self.encoder.is_mid_frame() {
            self.controls.drain(..).for_each(|control| _ = self.encoder.encode(control, shared));
        }
    }
}
