//! Joining the frames of RFC 6455 into messages.

use super::assembly::{Assembly, Decoded, Want};
#[cfg(feature = "deflate")]
use super::inflation::Inflation;
use crate::error::Violation;
use crate::frame::{Header, OpCode, Parser, RSV1, mask};
use crate::message::{Message, MessageBuffer, Text};
use crate::protocol::failure::Failure;
use crate::protocol::shared::Shared;

/// Bounds the work that a run of tiny fragments can cause in one call.
const FRAMES_AT_A_TIME: usize = 256;

#[derive(Default)]
pub(super) struct FrameDecoder {
    parser: Parser,
    control: Vec<u8>,
    #[cfg(feature = "deflate")]
    inflation: Option<Inflation>,
}

/// The short cut, which needs no decoder: `input` starts with a whole, valid, uncompressed message in one frame.
/// Anything else is left untouched.
#[inline(always)]
pub(in crate::protocol) fn whole_message(input: &mut &[u8], shared: &mut Shared) -> Option<Message> {
    let (header, rest) = Header::parse(input, shared.rules(0)).ok()??;
    let len = usize::try_from(header.len).ok().filter(|len| *len <= shared.config.max_message_size)?;
    let (payload, rest) = rest.split_at_checked(len)?;
    if !header.fin || !matches!(header.opcode, OpCode::Text | OpCode::Binary) {
        return None;
    }
    let mut bytes = Vec::with_capacity(len);
    mask::append(&mut bytes, payload, header.mask);
    let message = Text::message(bytes.into_boxed_slice(), header.opcode == OpCode::Text)?;
    shared.work.received_frame();
    *input = rest;
    Some(message)
}

impl FrameDecoder {
    pub(super) fn decode(
        &mut self,
        input: &mut &[u8],
        assembly: &mut Assembly,
        want: Want,
        shared: &mut Shared,
    ) -> Result<Decoded, Failure> {
        let rules = shared.rules(if shared.is_compressed() { RSV1 } else { 0 });
        for _ in 0..FRAMES_AT_A_TIME {
            let header = match self.parser.current() {
                Some(header) => header,
                None => match self.parser.begin(input, rules)? {
                    Some(header) => self.admit(header, assembly, shared).map(|()| header)?,
                    None => return Ok(assembly.part_or(Decoded::NeedInput, want)),
                },
            };
            if header.opcode.is_control() {
                self.parser.copy_payload(input, &mut self.control);
                if !self.parser.end() {
                    return Ok(assembly.part_or(Decoded::NeedInput, want));
                }
                return Ok(Decoded::Control(header.opcode, std::mem::take(&mut self.control).into()));
            }
            if !self.take_payload(header, input, assembly.message()?, want, shared)? {
                return Ok(assembly.part_or(Decoded::Busy, want));
            }
            if !self.parser.end() {
                return Ok(assembly.part_or(Decoded::NeedInput, want));
            }
            if header.fin {
                #[cfg(feature = "deflate")]
                self.inflation.take().map_or(Ok(()), |inflation| inflation.finish(shared))?;
                return Ok(assembly.finish()?);
            }
            if shared.work.is_heavy() {
                break;
            }
        }
        Ok(assembly.part_or(Decoded::Busy, want))
    }

    pub(super) fn is_idle(&self) -> bool {
        self.parser.is_idle()
    }

    /// What is still to come of an open frame whose payload needs only unmasking.
    pub(super) fn plain_bytes_left(&self) -> u64 {
        self.parser
            .current()
            .filter(|frame| !frame.opcode.is_control() && !self.is_inflating())
            .map_or(0, |frame| frame.len)
    }

    pub(super) fn is_inflating(&self) -> bool {
        #[cfg(feature = "deflate")]
        return self.inflation.is_some();
        #[cfg(not(feature = "deflate"))]
        false
    }

    pub(super) fn read_direct(
        &mut self,
        assembly: &mut Assembly,
        read: impl FnOnce(&mut Vec<u8>),
    ) -> Result<(), Violation> {
        assembly.message()?.append(|bytes| {
            let start = bytes.len();
            read(bytes);
            self.parser.unmask_payload(&mut bytes[start..]);
        })
    }

    fn admit(&mut self, header: Header, assembly: &mut Assembly, shared: &mut Shared) -> Result<(), Violation> {
        shared.work.received_frame();
        if !matches!(header.opcode, OpCode::Text | OpCode::Binary) {
            return if header.reserved == 0 { Ok(()) } else { Err(Violation::MisplacedCompression) };
        }
        assembly.0 = Some(MessageBuffer::new(header.opcode == OpCode::Text));
        #[cfg(feature = "deflate")]
        if header.reserved != 0 {
            self.inflation = Some(Inflation::default());
        }
        Ok(())
    }

    /// Moves payload from `input` into the message. Returns false if it stopped early to bound its work.
    fn take_payload(
        &mut self,
        header: Header,
        input: &mut &[u8],
        message: &mut MessageBuffer,
        want: Want,
        shared: &mut Shared,
    ) -> Result<bool, Failure> {
        let limit = want.limit(&shared.config);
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
        message.reserve(arrived, header.fin.then_some(if want == Want::Whole { total } else { 0 }), limit);
        message.append(|bytes| self.parser.copy_payload(input, bytes))?;
        Ok(true)
    }
}
