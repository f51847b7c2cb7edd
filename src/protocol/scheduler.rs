//! The one place that decides what leaves next.
//!
//! Output leaves in rounds. A round ends when the transport has taken and flushed all of it, and each source has a
//! share of every round, so none can keep another out:
//!
//! | Source | Share of a round | Place |
//! | --- | --- | --- |
//! | the application | `write_queue_size`, and more for as long as nobody else waits | in order |
//! | broadcasts | one batch, or as many bytes as the application has queued; and those that precede its messages | in order |
//! | pongs | [`PONG_SHARE`]; after that the latest waits for the next round | between any two frames |
//! | keepalive | one ping | between any two frames |
//! | Close | | last |

use std::borrow::Cow;
use std::collections::VecDeque;

use bytes::Bytes;

use super::encoder::{Encoder, Job, Outgoing, WriteBuffer};
use super::framing::Framing;
use super::prepared::{Prepared, SLICE};
use crate::error::Misuse;
use crate::frame::OpCode;
use crate::message::Message;
use crate::pool;

/// How many bytes of pongs one round carries.
const PONG_SHARE: usize = 8 << 10;

/// What a frame counts for beside its payload, so that empty ones fill a share too.
const FRAME_OVERHEAD: usize = 2;

/// A scheduler that grew past this is freed rather than pooled.
const POOLED_CAPACITY: usize = 512 << 10;

thread_local!(pub(super) static SPARES: pool::Stock<Box<Scheduler>> = const { pool::Stock::new() });

/// All that waits to be sent. A connection holds one only during a round.
#[derive(Default)]
pub(super) struct Scheduler {
    pub(super) encoder: Encoder,
    /// Control frames that wait for the open frame to end.
    controls: VecDeque<Job>,
    messages: VecDeque<Job>,
    close: Option<Job>,
    /// The one answer that is kept while pings come faster than the peer reads (RFC 6455 section 5.5.3).
    next_pong: Option<Bytes>,
    pub(super) round: Round,
}

/// What each source has put in the current round. A count of bytes never goes down, and starts at zero in each round.
#[derive(Default)]
pub(super) struct Round {
    /// The application's messages and control frames, each with its overhead.
    application_bytes: usize,
    /// `application_bytes`, and the broadcasts that had to go before them. Room is what this leaves of the share.
    share_bytes: usize,
    /// The broadcasts that came in their own turn.
    broadcast_bytes: usize,
    pong_bytes: usize,
    /// The application's longest message, leaving out prepared ones, whose bytes many connections share.
    longest: usize,
    has_keepalive: bool,
    /// The application has closed, and waits for the whole round.
    pub(super) is_close_awaited: bool,
    /// It leaves at the next chance, rather than on a flush or when a read would wait.
    pub(super) is_due: bool,
    ends_with_shutdown: bool,
}

/// What to do with the transport next.
pub(crate) enum Transmit<'a> {
    Write(&'a WriteBuffer),
    /// Pay for the work done so far, which lets other tasks and the reading side run, and poll again.
    Yield,
    /// Flush, and if so asked, shut the writing side down. That ends the round.
    Flush {
        shutdown: bool,
    },
}

impl Scheduler {
    /// Ends the round. Gives the next one if something has been waiting for it.
    pub(super) fn finish(mut self: Box<Self>, framing: &mut Framing) -> Option<Box<Self>> {
        debug_assert!(self.encoder.buffer.len() == 0 && !self.has_unencoded(), "a round ended early");
        self.round = Round::default();
        if let Some(payload) = self.next_pong.take() {
            self.push_pong(payload, framing);
            return Some(self);
        }
        if self.capacity() <= POOLED_CAPACITY {
            pool::give(&SPARES, self);
        }
        None
    }

    pub(super) fn has_room(&self, others_wait: bool, framing: &Framing) -> bool {
        let share = framing.config.write_queue_size;
        let has_broadcasts = self.round.broadcast_bytes > 0 || self.round.share_bytes > self.round.application_bytes;
        let is_alone = !others_wait && !has_broadcasts && self.next_pong.is_none();
        self.round.share_bytes < share || (is_alone && self.messages.is_empty() && self.encoder.buffer.len() < share)
    }

    /// The fast path for a small message that has room and nothing to wait behind. Returns whether it was queued.
    #[inline(always)]
    pub(super) fn push_small(&mut self, message: &Message, framing: &mut Framing) -> bool {
        let is_queued = self.round.share_bytes < framing.config.write_queue_size
            && self.messages.is_empty()
            && self.encoder.put_small(message, framing);
        if is_queued {
            self.round.application_bytes += message.as_bytes().len() + FRAME_OVERHEAD;
            self.round.share_bytes += message.as_bytes().len() + FRAME_OVERHEAD;
        }
        is_queued
    }

    /// Queues something of the application's, of `len` bytes. Only `own_len` of them are not shared with other connections.
    pub(super) fn push_application(&mut self, job: Job, len: usize, own_len: usize, framing: &mut Framing) {
        let waiting = self.messages.len();
        self.round.longest = self.round.longest.max(own_len);
        self.push(job, framing);
        let size = len + if self.messages.len() > waiting { size_of::<Job>() } else { FRAME_OVERHEAD };
        self.round.application_bytes = self.round.application_bytes.saturating_add(size);
        self.round.share_bytes = self.round.share_bytes.saturating_add(size);
    }

