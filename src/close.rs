//! Close codes and the contents of a Close frame.

use std::fmt;

use crate::error::{Error, Misuse, Violation};

/// Why a connection closed (RFC 6455 section 7.4).
///
/// Applications have 4000 to 4999 to themselves: `CloseCode::from(4001)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CloseCode(u16);

impl CloseCode {
    /// 1000: the connection has served its purpose.
    pub const NORMAL: Self = Self(1000);
    /// 1001: the server is shutting down, or the browser left the page.
    pub const GOING_AWAY: Self = Self(1001);
    /// 1002: the peer broke the protocol.
    pub const PROTOCOL_ERROR: Self = Self(1002);
    /// 1003: a kind of message that the endpoint does not take.
    pub const UNSUPPORTED_DATA: Self = Self(1003);
    /// 1005: the Close frame held no code. Never sent.
    pub const NO_STATUS: Self = Self(1005);
    /// 1006: the connection ended without a Close frame. Never sent.
    pub const ABNORMAL: Self = Self(1006);
    /// 1007: a payload that does not match its type, such as text that is not UTF-8.
    pub const INVALID_PAYLOAD: Self = Self(1007);
    /// 1008: the endpoint's policy was broken.
    pub const POLICY_VIOLATION: Self = Self(1008);
    /// 1009: a message was too large.
    pub const MESSAGE_TOO_BIG: Self = Self(1009);
    /// 1010: the server did not agree to an extension that the client needs.
    pub const MANDATORY_EXTENSION: Self = Self(1010);
    /// 1011: the endpoint met an unexpected condition.
    pub const INTERNAL_ERROR: Self = Self(1011);
    /// 1012: the service is restarting.
    pub const SERVICE_RESTART: Self = Self(1012);
    /// 1013: the service is overloaded, or the client could not keep up with it.
    pub const TRY_AGAIN_LATER: Self = Self(1013);
    /// 1014: a gateway had a bad answer from upstream.
    pub const BAD_GATEWAY: Self = Self(1014);

    /// Whether the code may stand in a Close frame.
    pub const fn is_sendable(self) -> bool {
        matches!(self.0, 1000..=1003 | 1007..=1014 | 3000..=4999)
    }
}

impl From<u16> for CloseCode {
    fn from(code: u16) -> Self {
        Self(code)
    }
}

impl From<CloseCode> for u16 {
    fn from(code: CloseCode) -> Self {
        code.0
    }
}

impl fmt::Display for CloseCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The code and reason of a Close frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CloseFrame {
    code: CloseCode,
    reason: Box<str>,
}

impl CloseFrame {
    const MAX_REASON: usize = 123;

    /// A Close to send as an [`Event`](crate::Event). With [`CloseCode::NO_STATUS`] and no reason, it holds no code.
    ///
    /// # Errors
    ///
    /// [`Error::Misuse`] for any other code that may not be sent, or a reason of more than 123 bytes.
    pub fn new(code: impl Into<CloseCode>, reason: &str) -> Result<Self, Error> {
        match code.into() {
            CloseCode::NO_STATUS if reason.is_empty() => Ok(Self::bare(CloseCode::NO_STATUS)),
            code => Ok(Self::checked(code, reason)?),
        }
    }

    /// Reads the payload of a Close [`Frame`](crate::frame::Frame). An empty one has [`CloseCode::NO_STATUS`].
    ///
    /// # Errors
    ///
    /// [`Error::Protocol`] for a payload of one byte or more than 125, a code that may not be sent, or a reason that is
    /// not UTF-8. [`Error::close_code`] gives the code to answer with.
    pub fn from_payload(payload: &[u8]) -> Result<Self, Error> {
        if payload.len() > size_of::<u16>() + Self::MAX_REASON {
            return Err(Violation::ControlTooLong.into());
        }
        Ok(Self::parse(payload)?)
    }

    /// The peer's code: [`CloseCode::NO_STATUS`] if its Close frame held none, and [`CloseCode::ABNORMAL`] if the
    /// connection ended without one.
    pub fn code(&self) -> CloseCode {
        self.code
    }

    /// The peer's reason, often empty.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    pub(crate) fn bare(code: CloseCode) -> Self {
        Self { code, reason: Box::default() }
    }

    /// A frame that is valid on the wire.
    pub(crate) fn checked(code: CloseCode, reason: &str) -> Result<Self, Misuse> {
        if !code.is_sendable() {
            Err(Misuse::CloseCode(code))
        } else if reason.len() > Self::MAX_REASON {
            Err(Misuse::CloseReasonTooLong)
        } else {
            Ok(Self { code, reason: reason.into() })
        }
    }

    /// A frame with one of the library's own codes and reasons.
    pub(crate) fn explaining(code: CloseCode, reason: &str) -> Self {
        Self::checked(code, reason).unwrap_or(Self::bare(code))
    }

    pub(crate) fn parse(payload: &[u8]) -> Result<Self, Violation> {
        let Some((code, reason)) = payload.split_first_chunk() else {
            return if payload.is_empty() { Ok(Self::bare(CloseCode::NO_STATUS)) } else { Err(Violation::ShortClose) };
        };
        let code = CloseCode(u16::from_be_bytes(*code));
        if !code.is_sendable() {
            return Err(Violation::CloseCode(code));
        }
        let reason = std::str::from_utf8(reason).map_err(|_| Violation::InvalidUtf8)?;
        Ok(Self { code, reason: reason.into() })
    }

    pub(crate) fn to_payload(&self) -> Vec<u8> {
        if self.code.is_sendable() { [&self.code.0.to_be_bytes(), self.reason.as_bytes()].concat() } else { Vec::new() }
    }
}
