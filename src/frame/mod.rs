//! Single frames (RFC 6455 section 5), for tools that work below messages: proxies, recorders and test peers.
//!
//! Every [`WebSocket`](crate::WebSocket) reads and writes its frames through [`Codec`]. Alone, it checks and masks
//! frames but does not join fragments, validate text, answer pings or close.
//!
//! ```
//! use futures_util::{SinkExt, StreamExt};
//! use halyard_ws::Role;
//! use halyard_ws::frame::{Codec, Frame, OpCode};
//! use tokio_util::codec::Framed;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), halyard_ws::Error> {
//! let (near, far) = tokio::io::duplex(1024);
//! let mut client = Framed::new(near, Codec::new(Role::Client));
//! let mut server = Framed::new(far, Codec::new(Role::Server));
//!
//! client.send(Frame::new(OpCode::Text, "Hel").unfinished()).await?;
//! let frame = server.next().await.unwrap()?;
//! assert_eq!((frame.payload().as_ref(), frame.is_final()), (&b"Hel"[..], false));
//! # Ok(())
//! # }
//! ```

mod codec;
mod header;
mod keys;
pub(crate) mod mask;
mod tokio_codec;

use bytes::Bytes;
pub use codec::Codec;
pub(crate) use header::{Header, MAX_ALLOCATION, MAX_CONTROL_PAYLOAD, RSV1};

use crate::message::Message;

/// What a frame carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OpCode {
    /// A later fragment of a message.
    Continuation = 0,
    /// The start of a text message.
    Text = 1,
    /// The start of a binary message.
    Binary = 2,
    /// The closing handshake.
    Close = 8,
    /// A request for a pong.
    Ping = 9,
    /// The answer to a ping, or a heartbeat.
    Pong = 10,
}

impl OpCode {
    /// Whether this is Close, Ping or Pong.
    #[inline]
    pub fn is_control(self) -> bool {
        self as u8 >= 8
    }

    #[inline]
    pub(crate) fn of(message: &Message) -> Self {
        match message {
            Message::Text(_) => Self::Text,
            Message::Binary(_) => Self::Binary,
        }
    }
}

/// One frame, with its payload unmasked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Frame {
    opcode: OpCode,
    fin: bool,
    reserved: u8,
    payload: Bytes,
}

impl Frame {
    /// A final frame with no reserved bits.
    pub fn new(opcode: OpCode, payload: impl Into<Bytes>) -> Self {
        Self { opcode, fin: true, reserved: 0, payload: payload.into() }
    }

    /// Clears FIN: continuation frames follow.
    pub fn unfinished(mut self) -> Self {
        self.fin = false;
        self
    }

    /// Sets the reserved bits from the low three of `bits`: RSV1 is `0b100` and RSV3 is `0b001`.
    pub fn with_reserved_bits(mut self, bits: u8) -> Self {
        self.reserved = bits & 0b111;
        self
    }

    /// What the frame carries.
    pub fn opcode(&self) -> OpCode {
        self.opcode
    }

    /// Whether FIN is set.
    pub fn is_final(&self) -> bool {
        self.fin
    }

    /// The reserved bits: RSV1 is `0b100` and RSV3 is `0b001`.
    pub fn reserved_bits(&self) -> u8 {
        self.reserved
    }

    /// The payload.
    pub fn payload(&self) -> &Bytes {
        &self.payload
    }

    /// The payload, without copying.
    pub fn into_payload(self) -> Bytes {
        self.payload
    }
}
