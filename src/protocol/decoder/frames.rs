//! Joining the frames of RFC 6455 into messages.

use super::assembly::{Assembly, Decoded, Want};
#[cfg(feature = "deflate")]
use super::inflation::Inflation;
use crate::error::Violation;
use crate::frame::{Codec, Header, OpCode, RSV1, mask};
use crate::message::{Message, MessageBuffer, Text};
use crate::protocol::failure::Failure;
use crate::protocol::framing::Framing;

/// Bounds the work that a run of tiny fragments can cause in one call.
const FRAMES_AT_A_TIME: usize = 256;

pub(super) struct FrameDecoder {
    codec: Codec,
    #[cfg(feature = "deflate")]
    inflation: Option<Inflation>,
}

/// The fast path, which needs no decoder: `input` starts with a whole, valid, uncompressed message in one frame.
/// Anything else is left untouched.
#[inline(always)]
pub(in crate::protocol) fn whole_message(input: &mut &[u8], framing: &mut Framing) -> Option<Message> {
    let (header, payload, rest) = framing.codec().peek_frame(input)?;
    let is_message = header.fin && matches!(header.opcode, OpCode::Text | OpCode::Binary);
    if !is_message || payload.len() > framing.config.max_message_size {
        return None;
    }
    let mut bytes = Vec::with_capacity(payload.len());
    mask::append(&mut bytes, payload, header.mask);
    let message = Text::message(bytes.into_boxed_slice(), header.opcode == OpCode::Text)?;
    framing.work.received_frame();
    *input = rest;
    Some(message)
}

impl FrameDecoder {
    pub(super) fn new(framing: &Framing) -> Self {
        Self {
            codec: framing.codec().allow_reserved_bits(if framing.is_compressed() { RSV1 } else { 0 }),
            #[cfg(feature = "deflate")]
            inflation: None,
        }
    }

    pub(super) fn decode(
        &mut self,
        input: &mut &[u8],
        assembly: &mut Assembly,
        want: Want,
        framing: &mut Framing,
    ) -> Result<Decoded, Failure> {
        for _ in 0..FRAMES_AT_A_TIME {
            let header = match self.codec.open_frame() {
                Some(header) => header,
                None => match self.codec.read_header(input)? {
                    Some(header) => self.admit(header, assembly, framing).map(|()| header)?,
                    None => return Ok(assembly.part_or(Decoded::NeedInput, want)),
                },
            };
            if header.opcode.is_control() {
                return Ok(match self.codec.gather_payload(input) {
                    Some(payload) => Decoded::Control(header.opcode, payload),
                    None => assembly.part_or(Decoded::NeedInput, want),
                });
            }
            if !self.take_payload(header, input, assembly.message()?, want, framing)? {
                return Ok(assembly.part_or(Decoded::Busy, want));
            }
            if !self.codec.end_frame() {
                return Ok(assembly.part_or(Decoded::NeedInput, want));
            }
            if header.fin {
                #[cfg(feature = "deflate")]
                self.inflation.take().map_or(Ok(()), |inflation| inflation.finish(framing))?;
                return Ok(assembly.finish()?);
            }
            if framing.work.is_heavy() {
                break;
            }
        }
        Ok(assembly.part_or(Decoded::Busy, want))
    }

    pub(super) fn is_idle(&self) -> bool {
        self.codec.is_idle()
    }

    /// What is still to come of an open frame whose payload needs only unmasking.
    pub(super) fn plain_bytes_left(&self) -> u64 {
        self.codec
            .open_frame()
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
            self.codec.unmask_payload(&mut bytes[start..]);
        })
    }

    fn admit(&mut self, header: Header, assembly: &mut Assembly, framing: &mut Framing) -> Result<(), Violation> {
        framing.work.received_frame();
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
        framing: &mut Framing,
    ) -> Result<bool, Failure> {
        let limit = want.limit(&framing.config);
        #[cfg(feature = "deflate")]
        if let Some(inflation) = &mut self.inflation {
            return inflation.take_payload(&mut self.codec, input, message, limit, framing);
        }
        let total = usize::try_from(header.len).unwrap_or(usize::MAX).saturating_add(message.len());
        if total > limit {
            return Err(Failure::TooBig(limit));
        }
        let arrived = self.codec.payload(input).0.len();
        // A chunk is made of what has arrived, however long the frame.
        message.reserve(arrived, header.fin.then_some(if want == Want::Whole { total } else { 0 }), limit);
        message.append(|bytes| self.codec.copy_payload(input, bytes))?;
        Ok(true)
    }
}
