//! The frame parser. It takes input cut anywhere and hands over payloads in parts.

use super::mask::Key;
use super::{Header, OpCode, Rules};
use crate::error::Violation;

#[derive(Clone, Debug, Default)]
pub(crate) struct Parser {
    /// The start of a header that was cut.
    head: [u8; Header::MAX_LEN],
    head_len: u8,
    /// The open frame. Its length and key advance as its payload is consumed.
    frame: Option<Header>,
    in_message: bool,
}

impl Parser {
    /// Whether the parser stands between messages, with nothing to remember.
    pub(crate) fn is_idle(&self) -> bool {
        self.head_len == 0 && self.frame.is_none() && !self.in_message
    }

    /// The open frame, with the length that is still to come.
    pub(crate) fn current(&self) -> Option<Header> {
        self.frame
    }

    /// Opens the next frame, or consumes all of `input` if the header is not whole yet.
    pub(crate) fn begin(&mut self, input: &mut &[u8], rules: Rules) -> Result<Option<Header>, Violation> {
        let had = usize::from(self.head_len);
        let added = input.len().min(Header::MAX_LEN - had);
        self.head[had..had + added].copy_from_slice(&input[..added]);
        let Some((header, unused)) = Header::parse(&self.head[..had + added], rules)? else {
            self.head_len += added as u8;
            *input = &[];
            return Ok(None);
        };
        *input = &input[added - unused.len()..];
        self.head_len = 0;
        match (header.opcode, self.in_message) {
            (OpCode::Continuation, false) => return Err(Violation::UnexpectedContinuation),
            (OpCode::Text | OpCode::Binary, true) => return Err(Violation::UnfinishedMessage),
            (opcode, _) if opcode.is_control() => {}
            _ => self.in_message = !header.fin,
        }
        self.frame = Some(header);
        Ok(self.frame)
    }

    /// The part of `input` that belongs to the open frame, and the key that unmasks it.
    pub(crate) fn payload<'a>(&self, input: &'a [u8]) -> (&'a [u8], Option<Key>) {
        let Some(frame) = self.frame else { return (&[], None) };
        (&input[..frame.len.min(input.len() as u64) as usize], frame.mask)
    }

    /// Consumes `bytes` of what [`payload`](Self::payload) returned.
    pub(crate) fn consume(&mut self, input: &mut &[u8], bytes: usize) {
        *input = &input[bytes..];
        self.advance(bytes);
    }

    /// Unmasks and consumes payload that was read straight to its place.
    pub(crate) fn unmask_payload(&mut self, payload: &mut [u8]) {
        if let Some(key) = self.frame.and_then(|frame| frame.mask) {
            super::mask::apply(payload, key);
        }
        self.advance(payload.len());
    }

    fn advance(&mut self, bytes: usize) {
        if let Some(frame) = &mut self.frame {
            frame.len -= bytes as u64;
            frame.mask = frame.mask.map(|key| key.after(bytes));
        }
    }

    /// Unmasks onto `out` as much of the open frame as `input` holds.
    pub(crate) fn copy_payload(&mut self, input: &mut &[u8], out: &mut Vec<u8>) {
        let (payload, key) = self.payload(input);
        super::mask::append(out, payload, key);
        self.consume(input, payload.len());
    }

    /// Closes the open frame if all its payload has been consumed.
    pub(crate) fn end(&mut self) -> bool {
        self.frame.take_if(|frame| frame.len == 0).is_some()
    }
}
