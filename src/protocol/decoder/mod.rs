//! From bytes to messages and control frames.

mod assembly;
mod frames;
#[cfg(feature = "hixie")]
mod hixie;
#[cfg(feature = "deflate")]
mod inflation;

use assembly::Assembly;
pub(crate) use assembly::{Received, Want};
use frames::FrameDecoder;
pub(super) use frames::whole_message;

use super::framing::Framing;
use crate::config::WireProtocol;
use crate::error::Error;
use crate::error::Violation;
use crate::message::MessageBuffer;

/// zlib's window and tables.
const INFLATER_SIZE: usize = 48 << 10;

/// A frame or a message that has partly arrived.
pub(super) struct Decoder {
    format: Format,
    assembly: Assembly,
    /// The application takes this message in parts, so it must learn if the rest never comes.
    pub(super) is_read_in_chunks: bool,
}

#[allow(clippy::large_enum_variant, reason = "the decoder is boxed, and the large variant is the usual one")]
enum Format {
    Frames(FrameDecoder),
    #[cfg(feature = "hixie")]
    Hixie(crate::hixie::Scanner),
}

impl Decoder {
    /// The one place that chooses the format of input.
    pub(super) fn new(framing: &Framing) -> Box<Self> {
        let format = match framing.wire {
            WireProtocol::Rfc6455 => Format::Frames(FrameDecoder::new(framing)),
            #[cfg(feature = "hixie")]
            WireProtocol::Hixie => Format::Hixie(Default::default()),
        };
        Box::new(Self { format, assembly: Assembly::default(), is_read_in_chunks: false })
    }

    /// Consumes `input` up to the first thing worth reporting.
    pub(super) fn decode(&mut self, input: &mut &[u8], want: Want, framing: &mut Framing) -> Result<Received, Error> {
        match &mut self.format {
            Format::Frames(frames) => frames.decode(input, &mut self.assembly, want, framing),
            #[cfg(feature = "hixie")]
            Format::Hixie(scanner) => hixie::decode(scanner, input, &mut self.assembly, want, framing),
        }
    }

    /// Whether it stands between messages, with nothing to remember.
    pub(super) fn is_idle(&self) -> bool {
        match &self.format {
            Format::Frames(frames) => frames.is_idle(),
            #[cfg(feature = "hixie")]
            Format::Hixie(scanner) => *scanner == Default::default(),
        }
    }

    /// What has arrived of the message, and an inflater if it has one. Spare room is not counted, since the system
    /// gives it no memory until it is written.
    pub(super) fn memory(&self) -> usize {
        let inflater = match &self.format {
            Format::Frames(frames) if frames.is_inflating() => INFLATER_SIZE,
            _ => 0,
        };
        self.assembly.0.as_ref().map_or(0, MessageBuffer::len) + inflater
    }

    pub(super) fn move_to_own_pages(&mut self) {
        self.assembly.0.iter_mut().for_each(MessageBuffer::move_to_own_pages);
    }

    /// How much of the open frame can be read straight into its message.
    pub(super) fn direct_room(&self) -> usize {
        match &self.format {
            Format::Frames(frames) => frames.plain_bytes_left().min(self.assembly.room() as u64) as usize,
            #[cfg(feature = "hixie")]
            Format::Hixie(_) => 0,
        }
    }

    /// Lets `read` append up to [`direct_room`](Self::direct_room) bytes of payload.
    pub(super) fn read_direct(&mut self, read: impl FnOnce(&mut Vec<u8>)) -> Result<(), Violation> {
        match &mut self.format {
            Format::Frames(frames) => frames.read_direct(&mut self.assembly, read),
            #[cfg(feature = "hixie")]
            Format::Hixie(_) => Ok(()),
        }
    }
}
