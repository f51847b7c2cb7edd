//! The message that is arriving, handed over whole or in parts.

use bytes::Bytes;

use crate::config::Config;
use crate::error::Violation;
use crate::frame::{MAX_ALLOCATION, OpCode};
use crate::message::{Chunk, MessageBuffer};

/// How the application wants its messages.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Want {
    Whole,
    /// As they arrive. Nothing piles up, so the size limit does not apply.
    Chunks,
    /// Not at all. They are decoded in chunks, to be thrown away.
    Nothing,
}

/// What some input amounted to.
pub(in crate::protocol) enum Decoded {
    /// A whole message is one last chunk.
    Data(Chunk),
    Control(OpCode, Bytes),
    /// A bounded piece of work is done and more is waiting.
    Busy,
    NeedInput,
}

#[derive(Default)]
pub(super) struct Assembly(pub(super) Option<MessageBuffer>);

impl Want {
    pub(super) fn limit(self, config: &Config) -> usize {
        if self == Self::Whole { config.max_message_size.min(MAX_ALLOCATION) } else { usize::MAX }
    }
}

impl Assembly {
    pub(super) fn message(&mut self) -> Result<&mut MessageBuffer, Violation> {
        self.0.as_mut().ok_or(Violation::UnexpectedContinuation)
    }

    pub(super) fn room(&self) -> usize {
        self.0.as_ref().map_or(0, MessageBuffer::room)
    }

    pub(super) fn finish(&mut self) -> Result<Decoded, Violation> {
        let message = self.0.take().ok_or(Violation::UnexpectedContinuation)?;
        Ok(Decoded::Data(Chunk { data: message.finish()?, last: true }))
    }

    /// What has arrived of the message, if chunks are wanted and there is any.
    pub(super) fn part_or(&mut self, otherwise: Decoded, want: Want) -> Decoded {
        let part = self.0.as_mut().filter(|_| want != Want::Whole).and_then(MessageBuffer::take_part);
        part.map_or(otherwise, |data| Decoded::Data(Chunk { data, last: false }))
    }
}
