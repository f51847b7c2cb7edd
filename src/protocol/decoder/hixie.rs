//! The hixie framing behind the same receiver and sender.

use bytes::Bytes;

use super::receiver::{Decoded, Receiver, Want};
use super::sender::Sender;
use super::{Failure, Shared};
use crate::config::Role;
use crate::error::Misuse;
use crate::frame::OpCode;
use crate::hixie::{TEXT_END, TEXT_START, Token};
use crate::message::MessageBuffer;

impl Receiver {
    pub(super) fn decode_hixie(&mut self, input: &mut &[u8], want: Want, shared: &Shared) -> Result<Decoded, Failure> {
        let limit = shared.limit(want);
        while let Some(token) = self.scanner.next(input)? {
            let (bytes, last) = match token {
                Token::Text { bytes, last } => (bytes, last),
                Token::Discarded(len) if len > limit as u64 => return Err(Failure::TooBig(limit)),
                Token::Discarded(_) => continue,
            };
            let message = self.message.get_or_insert_with(|| MessageBuffer::new(true));
            // The draft tells clients to repair text, and leaves servers free to refuse it.
            match shared.role {
                Role::Client => message.append_lossy(bytes, last),
                Role::Server => message.append(|text| text.extend_from_slice(bytes))?,
            }
            if message.len() > limit {
                return Err(Failure::TooBig(limit));
            }
            if last {
                return self.finish_message();
            }
        }
        Ok(self.part_or(Decoded::NeedInput, want))
    }
}

impl Sender {
    /// `payload` is UTF-8, which never holds the byte that ends a frame.
    pub(super) fn push_hixie(&mut self, opcode: OpCode, payload: Bytes, last: bool) -> Result<(), Misuse> {
        match opcode {
            OpCode::Text => self.outbox.copied().push(TEXT_START),
            OpCode::Continuation => {}
            OpCode::Binary => return Err(Misuse::BinaryOverHixie),
            OpCode::Close | OpCode::Ping | OpCode::Pong => return Err(Misuse::PingOverHixie),
        }
        self.outbox.push_owned(payload);
        self.outbox.copied().extend(last.then_some(TEXT_END));
        Ok(())
    }
}
