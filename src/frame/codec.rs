//! The parser, the rules and the writing of headers. It takes input cut anywhere, and works in place.

use std::fmt;

use bytes::Bytes;

use super::header::Rules;
use super::keys::key_for;
use super::mask::{self, Key};
use super::{Header, MAX_ALLOCATION, OpCode};
use crate::config::{DEFAULT_MAX_MESSAGE_SIZE, Role};
use crate::error::Violation;

/// Reads and writes [`Frame`](super::Frame)s. See the [module](super) for an example.
///
/// Decoding enforces RFC 6455 sections 5.1 to 5.5: masks, reserved bits and opcodes, lengths in their shortest
/// form, the limits of control frames and the order of fragments. After an error the stream cannot be resumed.
///
/// Encoding masks a client's frames, and refuses a control frame that is fragmented or has more than 125 bytes of
/// payload. It checks nothing else, so that a test can send what a peer should refuse: not the order of fragments,
/// UTF-8, reserved bits, a Close's code, `max_frame_size`, or whether a Close has already been sent.
#[derive(Clone)]
#[must_use]
pub struct Codec {
    rules: Rules,
    pub(super) max_frame_size: usize,
    /// The start of a header that was cut.
    head: [u8; Header::MAX_LEN],
    head_len: u8,
    /// The open frame. Its length and key advance as its payload is consumed.
    frame: Option<Header>,
    in_message: bool,
    /// What [`gather_payload`](Self::gather_payload) has of the open frame.
    gathered: Vec<u8>,
}

impl Codec {
    /// A codec for the given end of a connection.
    #[inline]
    pub fn new(role: Role) -> Self {
        Self {
            rules: Rules { receiver: role, reserved: 0 },
            max_frame_size: DEFAULT_MAX_MESSAGE_SIZE,
            head: [0; Header::MAX_LEN],
            head_len: 0,
            frame: None,
            in_message: false,
            gathered: Vec::new(),
        }
    }

    /// The largest payload to decode. A header that declares more is
    /// [`Error::MessageTooBig`](crate::Error::MessageTooBig). Default: 64 MiB.
    pub fn max_frame_size(mut self, bytes: usize) -> Self {
        self.max_frame_size = bytes.min(MAX_ALLOCATION);
        self
    }

    /// The reserved bits that an agreed extension uses: RSV1 is `0b100` and RSV3 is `0b001`. Default: none.
    pub fn allow_reserved_bits(mut self, bits: u8) -> Self {
        self.rules.reserved = bits;
        self
    }

    /// Passes `header` to `put`, with this length and a masking key of its own if the role needs one. Returns the key.
    #[inline(always)]
    pub(crate) fn write_header(&self, header: Header, len: usize, put: impl FnMut(&[u8])) -> Option<Key> {
        let mask = key_for(self.rules.receiver);
        Header { mask, len: len as u64, ..header }.write(put);
        mask
    }

    /// The valid frame that lies whole at the start of `input`: its header, its masked payload, and the input after it.
    #[inline(always)]
    pub(crate) fn peek_frame<'a>(&self, input: &'a [u8]) -> Option<(Header, &'a [u8], &'a [u8])> {
        let (header, rest) = Header::parse(input, self.rules).ok()??;
        let (payload, rest) = rest.split_at_checked(header.len.try_into().ok()?)?;
        Some((header, payload, rest))
    }

    /// Whether the codec stands between messages, with nothing to remember.
    pub(crate) fn is_idle(&self) -> bool {
        self.head_len == 0 && self.frame.is_none() && !self.in_message
    }

    /// The open frame, with the length that is still to come.
    pub(crate) fn open_frame(&self) -> Option<Header> {
        self.frame
    }

    /// Opens the next frame, or consumes all of `input` if the header is not whole yet.
    pub(crate) fn read_header(&mut self, input: &mut &[u8]) -> Result<Option<Header>, Violation> {
        let had = usize::from(self.head_len);
        let added = input.len().min(Header::MAX_LEN - had);
        self.head[had..had + added].copy_from_slice(&input[..added]);
        let Some((header, unused)) = Header::parse(&self.head[..had + added], self.rules)? else {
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
            mask::apply(payload, key);
        }
        self.advance(payload.len());
    }

    /// Unmasks onto `out` as much of the open frame as `input` holds.
    pub(crate) fn copy_payload(&mut self, input: &mut &[u8], out: &mut Vec<u8>) {
        let (payload, key) = self.payload(input);
        mask::append(out, payload, key);
        self.consume(input, payload.len());
    }

    /// Keeps the open frame's payload until all of it has come, and then closes the frame and gives it.
    pub(crate) fn gather_payload(&mut self, input: &mut &[u8]) -> Option<Bytes> {
        let (left, (payload, key)) = (self.frame?.len as usize, self.payload(input));
        // Room doubles as the payload arrives, up to the end of the frame.
        if payload.len() > self.gathered.capacity() - self.gathered.len() {
            self.gathered.reserve_exact(self.gathered.len().min(left).max(payload.len()));
        }
        mask::append(&mut self.gathered, payload, key);
        self.consume(input, payload.len());
        self.end_frame().then(|| std::mem::take(&mut self.gathered).into())
    }

    /// Closes the open frame if all its payload has been consumed.
    pub(crate) fn end_frame(&mut self) -> bool {
        self.frame.take_if(|frame| frame.len == 0).is_some()
    }

    fn advance(&mut self, bytes: usize) {
        if let Some(frame) = &mut self.frame {
            frame.len -= bytes as u64;
            frame.mask = frame.mask.map(|key| key.after(bytes));
        }
    }
}

impl fmt::Debug for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Codec").field("role", &self.rules.receiver).finish_non_exhaustive()
    }
}
