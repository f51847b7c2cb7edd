//! Joining the frames of RFC 6455 into messages.

use super::{Decoder, Received};
use crate::error::{Error, Violation};
use crate::frame::{Header, OpCode, mask};
use crate::message::{Message, MessageBuffer, Text};
use crate::protocol::framing::Framing;

/// Bounds the work that a run of tiny fragments can cause in one call.
const FRAMES_AT_A_TIME: usize = 256;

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

impl Decoder {
    pub(super) fn decode_frames(&mut self, input: &mut &[u8], framing: &mut Framing) -> Result<Received, Error> {
        for _ in 0..FRAMES_AT_A_TIME {
            let header = match self.codec.open_frame() {
                Some(header) => header,
                None => match self.codec.read_header(input)? {
                    Some(header) => self.admit(header, framing).map(|()| header)?,
                    None => return Ok(Received::NeedInput),
                },
            };
            if header.opcode.is_control() {
                return Ok(match self.codec.gather_payload(input) {
                    Some(payload) if header.opcode == OpCode::Ping => Received::Ping(payload),
                    Some(payload) if header.opcode == OpCode::Pong => Received::Pong(payload, None),
                    Some(payload) => Received::Close(payload),
                    None => Received::NeedInput,
                });
            }
            if !self.take_payload(header, input, framing)? {
                break;
            }
            if !self.codec.end_frame() {
                return Ok(Received::NeedInput);
            }
            if header.fin {
                #[cfg(feature = "deflate")]
                self.inflation.take().map_or(Ok(()), |inflation| inflation.finish(framing))?;
                return self.finish_message();
            }
            if framing.work.is_heavy() {
                break;
            }
        }
        Ok(Received::Again)
    }

    /// How much of the open frame can be read straight into its message, because it needs only unmasking.
    pub(in crate::protocol) fn direct_room(&self) -> usize {
        let frame = self.codec.open_frame().filter(|frame| !frame.opcode.is_control() && !self.is_inflating());
        frame.zip(self.message.as_ref()).map_or(0, |(frame, message)| frame.len.min(message.room() as u64) as usize)
    }

    /// Lets `read` append up to [`direct_room`](Self::direct_room) bytes of payload.
    pub(in crate::protocol) fn read_direct(&mut self, read: impl FnOnce(&mut Vec<u8>)) -> Result<(), Violation> {
        self.message.as_mut().ok_or(Violation::UnexpectedContinuation)?.append(|bytes| {
            let start = bytes.len();
            read(bytes);
            self.codec.unmask_payload(&mut bytes[start..]);
        })
    }

    fn admit(&mut self, header: Header, framing: &mut Framing) -> Result<(), Violation> {
        framing.work.received_frame();
        if !matches!(header.opcode, OpCode::Text | OpCode::Binary) {
            return if header.reserved == 0 { Ok(()) } else { Err(Violation::MisplacedCompression) };
        }
        self.message = Some(MessageBuffer::new(header.opcode == OpCode::Text));
        #[cfg(feature = "deflate")]
        if header.reserved != 0 {
            self.inflation = Some(Default::default());
        }
        Ok(())
    }

    /// Moves payload from `input` into the message. Returns false if it stopped early to bound its work.
    fn take_payload(&mut self, header: Header, input: &mut &[u8], framing: &mut Framing) -> Result<bool, Error> {
        let message = self.message.as_mut().ok_or(Violation::UnexpectedContinuation)?;
        let limit = self.want.limit(&framing.config);
        #[cfg(feature = "deflate")]
        if let Some(inflation) = &mut self.inflation {
            return inflation.take_payload(&mut self.codec, input, message, limit, framing);
        }
        let total = usize::try_from(header.len).unwrap_or(usize::MAX).saturating_add(message.len());
        if total > limit {
            return Err(Error::MessageTooBig { limit });
        }
        let arrived = self.codec.payload(input).0.len();
        // A chunk is made of what has arrived, however long the frame.
        message.reserve(arrived, header.fin.then_some(if self.want.is_whole() { total } else { 0 }), limit);
        message.append(|bytes| self.codec.copy_payload(input, bytes))?;
        Ok(true)
    }
}
