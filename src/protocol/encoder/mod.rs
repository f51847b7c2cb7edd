//! From messages to bytes. Large messages are encoded a slice at a time, as the transport takes them.

mod buffer;
#[cfg(feature = "deflate")]
mod compression;
mod job;

use buffer::COPY_BELOW;
pub(crate) use buffer::WriteBuffer;
use bytes::Buf;
use job::Data;
pub(super) use job::Job;
pub(crate) use job::Outgoing;

use super::prepared::{Encoded, Prepared, SLICE};
use super::shared::Shared;
use crate::config::Role;
use crate::frame::mask::{self, Key};
use crate::frame::{Header, OpCode, key_for};
use crate::message::Message;

#[derive(Default)]
pub(super) struct Encoder {
    pub(super) buffer: WriteBuffer,
    /// The unsent length and the key of a frame whose header is out.
    open_frame: Option<(usize, Key)>,
}

impl Encoder {
    /// The short cut for a small, uncompressed message in one frame. Returns whether it was one.
    #[inline(always)]
    pub(super) fn put_small(&mut self, message: &Message, shared: &mut Shared) -> bool {
        let (opcode, payload) = (OpCode::of(message), message.as_bytes());
        let is_small = payload.len() < COPY_BELOW && payload.len() <= shared.config.fragment_size;
        if is_small {
            let key = self.start_frame(Header::new(opcode), payload.len(), shared);
            mask::append(self.buffer.copied(), payload, key);
        }
        is_small
    }

    /// Adds the message's own plain frame. Returns whether it has one.
    #[inline(always)]
    pub(super) fn put_prepared(&mut self, prepared: &Prepared, shared: &mut Shared) -> bool {
        prepared.plain().map(|encoded| self.put_encoded(encoded, shared)).is_some()
    }

    /// Encodes a slice of `job`, and gives back what is left of it. The rest is a job of its own, so a message can
    /// change its way before its first frame and never after.
    pub(super) fn encode(&mut self, job: Job, shared: &mut Shared) -> Option<Job> {
        match job {
            Job::Plain(data) => self.encode_plain(data, shared),
            #[cfg(feature = "deflate")]
            Job::Compressed(data) => self.encode_compressed(data, shared),
            Job::PreparedPlain(prepared) if self.put_prepared(&prepared, shared) => None,
            Job::PreparedPlain(prepared) => self.encode_plain(prepared.message().clone().into(), shared),
            #[cfg(feature = "deflate")]
            Job::PreparedCompressed(prepared, index) => self.encode_prepared(prepared, index, shared),
            Job::Control(opcode, payload) => {
                debug_assert!(!self.is_mid_frame(), "a control frame inside another frame");
                self.put_frame(Header::new(opcode), &payload, shared);
                None
            }
            #[cfg(feature = "hixie")]
            Job::Hixie(data) => {
                // The payload is UTF-8, which never holds the byte that ends a frame.
                self.buffer.copied().extend((data.opcode == OpCode::Text).then_some(crate::hixie::TEXT_START));
                self.buffer.push_owned(data.payload);
                self.buffer.copied().extend(data.last.then_some(crate::hixie::TEXT_END));
                shared.work.sent_frame();
                None
            }
        }
    }

    /// Whether a control frame would have to wait.
    #[inline]
    pub(super) fn is_mid_frame(&self) -> bool {
        self.open_frame.is_some()
    }

    /// Stops at the end of any frame that it found open, so that control frames can pass there.
    fn encode_plain(&mut self, mut data: Data, shared: &mut Shared) -> Option<Job> {
        let enough = if self.is_mid_frame() { 0 } else { self.buffer.len() + SLICE };
        loop {
            let (left, key) = match self.open_frame.take() {
                Some((left, key)) => (left, Some(key)),
                None => {
                    let len = data.payload.len().min(shared.config.fragment_size);
                    let opcode = std::mem::replace(&mut data.opcode, OpCode::Continuation);
                    let fin = data.last && len == data.payload.len();
                    (len, self.start_frame(Header { fin, ..Header::new(opcode) }, len, shared))
                }
            };
            if let Some(key) = key {
                let len = left.min(SLICE);
                mask::append(self.buffer.copied(), &data.payload[..len], Some(key));
                data.payload.advance(len);
                self.open_frame = (len < left).then(|| (left - len, key.after(len)));
                shared.work.copied(len);
            } else {
                self.buffer.push_owned(data.payload.split_to(left));
            }
            if data.payload.is_empty() {
                return None;
            }
            if self.buffer.len() >= enough {
                return Some(Job::Plain(data));
            }
        }
    }

    #[inline(always)]
    fn put_encoded(&mut self, encoded: &Encoded, shared: &mut Shared) {
        if shared.role == Role::Server && encoded.header.len <= shared.config.fragment_size as u64 {
            self.buffer.push(&encoded.frame, || encoded.frame.clone());
            shared.work.sent_frame();
        } else {
            self.put_fragments(encoded.header, encoded.payload(), shared);
        }
    }

    /// Copies `payload` into as many frames as the fragment size asks for, which together stand for `whole`.
    fn put_fragments(&mut self, mut whole: Header, mut payload: &[u8], shared: &mut Shared) {
        while payload.len() > shared.config.fragment_size {
            let (fragment, rest) = payload.split_at(shared.config.fragment_size);
            self.put_frame(Header { fin: false, ..whole }, fragment, shared);
            (whole.opcode, whole.reserved, payload) = (OpCode::Continuation, 0, rest);
        }
        self.put_frame(whole, payload, shared);
    }

    fn put_frame(&mut self, header: Header, payload: &[u8], shared: &mut Shared) {
        let key = self.start_frame(header, payload.len(), shared);
        mask::append(self.buffer.copied(), payload, key);
        shared.work.copied(payload.len());
    }

    /// Writes `header` with this length and a key of its own, and returns the key.
    #[inline(always)]
    fn start_frame(&mut self, header: Header, len: usize, shared: &mut Shared) -> Option<Key> {
        let (mask, out) = (key_for(shared.role), self.buffer.copied());
        Header { mask, len: len as u64, ..header }.write(
            #[inline(always)]
            |bytes| mask::append_few(out, bytes),
        );
        shared.work.sent_frame();
        mask
    }
}
