//! Turning messages into frames. Large ones are encoded a slice at a time, as the transport takes them.

use std::cell::RefCell;
use std::collections::VecDeque;

use bytes::{Buf, Bytes};

use super::Shared;
use super::outbox::{COPY_BELOW, Outbox};
use super::prepared::{Encoded, Prepared};
use crate::config::Role;
use crate::frame::mask::{self, Key};
use crate::frame::{Header, OpCode};
use crate::message::Message;
use crate::pool;

/// How much of a message is masked or compressed at a time.
pub(super) const SLICE: usize = 64 << 10;

/// A sender that grew past this is freed rather than pooled.
const POOLED_CAPACITY: usize = 512 << 10;

thread_local! {
    #[allow(clippy::vec_box, reason = "connections hold the box, and it is the allocation that is reused")]
    static SENDERS: RefCell<Vec<Box<Sender>>> = const { RefCell::new(Vec::new()) };
}

/// All that waits to be sent. A connection holds one only while there is something.
#[derive(Default)]
pub(super) struct Sender {
    pub(super) outbox: Outbox,
    jobs: VecDeque<Job>,
    /// The unsent length and the key of a frame whose header is out.
    open_frame: Option<(usize, Key)>,
    /// Control frames that wait for the open frame to end.
    controls: Vec<(OpCode, Bytes)>,
    /// The one answer that is kept while pings come faster than the peer reads (RFC 6455 section 5.5.3).
    late_pong: Option<Bytes>,
    /// The Close payload, which goes after every job.
    close: Option<Vec<u8>>,
}

/// What is left of a message, or of one part of a streamed message.
pub(super) struct Job {
    /// `Continuation` once the first frame is out.
    pub(super) opcode: OpCode,
    pub(super) payload: Bytes,
    /// Whether the message ends with this payload.
    pub(super) last: bool,
    pub(super) packing: Packing,
}

pub(super) enum Packing {
    Plain,
    #[cfg(feature = "deflate")]
    Compressed,
    /// Compressed slices come from the message's cache; holds the index of the next one.
    #[cfg(feature = "deflate")]
    Prepared(Prepared, usize),
}

#[inline]
pub(super) fn opcode_of(message: &Message) -> OpCode {
    match message {
        Message::Text(_) => OpCode::Text,
        Message::Binary(_) => OpCode::Binary,
    }
}

impl Sender {
    #[inline]
    pub(super) fn borrow() -> Box<Self> {
        pool::take(&SENDERS, |_| true).unwrap_or_default()
    }

    /// Returns a sender that has nothing left to send.
    #[inline]
    pub(super) fn give_back(self: Box<Self>) {
        if self.outbox.len() == 0 && !self.has_unencoded() && self.outbox.capacity() <= POOLED_CAPACITY {
            pool::give(&SENDERS, self);
        }
    }

    #[inline]
    pub(super) fn has_room(&self, shared: &Shared) -> bool {
        self.jobs.is_empty() && self.outbox.len() < shared.config.write_queue_size
    }

    #[inline]
    pub(super) fn has_unencoded(&self) -> bool {
        !self.jobs.is_empty() || self.late_pong.is_some() || self.close.is_some()
    }

    /// Copies a whole uncompressed message, if it is small and there is room.
    #[inline(always)]
    pub(super) fn push_small(&mut self, opcode: OpCode, payload: &[u8], shared: &Shared) -> bool {
        let fits = payload.len() < COPY_BELOW && payload.len() <= shared.config.fragment_size && self.has_room(shared);
        if fits {
            let key = self.start_frame(Header::new(opcode), payload.len(), shared);
            mask::append(self.outbox.copied(), payload, key);
        }
        fits
    }

    /// Queues a whole uncompressed message.
    #[inline]
    pub(super) fn push_plain(&mut self, opcode: OpCode, payload: Bytes, shared: &mut Shared) {
        if !self.push_small(opcode, &payload, shared) {
            self.push(Job { opcode, payload, last: true, packing: Packing::Plain }, shared);
        }
    }

