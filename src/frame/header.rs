//! The 2 to 14 bytes before a frame's payload.
//!
//! `inline(always)` here, on the callers in `Codec` and on `Text::message` saves about 50 instructions a message.

use super::OpCode;
use super::mask::Key;
use crate::config::Role;
use crate::error::Violation;

pub(crate) const MAX_CONTROL_PAYLOAD: usize = 125;
/// No limit on a payload can be higher than this, which is 2 GiB on a 32-bit platform.
pub(crate) const MAX_ALLOCATION: usize = isize::MAX as usize;
pub(crate) const RSV1: u8 = 0b100;

/// What a receiver accepts.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rules {
    pub(super) receiver: Role,
    /// The reserved bits that an extension explains.
    pub(super) reserved: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) fin: bool,
    pub(crate) reserved: u8,
    pub(crate) opcode: OpCode,
    pub(crate) mask: Option<Key>,
    pub(crate) len: u64,
}

impl Header {
    pub(crate) const MAX_LEN: usize = 14;

    /// The header of an empty, unmasked, final frame.
    #[inline]
    pub(crate) fn new(opcode: OpCode) -> Self {
        Self { fin: true, reserved: 0, opcode, mask: None, len: 0 }
    }

    /// The header at the start of `input` and the bytes after it, once it is whole. A violation is reported as soon
    /// as the bytes that show it are there.
    #[inline(always)]
    pub(super) fn parse(input: &[u8], rules: Rules) -> Result<Option<(Self, &[u8])>, Violation> {
        let Some((&[first, second], rest)) = input.split_first_chunk() else { return Ok(None) };
        let (fin, reserved, masked) = (first & 0x80 != 0, first >> 4 & 0b111, second & 0x80 != 0);
        if reserved & !rules.reserved != 0 {
            return Err(Violation::ReservedBits);
        }
        let opcode = match first & 0x0F {
            0 => OpCode::Continuation,
            1 => OpCode::Text,
            2 => OpCode::Binary,
            8..=10 if !fin => return Err(Violation::FragmentedControl),
            8..=10 if usize::from(second & 0x7F) > MAX_CONTROL_PAYLOAD => return Err(Violation::ControlTooLong),
            8 => OpCode::Close,
            9 => OpCode::Ping,
            10 => OpCode::Pong,
            other => return Err(Violation::ReservedOpcode(other)),
        };
        if masked != (rules.receiver == Role::Server) {
            return Err(if masked { Violation::MaskedFrame } else { Violation::UnmaskedFrame });
        }
        let Some((len, rest)) = parse_length(second & 0x7F, rest)? else { return Ok(None) };
        let (mask, rest) = match rest.split_first_chunk() {
            _ if !masked => (None, rest),
            Some((key, rest)) => (Some(Key::from(*key)), rest),
            None => return Ok(None),
        };
        Ok(Some((Self { fin, reserved, opcode, mask, len }, rest)))
    }

    /// Passes the header to `put`, in fixed-size pieces so that each copy is a single store.
    #[inline(always)]
    pub(super) fn write(&self, mut put: impl FnMut(&[u8])) {
        let first = u8::from(self.fin) << 7 | self.reserved << 4 | self.opcode as u8;
        let masked = u8::from(self.mask.is_some()) << 7;
        match self.len {
            0..=125 => put(&[first, masked | self.len as u8]),
            126..=0xFFFF => put(&[first, masked | 126, (self.len >> 8) as u8, self.len as u8]),
            _ => {
                put(&[first, masked | 127]);
                put(&self.len.to_be_bytes());
            }
        }
        if let Some(key) = self.mask {
            put(&key.to_bytes());
        }
    }
}

#[inline(always)]
fn parse_length(short: u8, rest: &[u8]) -> Result<Option<(u64, &[u8])>, Violation> {
    let (extended, least) = match short {
        0..=125 => return Ok(Some((short.into(), rest))),
        126 => (rest.split_first_chunk().map(|(len, rest)| (u16::from_be_bytes(*len).into(), rest)), 126),
        _ => (rest.split_first_chunk().map(|(len, rest)| (u64::from_be_bytes(*len), rest)), 0x1_0000),
    };
    match extended {
        Some((len, _)) if len < least => Err(Violation::OverlongLength),
        Some((len, _)) if len >> 63 != 0 => Err(Violation::LengthOverflow),
        extended => Ok(extended),
    }
}
