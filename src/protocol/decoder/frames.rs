//! Joining frames into messages.

use bytes::Bytes;

#[cfg(feature = "deflate")]
use super::inflation::Inflation;
use super::{Failure, Shared};
use crate::error::Violation;
use crate::frame::{Header, OpCode, Parser, mask};
use crate::message::{Chunk, Message, MessageBuffer, Text};

/// Bounds the work that a run of tiny fragments can cause in one call.
const FRAMES_AT_A_TIME: usize = 256;

/// How the application wants its messages.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Want {
    Whole,
    /// As they arrive. Nothing piles up, so the size limit does not apply.
    Chunks,
}

/// What some input amounted to.
pub(super) enum Decoded {
    /// A whole message is one last chunk.
    Data(Chunk),
    Control(OpCode, Bytes),
    /// A bounded piece of work is done and more is waiting.
    Busy,
    NeedInput,
}

/// A frame or a message that has partly arrived. A connection holds one only while there is such a thing.
#[derive(Default)]
pub(super) struct Receiver {
    parser: Parser,
    control: Vec<u8>,
    pub(super) message: Option<MessageBuffer>,
    #[cfg(feature = "deflate")]
    inflation: Option<Inflation>,
    #[cfg(feature = "hixie")]
    pub(super) scanner: crate::hixie::Scanner,
}

impl Receiver {
    /// The common case, which needs no state: `input` starts with a whole, valid, uncompressed message in one frame.
    /// Anything else is left untouched for [`decode`](Self::decode).
    #[inline(always)]
    pub(super) fn whole_message(input: &mut &[u8], shared: &Shared) -> Option<Message> {
        let (header, rest) = Header::parse(input, shared.rules(0)).ok()??;
        let len = usize::try_from(header.len).ok().filter(|len| *len <= shared.config.max_message_size)?;
        let (payload, rest) = rest.split_at_checked(len)?;
        if !header.fin || !matches!(header.opcode, OpCode::Text | OpCode::Binary) {
            return None;
        }
        let mut bytes = Vec::with_capacity(len);
        mask::append(&mut bytes, payload, header.mask);
        let bytes = Bytes::from(bytes.into_boxed_slice());
        let message = match header.opcode {
            OpCode::Text => Message::Text(Text::checked(bytes)?),
            _ => Message::Binary(bytes),
        };
        *input = rest;
        Some(message)
    }

    pub(super) fn is_idle(&self) -> bool {
        #[cfg(feature = "hixie")]
        if self.scanner != crate::hixie::Scanner::BetweenFrames {
            return false;
        }
        self.parser.is_idle()
    }

    /// Consumes `input` up to the first thing worth reporting.
    pub(super) fn decode(&mut self, input: &mut &[u8], want: Want, shared: &mut Shared) -> Result<Decoded, Failure> {
        for _ in 0..FRAMES_AT_A_TIME {
            let header = match self.parser.current() {
                Some(header) => header,
                None => match self.parser.begin(input, shared.rules(shared.extension_bits()))? {
                    Some(header) => self.admit(header, shared).map(|()| header)?,
                    None => return Ok(self.part_or(Decoded::NeedInput, want)),
                },
            };
            if header.opcode.is_control() {
                self.parser.copy_payload(input, &mut self.control);
                if !self.parser.end() {
                    return Ok(self.part_or(Decoded::NeedInput, want));
                }
                return Ok(Decoded::Control(header.opcode, std::mem::take(&mut self.control).into()));
            }
            if !self.take_payload(header, input, want, shared)? {
                return Ok(self.part_or(Decoded::Busy, want));
            }
            if !self.parser.end() {
                return Ok(self.part_or(Decoded::NeedInput, want));
            }
            if header.fin {
                #[cfg(feature = "deflate")]
                self.inflation.take().map_or(Ok(()), |inflation| inflation.finish(shared))?;
                return self.finish_message();
            }
        }
        shared.effort.add(1);
        Ok(self.part_or(Decoded::Busy, want))
    }

    /// How much of the open frame can be read straight into its message.
    pub(super) fn direct_room(&self) -> usize {
        #[cfg(feature = "deflate")]
        if self.inflation.is_some() {
            return 0;
        }
        let left = self.parser.current().filter(|frame| !frame.opcode.is_control()).map_or(0, |frame| frame.len);
        left.min(self.message.as_ref().map_or(0, MessageBuffer::room) as u64) as usize
    }

    /// Lets `read` append up to [`direct_room`](Self::direct_room) bytes of payload.
    pub(super) fn read_direct(&mut self, read: impl FnOnce(&mut Vec<u8>)) -> Result<(), Violation> {
        self.message.as_mut().ok_or(Violation::UnexpectedContinuation)?.append(|bytes| {
            let start = bytes.len();
            read(bytes);
            self.parser.unmask_payload(&mut bytes[start..]);
        })
    }

    pub(super) fn finish_message(&mut self) -> Result<Decoded, Failure> {
        let message = self.message.take().ok_or(Violation::UnexpectedContinuation)?;
        Ok(Decoded::Data(Chunk { data: message.finish()?, last: true }))
    }

    /// What has arrived of the message, if chunks are wanted and there is any.
    pub(super) fn part_or(&mut self, otherwise: Decoded, want: Want) -> Decoded {
        let part = self.message.as_mut().filter(|_| want == Want::Chunks).and_then(MessageBuffer::take_part);
        part.map_or(otherwise, |data| Decoded::Data(Chunk { data, last: false }))
    }

    #[cfg_attr(not(feature = "deflate"), allow(unused_variables))]
    fn admit(&mut self, header: Header, shared: &Shared) -> Result<(), Violation> {
        if !matches!(header.opcode, OpCode::Text | OpCode::Binary) {
            return if header.reserved == 0 { Ok(()) } else { Err(Violation::MisplacedCompression) };
        }
        self.message = Some(MessageBuffer::new(header.opcode == OpCode::Text));
        #[cfg(feature = "deflate")]
        if let Some(context) = shared.deflate.as_deref().filter(|_| header.reserved != 0) {
            self.inflation = Some(Inflation::new(context)?);
        }
        Ok(())
    }

    /// Moves payload from `input` into the message. Returns false if it stopped early to bound its work.
    fn take_payload(
        &mut self,
        header: Header,
        input: &mut &[u8],
        want: Want,
        shared: &mut Shared,
    ) -> Result<bool, Failure> {
        let limit = shared.limit(want);
        let message = self.message.as_mut().ok_or(Violation::UnexpectedContinuation)?;
        #[cfg(feature = "deflate")]
        if let Some(inflation) = &mut self.inflation {
            return inflation.take_payload(&mut self.parser, input, message, limit, shared);
        }
        let total = usize::try_from(header.len).unwrap_or(usize::MAX).saturating_add(message.len());
        if total > limit {
            return Err(Failure::TooBig(limit));
        }
        let arrived = self.parser.payload(input).0.len();
        // A chunk is made of what has arrived, however long the frame.
        message.reserve(arrived, header.fin.then_some(if want == Want::Whole { total } else { 0 }));
        message.append(|bytes| self.parser.copy_payload(input, bytes))?;
        Ok(true)
    }
}
