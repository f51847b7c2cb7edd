//! The framing of draft-hixie-thewebsocketprotocol-65 (sections 4.2 and 5.3).

use crate::error::Violation;

pub(crate) const TEXT_START: u8 = 0x00;
pub(crate) const TEXT_END: u8 = 0xFF;

/// Finds the frames in hixie input, and is the state between two reads. Text frames are passed on, and all others are
/// discarded. It looks at each byte once, however the input is cut.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Scanner {
    #[default]
    BetweenFrames,
    InText,
    /// In a frame of another type that also ends with 0xFF; holds its length so far.
    InUnknown(u64),
    /// In the length of a length-prefixed frame; holds the value of its digits so far.
    InLength(u64),
    /// In the body of a length-prefixed frame; holds what is left of it.
    Skipping(u64),
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Token<'a> {
    Text {
        bytes: &'a [u8],
        last: bool,
    },
    /// Part of a frame that is not text was skipped. Holds the frame's length so far, for the size limit.
    Discarded(u64),
}

impl Scanner {
    /// The next token, or `None` once `input` is used up.
    pub(crate) fn next<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<Token<'a>>, Violation> {
        while let Some((&byte, rest)) = input.split_first() {
            match *self {
                Self::BetweenFrames => {
                    *input = rest;
                    *self = match byte {
                        TEXT_START => Self::InText,
                        0x01..=0x7F => Self::InUnknown(0),
                        _ => Self::InLength(0),
                    };
                }
                Self::InText => {
                    let (bytes, last) = take_until_end_byte(input);
                    *self = if last { Self::BetweenFrames } else { Self::InText };
                    return Ok(Some(Token::Text { bytes, last }));
                }
                Self::InUnknown(len) => {
                    let (bytes, last) = take_until_end_byte(input);
                    let len = len.saturating_add(bytes.len() as u64);
                    *self = if last { Self::BetweenFrames } else { Self::InUnknown(len) };
                    return Ok(Some(Token::Discarded(len)));
                }
                Self::InLength(len) => {
                    *input = rest;
                    if len >> (63 - 7) != 0 {
                        return Err(Violation::LengthOverflow);
                    }
                    let len = len << 7 | u64::from(byte & 0x7F);
                    if byte & 0x80 == 0 {
                        *self = Self::skipping(len);
                        return Ok(Some(Token::Discarded(len)));
                    }
                    *self = Self::InLength(len);
                }
                Self::Skipping(left) => {
                    let skipped = left.min(input.len() as u64);
                    *input = &input[skipped as usize..];
                    *self = Self::skipping(left - skipped);
                }
            }
        }
        Ok(None)
    }

    fn skipping(left: u64) -> Self {
        if left == 0 { Self::BetweenFrames } else { Self::Skipping(left) }
    }
}

/// Consumes up to and including the next 0xFF. Returns the bytes before it, and whether there was one.
fn take_until_end_byte<'a>(input: &mut &'a [u8]) -> (&'a [u8], bool) {
    let end = input.iter().position(|byte| *byte == TEXT_END);
    let bytes = &input[..end.unwrap_or(input.len())];
    *input = &input[end.map_or(input.len(), |end| end + 1)..];
    (bytes, end.is_some())
}
