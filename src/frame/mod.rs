//! Single frames (RFC 6455 section 5), for tools that work below messages: proxies, recorders and test peers.
//!
//! For anything else, choose a [`WebSocket`](crate::WebSocket). It can show pings and Close as
//! [`Event`](crate::Event)s, and send a message in parts.
//!
//! [`Client::connect_framed`](crate::Client::connect_framed) and
//! [`Incoming::accept_framed`](crate::server::Incoming::accept_framed) run the usual opening, and give tokio-util's
//! `Framed` with a [`Codec`]: a `Stream` and a `Sink` of [`Frame`]s.
//!
//! ```
//! use futures_util::{SinkExt, StreamExt};
//! use halyard_ws::frame::{Frame, OpCode};
//! use halyard_ws::{Client, CloseFrame, Error, Server, server::Incoming};
//!
//! async fn greet(incoming: Incoming) -> Result<(), Error> {
//!     let mut frames = incoming.accept_framed().await?;
//!     frames.feed(Frame::new(OpCode::Text, "Hel").unfinished()).await?;
//!     frames.feed(Frame::new(OpCode::Continuation, "lo")).await?;
//!     frames.send(Frame::close(CloseFrame::new(1000, "done")?)).await
//! }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Error> {
//! let listener = Server::default().bind("127.0.0.1:0").await?;
//! let url = format!("ws://{}", listener.local_addr());
//! tokio::spawn(listener.serve(greet));
//!
//! let (mut frames, _response) = Client::default().connect_framed(url).await?;
//! let frame = frames.next().await.unwrap()?;
//! assert_eq!((frame.payload().as_ref(), frame.is_final()), (&b"Hel"[..], false));
//! # Ok(())
//! # }
//! ```
//!
//! The codec parses, checks and masks single frames, of up to the builder's `max_message_size`. The rest is left to
//! you: joining fragments, validating text, answering pings and Close, and every timeout after the opening. If
//! compression was agreed, a compressed message arrives as it was sent, with RSV1 set. `examples/frames.rs` is a whole
//! program.
//!
//! If you run the handshake yourself, [`handshake`](crate::handshake) has its two keys. Afterwards, put a
//! [`Codec::new`] and the stream in tokio-util's `FramedParts`, with any bytes that you read past the head in its
//! `read_buf`.

mod codec;
mod header;
mod keys;
pub(crate) mod mask;
mod tokio_codec;

use bytes::Bytes;
pub use codec::Codec;
pub(crate) use header::{Header, MAX_ALLOCATION, MAX_CONTROL_PAYLOAD, RSV1};

use crate::close::CloseFrame;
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

    /// A Close frame. If the code is one that is never sent, the payload is empty. [`CloseFrame::from_payload`] reads
    /// one that has arrived.
    pub fn close(close: CloseFrame) -> Self {
        Self::new(OpCode::Close, close.to_payload())
    }

    /// A ping. Encoding fails if the payload has more than 125 bytes.
    pub fn ping(payload: impl Into<Bytes>) -> Self {
        Self::new(OpCode::Ping, payload)
    }

    /// A pong, which answers a ping by repeating its payload. Encoding fails if that has more than 125 bytes.
    pub fn pong(payload: impl Into<Bytes>) -> Self {
        Self::new(OpCode::Pong, payload)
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
