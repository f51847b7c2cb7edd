//! From bytes to messages and control frames.

mod frames;
#[cfg(feature = "hixie")]
mod hixie;
#[cfg(feature = "deflate")]
mod inflation;
mod received;

pub(super) use frames::whole_message;
pub(crate) use received::{Received, Want};

use super::framing::Framing;
use crate::config::WireProtocol;
use crate::error::{Error, Violation};
use crate::frame::{Codec, RSV1};
use crate::message::{Chunk, MessageBuffer};

/// zlib's window and tables.
const INFLATER_SIZE: usize = 48 << 10;

/// A frame or a message that has partly arrived.
pub(super) struct Decoder {
    codec: Codec,
    /// What the current call wants.
    want: Want,
    #[cfg(feature = "hixie")]
    scanner: crate::hixie::Scanner,
    #[cfg(feature = "deflate")]
    inflation: Option<inflation::Inflation>,
    pub(super) message: Option<MessageBuffer>,
    /// The application takes this message in parts, so it must learn if the rest never comes.
    pub(super) is_read_in_chunks: bool,
}

impl Decoder {
    pub(super) fn new(framing: &Framing) -> Box<Self> {
        Box::new(Self {
            codec: framing.codec().allow_reserved_bits(if framing.is_compressed() { RSV1 } else { 0 }),
            #[cfg(feature = "hixie")]
            scanner: Default::default(),
            #[cfg(feature = "deflate")]
            inflation: None,
            want: Want::Messages,
            message: None,
            is_read_in_chunks: false,
        })
    }

    /// Consumes `input` up to the first thing worth reporting. This is the one place that chooses the format of input.
    pub(super) fn decode(&mut self, input: &mut &[u8], want: Want, framing: &mut Framing) -> Result<Received, Error> {
        self.want = want;
        let received = match framing.wire {
            WireProtocol::Rfc6455 => self.decode_frames(input, framing)?,
            #[cfg(feature = "hixie")]
            WireProtocol::Hixie => self.decode_hixie(input, framing)?,
        };
        let gives_part = matches!(received, Received::Again | Received::NeedInput) && !want.is_whole();
        let part = self.message.as_mut().filter(|_| gives_part).and_then(MessageBuffer::take_part);
        self.is_read_in_chunks = want == Want::Chunks || (self.is_read_in_chunks && want.is_whole());
        Ok(part.map_or(received, |data| Received::Data(Chunk { data, last: false })))
    }

    /// Whether it stands between messages, with nothing to remember.
    pub(super) fn is_idle(&self) -> bool {
        #[cfg(feature = "hixie")]
        if self.scanner != Default::default() {
            return false;
        }
        self.codec.is_idle()
    }

    /// What has arrived of the message, and an inflater if it has one. Spare room is not counted, since the system
    /// gives it no memory until it is written.
    pub(super) fn memory(&self) -> usize {
        self.message.as_ref().map_or(0, MessageBuffer::len) + if self.is_inflating() { INFLATER_SIZE } else { 0 }
    }

    fn is_inflating(&self) -> bool {
        #[cfg(feature = "deflate")]
        return self.inflation.is_some();
        #[cfg(not(feature = "deflate"))]
        false
    }

    fn finish_message(&mut self) -> Result<Received, Error> {
        let message = self.message.take().ok_or(Violation::UnexpectedContinuation)?;
        Ok(Received::Data(Chunk { data: message.finish()?, last: true }))
    }
}