    #[inline(always)]
    pub(super) fn push_broadcast(&mut self, message: Cow<'_, Prepared>, framing: &mut Framing) -> Result<(), Misuse> {
        // Past one batch, broadcasts wait as references to the bytes that all subscribers share.
        let can_encode =
            self.messages.is_empty() && !framing.work.is_heavy() && self.encoder.buffer.len() < framing.batch_size();
        if !(can_encode && framing.is_plain(message.len()) && self.encoder.put_prepared(&message, framing)) {
            let job = Job::new(Outgoing::Prepared(message.into_owned()), framing)?;
            if can_encode { self.push(job, framing) } else { self.messages.push_back(job) }
        }
        Ok(())
    }

    pub(super) fn count_broadcast(&mut self, len: usize, precedes_send: bool) {
        let count = if precedes_send { &mut self.round.share_bytes } else { &mut self.round.broadcast_bytes };
        *count = count.saturating_add(len + FRAME_OVERHEAD);
        self.round.is_due = true;
    }

    pub(super) fn push_pong(&mut self, payload: Bytes, framing: &mut Framing) {
        if self.round.pong_bytes < PONG_SHARE {
            self.round.pong_bytes += payload.len() + FRAME_OVERHEAD;
            self.push(Job::Control(OpCode::Pong, payload), framing);
        } else {
            self.next_pong = Some(payload);
        }
    }

    /// Queues an empty ping, unless this round has one. Returns whether it did.
    pub(super) fn push_keepalive(&mut self, framing: &mut Framing) -> bool {
        let is_first = !std::mem::replace(&mut self.round.has_keepalive, true);
        if is_first {
            self.push(Job::Control(OpCode::Ping, Bytes::new()), framing);
        }
        is_first
    }

    /// Makes this round the last: `close` follows everything else, and then comes the shutdown if one is asked for.
    pub(super) fn push_end(&mut self, close: Option<Job>, shutdown: bool, framing: &mut Framing) {
        if let Some(payload) = self.next_pong.take() {
            self.push(Job::Control(OpCode::Pong, payload), framing);
        }
        self.close = self.close.take().or(close);
        self.round.ends_with_shutdown |= shutdown;
        self.round.is_due = true;
    }

    pub(super) fn poll_transmit(&mut self, framing: &mut Framing) -> Transmit<'_> {
        let enough = SLICE.min(framing.batch_size());
        while self.has_unencoded() && self.encoder.buffer.len() < enough && !framing.work.is_heavy() {
            self.encode_next(framing);
        }
        if self.encoder.buffer.len() > 0 {
            Transmit::Write(&self.encoder.buffer)
        } else if self.has_unencoded() {
            self.round.is_due = true;
            Transmit::Yield
        } else {
            Transmit::Flush { shutdown: self.round.ends_with_shutdown }
        }
    }

    /// The transport is full, perhaps for long, so little more than the unwritten bytes is kept.
    pub(super) fn block(&mut self) {
        self.round.is_due = true;
        if !self.has_unencoded() {
            self.encoder.buffer.shrink();
        }
    }

    /// Whether a flush of the application's waits for this round.
    pub(super) fn is_awaited(&self) -> bool {
        self.round.application_bytes > 0 || self.round.is_close_awaited
    }

    /// How many more bytes of broadcasts the round takes. Those that wait behind the application's messages must not
    /// fill their backlog, since that is not their subscriber's doing.
    pub(super) fn broadcast_room(&self, framing: &Framing) -> usize {
        let Round { broadcast_bytes, application_bytes, longest, .. } = self.round;
        let behind_application = application_bytes.min(longest.max(framing.config.write_queue_size.max(SLICE)));
        if broadcast_bytes == 0 { framing.batch_size() } else { behind_application.saturating_sub(broadcast_bytes) }
    }

    /// Roughly what the round keeps alive: its copies, and the payloads that it refers to.
    pub(super) fn memory(&self, framing: &Framing) -> usize {
        let Round { application_bytes, longest, .. } = self.round;
        let payloads = if longest == 0 { 0 } else { longest.saturating_add(framing.config.write_queue_size) };
        self.encoder.buffer.copied.len() + payloads.min(application_bytes)
    }

    fn has_unencoded(&self) -> bool {
        !self.messages.is_empty() || self.close.is_some()
    }

    fn capacity(&self) -> usize {
        self.encoder.buffer.capacity() + (self.messages.capacity() + self.controls.capacity()) * size_of::<Job>()
    }

    /// Encodes at once what has nothing to wait behind, while its bytes are in the processor's cache.
    fn push(&mut self, job: Job, framing: &mut Framing) {
        if matches!(job, Job::Control(..)) {
            self.round.is_due = true;
            self.controls.push_back(job);
            self.encode_controls(framing);
        } else if self.messages.is_empty() && !framing.work.is_heavy() {
            self.messages.extend(self.encoder.encode(job, framing));
        } else {
            self.messages.push_back(job);
        }
    }

    fn encode_next(&mut self, framing: &mut Framing) {
        let job = self.messages.pop_front().or_else(|| self.close.take());
        if let Some(rest) = job.and_then(|job| self.encoder.encode(job, framing)) {
            self.messages.push_front(rest);
        }
        self.encode_controls(framing);
    }

    fn encode_controls(&mut self, framing: &mut Framing) {
        if !self.encoder.is_mid_frame() {
            self.controls.drain(..).for_each(|control| _ = self.encoder.encode(control, framing));
        }
    }
}
