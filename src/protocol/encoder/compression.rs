//! Encoding compressed messages.

use bytes::Buf;

use super::Encoder;
use super::job::{Data, Job};
use crate::deflate::{Piece, compress};
use crate::frame::{Header, OpCode, RSV1};
use crate::protocol::framing::Framing;
use crate::protocol::prepared::{Prepared, SLICE};

impl Encoder {
    pub(super) fn encode_compressed(&mut self, mut data: Data, framing: &mut Framing) -> Option<Job> {
        let Some(context) = &mut framing.deflate else { return self.encode_plain(data, framing) };
        let bytes = &data.payload[..data.payload.len().min(SLICE)];
        let (first, done) = (data.opcode != OpCode::Continuation, bytes.len() == data.payload.len());
        let fin = data.last && done;
        let packed = compress(&context.agreed, &Piece { history: context.sent.parts(), bytes, last: fin });
        framing.work.compressed(bytes.len());
        if first && fin && packed.len() > bytes.len() && !context.keeps_whole(bytes.len()) {
            return self.encode_plain(data, framing);
        }
        if fin && !context.agreed.send_takeover {
            context.sent.clear();
        } else {
            context.sent.push(bytes);
        }
        let reserved = if first { RSV1 } else { 0 };
        self.put_fragments(Header { fin, reserved, ..Header::new(data.opcode) }, &packed, framing);
        (!done).then(|| {
            data.payload.advance(SLICE);
            Job::Compressed(Data { opcode: OpCode::Continuation, ..data })
        })
    }

    pub(super) fn encode_prepared(&mut self, prepared: Prepared, index: usize, framing: &mut Framing) -> Option<Job> {
        let Some(context) = &mut framing.deflate else { return Some(Job::PreparedPlain(prepared)) };
        let mut encoded = prepared.compressed(&context.agreed, index, &mut framing.work);
        let grew = encoded.payload().len() > prepared.len();
        match grew.then(|| prepared.plain()).flatten() {
            Some(plain) => encoded = plain,
            // The peer's window moves on, so our history is no longer a suffix of it.
            None => context.sent.clear(),
        }
        self.put_encoded(encoded, framing);
        let is_done = encoded.header.fin;
        (!is_done).then_some(Job::PreparedCompressed(prepared, index + 1))
    }
}
