//! Errors of an open connection.

use std::fmt;

use crate::close::CloseCode;

/// A way in which the peer broke the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Violation {
    /// A reserved bit is set that no agreed extension explains.
    ReservedBits,
    /// An opcode that RFC 6455 reserves.
    ReservedOpcode(u8),
    /// A client sent a frame without a mask.
    UnmaskedFrame,
    /// A server sent a frame with a mask.
    MaskedFrame,
    /// A length is not in its shortest form.
    OverlongLength,
    /// A length does not fit in 63 bits.
    LengthOverflow,
    /// A control frame is fragmented.
    FragmentedControl,
    /// A control frame has more than 125 bytes of payload.
    ControlTooLong,
    /// A continuation frame has no message to continue.
    UnexpectedContinuation,
    /// A message began before the one before it had ended.
    UnfinishedMessage,
    /// A control or continuation frame is marked as compressed.
    MisplacedCompression,
    /// A compressed message is not valid DEFLATE data.
    InvalidCompression,
    /// Text or a close reason is not UTF-8.
    InvalidUtf8,
    /// A Close frame has a payload of one byte.
    ShortClose,
    /// A Close frame has a code that may not be sent.
    CloseCode(CloseCode),
    /// A text message came on a byte stream that is [`binary_only`](crate::ByteStream::binary_only).
    UnexpectedText,
}

impl Violation {
    pub(crate) fn close_code(self) -> CloseCode {
        match self {
            Self::InvalidUtf8 | Self::InvalidCompression => CloseCode::INVALID_PAYLOAD,
            Self::UnexpectedText => CloseCode::UNSUPPORTED_DATA,
            _ => CloseCode::PROTOCOL_ERROR,
        }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ReservedBits => "a reserved bit is set",
            Self::ReservedOpcode(opcode) => return write!(f, "opcode {opcode} is reserved"),
            Self::UnmaskedFrame => "a frame from the client is not masked",
            Self::MaskedFrame => "a frame from the server is masked",
            Self::OverlongLength => "a length is not in its shortest form",
            Self::LengthOverflow => "a length does not fit in 63 bits",
            Self::FragmentedControl => "a control frame is fragmented",
            Self::ControlTooLong => "a control frame is longer than 125 bytes",
            Self::UnexpectedContinuation => "a continuation frame has no message to continue",
            Self::UnfinishedMessage => "a message began inside another",
            Self::MisplacedCompression => "a control or continuation frame has RSV1 set",
            Self::InvalidCompression => "a compressed message is not valid DEFLATE data",
            Self::InvalidUtf8 => "text is not valid UTF-8",
            Self::ShortClose => "a Close frame has a payload of one byte",
            Self::UnexpectedText => "a text message came where only binary ones are taken",
            Self::CloseCode(code) => return write!(f, "close code {code} may not be sent"),
        })
    }
}

impl std::error::Error for Violation {}

/// The deadline that passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Timeout {
    /// The opening handshake took longer than `open_timeout`.
    Opening,
    /// The closing handshake made no progress for `close_timeout`.
    Closing,
    /// The peer stayed silent for `keepalive_timeout` after a ping.
    Keepalive,
    /// A write made no progress for `write_timeout`.
    Write,
    /// A feed waited for a message for `idle_timeout`.
    Idle,
    /// A feed's `before_attempt` took longer than `open_timeout`.
    BeforeAttempt,
    /// A feed's `after_connect` took longer than `open_timeout`.
    AfterConnect,
}

impl fmt::Display for Timeout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Opening => "the opening handshake took longer than `open_timeout`",
            Self::Closing => "the closing handshake took longer than `close_timeout`",
            Self::Keepalive => "the peer did not answer a ping within `keepalive_timeout`",
            Self::Write => "a write made no progress for `write_timeout`",
            Self::Idle => "no message came for `idle_timeout`",
            Self::BeforeAttempt => "`before_attempt` took longer than `open_timeout`",
            Self::AfterConnect => "`after_connect` took longer than `open_timeout`",
        })
    }
}

impl std::error::Error for Timeout {}

/// Something that the application asked for and the protocol does not allow. Nothing invalid was sent, and the
/// connection is still usable, except after [`AbandonedMessage`](Self::AbandonedMessage).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Misuse {
    /// A close code that may not be sent.
    CloseCode(CloseCode),
    /// A close reason of more than 123 bytes.
    CloseReasonTooLong,
    /// A control frame with more than 125 bytes of payload.
    ControlTooLong,
    /// A control frame that is not final.
    FragmentedControl,
    /// Streamed text that is not UTF-8.
    InvalidUtf8,
    /// A streamed message was dropped half sent. The peer was sent close code 1011, so that it cannot take the part
    /// for the whole.
    AbandonedMessage,
    /// A binary message on a hixie connection.
    #[cfg(feature = "hixie")]
    BinaryOverHixie,
    /// A ping or pong on a hixie connection.
    #[cfg(feature = "hixie")]
    PingOverHixie,
}

impl fmt::Display for Misuse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::CloseCode(code) => return write!(f, "close code {code} may not be sent"),
            Self::CloseReasonTooLong => "a close reason may be at most 123 bytes long",
            Self::ControlTooLong => "a control frame's payload may be at most 125 bytes long",
            Self::FragmentedControl => "a control frame may not be fragmented",
            Self::InvalidUtf8 => "streamed text is not valid UTF-8",
            Self::AbandonedMessage => "a streamed message was abandoned half sent",
            #[cfg(feature = "hixie")]
            Self::BinaryOverHixie => "the hixie protocol has no binary messages",
            #[cfg(feature = "hixie")]
            Self::PingOverHixie => "the hixie protocol has no pings or pongs",
        })
    }
}

impl std::error::Error for Misuse {}