    pub(super) fn push(&mut self, mut job: Job, shared: &mut Shared) {
        if !self.jobs.is_empty() || !self.encode_slice(&mut job, shared) {
            self.jobs.push_back(job);
        }
    }

    pub(super) fn push_prepared(&mut self, prepared: &Prepared, shared: &mut Shared) {
        let message = prepared.message();
        #[cfg(feature = "deflate")]
        if shared.compresses(Some(message.as_bytes().len())) {
            if !self.jobs.is_empty() || !self.encode_prepared(prepared, 0, shared) {
                let packing = Packing::Prepared(prepared.clone(), usize::from(self.jobs.is_empty()));
                self.jobs.push_back(Job { opcode: opcode_of(message), payload: Bytes::new(), last: true, packing });
            }
            return;
        }
        match prepared.plain() {
            Some(encoded) if self.jobs.is_empty() => self.put_encoded(encoded, shared),
            _ => self.push_plain(opcode_of(message), message.clone().into_bytes(), shared),
        }
    }

    /// Queues a ping or a pong, ahead of any fragments that are not encoded yet.
    pub(super) fn push_control(&mut self, opcode: OpCode, payload: Bytes, shared: &Shared) {
        if self.open_frame.is_some() {
            self.controls.push((opcode, payload));
        } else {
            self.put_frame(Header::new(opcode), &payload, shared);
        }
    }

    pub(super) fn answer_ping(&mut self, payload: Bytes, shared: &Shared) {
        let crowded = self.outbox.len() >= shared.config.write_queue_size.max(SLICE);
        if crowded || self.open_frame.is_some() || self.late_pong.is_some() {
            self.late_pong = Some(payload);
        } else {
            self.push_control(OpCode::Pong, payload, shared);
        }
    }

    pub(super) fn push_close(&mut self, payload: Vec<u8>) {
        self.close = Some(payload);
    }

    /// Encodes a little more, if the outbox is running low.
    pub(super) fn refill(&mut self, shared: &mut Shared) {
        if self.outbox.len() >= SLICE {
            return;
        }
        self.put_waiting_controls(shared);
        if let Some(mut job) = self.jobs.pop_front() {
            if !self.encode_slice(&mut job, shared) {
                return self.jobs.push_front(job);
            }
            self.put_waiting_controls(shared);
        }
        if let Some(payload) = self.close.take_if(|_| self.jobs.is_empty()) {
            self.push_control(OpCode::Close, payload.into(), shared);
        }
    }

    fn put_waiting_controls(&mut self, shared: &Shared) {
        if self.open_frame.is_none() {
            let pong = self.late_pong.take().map(|payload| (OpCode::Pong, payload));
            for (opcode, payload) in pong.into_iter().chain(std::mem::take(&mut self.controls)) {
                self.push_control(opcode, payload, shared);
            }
        }
    }

    /// Returns whether that finished the job.
    fn encode_slice(&mut self, job: &mut Job, shared: &mut Shared) -> bool {
        match &mut job.packing {
            Packing::Plain => self.encode_plain(job, shared),
            #[cfg(feature = "deflate")]
            Packing::Compressed => self.encode_compressed(job, shared),
            #[cfg(feature = "deflate")]
            Packing::Prepared(prepared, index) => {
                *index += 1;
                self.encode_prepared(prepared, *index - 1, shared)
            }
        }
    }

    fn encode_plain(&mut self, job: &mut Job, shared: &mut Shared) -> bool {
        let enough = self.outbox.len() + SLICE;
        loop {
            let (left, key) = match self.open_frame.take() {
                Some((left, key)) => (left, Some(key)),
                None => {
                    let len = job.payload.len().min(shared.config.fragment_size);
                    let opcode = std::mem::replace(&mut job.opcode, OpCode::Continuation);
                    let fin = job.last && len == job.payload.len();
                    (len, self.start_frame(Header { fin, ..Header::new(opcode) }, len, shared))
                }
            };
            if let Some(key) = key {
                let len = left.min(SLICE);
                mask::append(self.outbox.copied(), &job.payload[..len], Some(key));
                job.payload.advance(len);
                self.open_frame = (len < left).then(|| (left - len, key.after(len)));
                shared.effort.copied(len);
            } else {
                self.outbox.push_owned(job.payload.split_to(left));
            }
            self.put_waiting_controls(shared);
            if job.payload.is_empty() || self.outbox.len() >= enough {
                return job.payload.is_empty();
            }
        }
    }

