//! From messages to bytes. Large messages are encoded a slice at a time, as the transport takes them.

mod buffer;
#[cfg(feature = "deflate")]
mod compression;
mod job;

use std::borrow::Cow;

use buffer::COPY_BELOW;
pub(crate) use buffer::WriteBuffer;
use bytes::Buf;
use job::Data;
pub(super) use job::Job;
pub(crate) use job::Outgoing;

use super::framing::Framing;
use super::prepared::{Encoded, Prepared, SLICE};
use crate::config::Role;
use crate::frame::mask::{self, Key};
use crate::frame::{Header, OpCode};
use crate::message::Message;

#[derive(Default)]
pub(super) struct Encoder {
    pub(super) buffer: WriteBuffer,
    /// The unsent length and the key of a frame whose header is out.
    open_frame: Option<(usize, Key)>,
}

impl Encoder {
    /// The fast path for a small, uncompressed message in one frame. Returns whether it was one.
    #[inline(always)]
    pub(super) fn put_small(&mut self, message: &Message, framing: &mut Framing) -> bool {
        let (opcode, payload) = (OpCode::of(message), message.as_bytes());
        let is_small = payload.len() < COPY_BELOW && payload.len() <= framing.config.fragment_size;
        if is_small {
            let key = self.start_frame(Header::new(opcode), payload.len(), framing);
            mask::append(&mut self.buffer.copied, payload, key);
        }
        is_small
    }

    /// Adds the message's own plain frame. Returns whether it has one.
    #[inline(always)]
    pub(super) fn put_prepared(&mut self, prepared: &Prepared, framing: &mut Framing) -> bool {
        prepared.plain().map(|encoded| self.put_encoded(encoded, framing)).is_some()
    }

    /// Encodes a slice of `job`, and gives back what is left of it. The rest is a job of its own, so a message can
    /// change its way before its first frame and never after.
    pub(super) fn encode(&mut self, job: Job, framing: &mut Framing) -> Option<Job> {
        match job {
            Job::Plain(data) => self.encode_plain(data, framing),
            #[cfg(feature = "deflate")]
            Job::Compressed(data) => self.encode_compressed(data, framing),
            Job::PreparedPlain(prepared) if self.put_prepared(&prepared, framing) => None,
            Job::PreparedPlain(prepared) => self.encode_plain(prepared.message().clone().into(), framing),
            #[cfg(feature = "deflate")]
            Job::PreparedCompressed(prepared, index) => self.encode_prepared(prepared, index, framing),
            Job::Control(opcode, payload) => {
                debug_assert!(!self.is_mid_frame(), "a control frame inside another frame");
                self.put_frame(Header::new(opcode), &payload, framing);
                None
            }
            #[cfg(feature = "hixie")]
            Job::Hixie(data) => {
                // The payload is UTF-8, which never holds the byte that ends a frame.
                self.buffer.copied.extend((data.opcode == OpCode::Text).then_some(crate::hixie::TEXT_START));
                self.buffer.push(Cow::Owned(data.payload));
                self.buffer.copied.extend(data.last.then_some(crate::hixie::TEXT_END));
                framing.work.sent_frame();
                None
            }
        }
    }

    /// Whether a control frame would have to wait.
    pub(super) fn is_mid_frame(&self) -> bool {
        self.open_frame.is_some()
    }

    /// Stops at the end of any frame that it found open, so that control frames can pass there.
    fn encode_plain(&mut self, mut data: Data, framing: &mut Framing) -> Option<Job> {
        let enough = if self.is_mid_frame() { 0 } else { self.buffer.len() + SLICE };
        loop {
            let (left, key) = match self.open_frame.take() {
                Some((left, key)) => (left, Some(key)),
                None => {
                    let len = data.payload.len().min(framing.config.fragment_size);
                    let opcode = std::mem::replace(&mut data.opcode, OpCode::Continuation);
                    let fin = data.last && len == data.payload.len();
                    (len, self.start_frame(Header { fin, ..Header::new(opcode) }, len, framing))
                }
            };
            if let Some(key) = key {
                let len = left.min(SLICE);
                mask::append(&mut self.buffer.copied, &data.payload[..len], Some(key));
                data.payload.advance(len);
                self.open_frame = (len < left).then(|| (left - len, key.after(len)));
                framing.work.copied(len);
            } else {
                self.buffer.push(Cow::Owned(data.payload.split_to(left)));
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
    fn put_encoded(&mut self, encoded: &Encoded, framing: &mut Framing) {
        if framing.role == Role::Server && encoded.header.len <= framing.config.fragment_size as u64 {
            self.buffer.push(Cow::Borrowed(&encoded.frame));
            framing.work.sent_frame();
        } else {
            self.put_fragments(encoded.header, encoded.payload(), framing);
        }
    }

    /// Copies `payload` into as many frames as the fragment size asks for, which together stand for `whole`.
    fn put_fragments(&mut self, mut whole: Header, mut payload: &[u8], framing: &mut Framing) {
        while payload.len() > framing.config.fragment_size {
            let (fragment, rest) = payload.split_at(framing.config.fragment_size);
            self.put_frame(Header { fin: false, ..whole }, fragment, framing);
            (whole.opcode, whole.reserved, payload) = (OpCode::Continuation, 0, rest);
        }
        self.put_frame(whole, payload, framing);
    }

    fn put_frame(&mut self, header: Header, payload: &[u8], framing: &mut Framing) {
        let key = self.start_frame(header, payload.len(), framing);
        mask::append(&mut self.buffer.copied, payload, key);
        framing.work.copied(payload.len());
    }

    /// Writes `header` with this length and a key of its own, and returns the key.
    #[inline(always)]
    fn start_frame(&mut self, header: Header, len: usize, framing: &mut Framing) -> Option<Key> {
        let out = &mut self.buffer.copied;
        framing.work.sent_frame();
        framing.codec().write_header(
            header,
            len,
            #[inline(always)]
            |bytes| mask::append_few(out, bytes),
        )
    }
}
