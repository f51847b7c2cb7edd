//! What can be sent, and the work that each such thing is for the encoder.

use bytes::Bytes;

use crate::config::WireProtocol;
use crate::error::Misuse;
use crate::frame::{MAX_CONTROL_PAYLOAD, OpCode};
use crate::message::Message;
use crate::protocol::framing::Framing;
use crate::protocol::prepared::Prepared;

/// Everything that the application can send, short of a Close.
pub(crate) enum Outgoing {
    Message(Message),
    Uncompressed(Message),
    Prepared(Prepared),
    /// Part of a streamed message: `opcode` is `Continuation` for all but the first.
    Part {
        opcode: OpCode,
        payload: Bytes,
        last: bool,
    },
    Control(OpCode, Bytes),
}

/// What is left to encode of one [`Outgoing`].
pub(in crate::protocol) enum Job {
    Plain(Data),
    #[cfg(feature = "deflate")]
    Compressed(Data),
    /// A frame that the message has ready.
    PreparedPlain(Prepared),
    /// The message's own compressed slices, from this index on.
    #[cfg(feature = "deflate")]
    PreparedCompressed(Prepared, usize),
    Control(OpCode, Bytes),
    #[cfg(feature = "hixie")]
    Hixie(Data),
}

/// The rest of a message, or of one part of a streamed message.
pub(in crate::protocol) struct Data {
    /// `Continuation` once the first frame is out.
    pub(super) opcode: OpCode,
    pub(super) payload: Bytes,
    /// Whether the message ends with this payload.
    pub(super) last: bool,
}

impl Outgoing {
    pub(in crate::protocol) fn len(&self) -> usize {
        match self {
            Self::Message(message) | Self::Uncompressed(message) => message.as_bytes().len(),
            Self::Prepared(prepared) => prepared.len(),
            Self::Part { payload, .. } | Self::Control(_, payload) => payload.len(),
        }
    }
}

impl From<Message> for Outgoing {
    fn from(message: Message) -> Self {
        Self::Message(message)
    }
}

impl Job {
    /// The one place that chooses the format of output.
    pub(in crate::protocol) fn new(item: Outgoing, framing: &Framing) -> Result<Self, Misuse> {
        match framing.wire {
            WireProtocol::Rfc6455 => Self::frames(item, framing),
            #[cfg(feature = "hixie")]
            WireProtocol::Hixie => Self::hixie(item),
        }
    }

    fn frames(item: Outgoing, framing: &Framing) -> Result<Self, Misuse> {
        let len = if matches!(item, Outgoing::Part { .. }) { None } else { Some(item.len()) };
        Ok(match (item, framing.compresses(len)) {
            (Outgoing::Control(_, payload), _) if payload.len() > MAX_CONTROL_PAYLOAD => {
                return Err(Misuse::ControlTooLong);
            }
            (Outgoing::Control(opcode, payload), _) => Self::Control(opcode, payload),
            #[cfg(feature = "deflate")]
            (Outgoing::Message(message), true) => Self::Compressed(message.into()),
            #[cfg(feature = "deflate")]
            (Outgoing::Part { opcode, payload, last }, true) => Self::Compressed(Data { opcode, payload, last }),
            #[cfg(feature = "deflate")]
            (Outgoing::Prepared(prepared), true) => Self::PreparedCompressed(prepared, 0),
            (Outgoing::Message(message) | Outgoing::Uncompressed(message), _) => Self::Plain(message.into()),
            (Outgoing::Part { opcode, payload, last }, _) => Self::Plain(Data { opcode, payload, last }),
            (Outgoing::Prepared(prepared), _) => Self::PreparedPlain(prepared),
        })
    }

    #[cfg(feature = "hixie")]
    fn hixie(item: Outgoing) -> Result<Self, Misuse> {
        let data: Data = match item {
            Outgoing::Message(message) | Outgoing::Uncompressed(message) => message.into(),
            Outgoing::Prepared(prepared) => prepared.message().clone().into(),
            Outgoing::Part { opcode, payload, last } => Data { opcode, payload, last },
            Outgoing::Control(..) => return Err(Misuse::PingOverHixie),
        };
        if data.opcode == OpCode::Binary { Err(Misuse::BinaryOverHixie) } else { Ok(Self::Hixie(data)) }
    }
}

impl From<Message> for Data {
    fn from(message: Message) -> Self {
        Self { opcode: OpCode::of(&message), payload: message.into_bytes(), last: true }
    }
}