    #[cfg(feature = "deflate")]
    fn encode_compressed(&mut self, job: &mut Job, shared: &mut Shared) -> bool {
        use crate::deflate::{Piece, compress};

        let Some(context) = &mut shared.deflate else { return self.encode_plain(job, shared) };
        let bytes = &job.payload[..job.payload.len().min(SLICE)];
        let (first, done) = (job.opcode != OpCode::Continuation, bytes.len() == job.payload.len());
        let fin = job.last && done;
        let packed = compress(&context.agreed, &Piece { history: context.sent.contiguous(), bytes, last: fin });
        shared.effort.compressed(bytes.len());
        if first && fin && packed.len() > bytes.len() && !context.keeps_whole(bytes.len()) {
            // Its first frame says that it is not compressed, so no later slice may be.
            job.packing = Packing::Plain;
            return self.encode_plain(job, shared);
        }
        if fin && !context.agreed.send_takeover {
            context.sent.clear();
        } else {
            context.sent.push(bytes);
        }
        let reserved = if first { crate::frame::RSV1 } else { 0 };
        self.put_fragments(Header { fin, reserved, ..Header::new(job.opcode) }, &packed, shared);
        job.opcode = OpCode::Continuation;
        job.payload.advance(job.payload.len().min(SLICE));
        done
    }

    #[cfg(feature = "deflate")]
    fn encode_prepared(&mut self, prepared: &Prepared, index: usize, shared: &mut Shared) -> bool {
        let Some(context) = &mut shared.deflate else { return true };
        let mut encoded = prepared.compressed(&context.agreed, index, &mut shared.effort);
        let grew = encoded.payload().len() > prepared.message().as_bytes().len();
        match grew.then(|| prepared.plain()).flatten() {
            Some(plain) => encoded = plain,
            // The peer's window moves on, so our history is no longer a suffix of it.
            None => context.sent.clear(),
        }
        self.put_encoded(encoded, shared);
        encoded.header.fin
    }

    fn put_encoded(&mut self, encoded: &Encoded, shared: &Shared) {
        if shared.role == Role::Server && encoded.header.len <= shared.config.fragment_size as u64 {
            self.outbox.push(&encoded.frame, || encoded.frame.clone());
        } else {
            self.put_fragments(encoded.header, encoded.payload(), shared);
        }
    }

    /// Copies `payload` into as many frames as the fragment size asks for, which together stand for `whole`.
    fn put_fragments(&mut self, mut whole: Header, mut payload: &[u8], shared: &Shared) {
        while payload.len() > shared.config.fragment_size {
            let (fragment, rest) = payload.split_at(shared.config.fragment_size);
            self.put_frame(Header { fin: false, ..whole }, fragment, shared);
            (whole.opcode, whole.reserved, payload) = (OpCode::Continuation, 0, rest);
        }
        self.put_frame(whole, payload, shared);
    }

    fn put_frame(&mut self, header: Header, payload: &[u8], shared: &Shared) {
        let key = self.start_frame(header, payload.len(), shared);
        mask::append(self.outbox.copied(), payload, key);
    }

    /// Writes `header` with this length and a key of its own, and returns the key.
    #[inline(always)]
    fn start_frame(&mut self, header: Header, len: usize, shared: &Shared) -> Option<Key> {
        let (mask, out) = (Key::for_sender(shared.role), self.outbox.copied());
        Header { mask, len: len as u64, ..header }.write(|bytes| out.extend_from_slice(bytes));
        mask
    }
}
