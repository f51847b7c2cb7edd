//! The parser behind tokio-util's `Decoder` and `Encoder`.

use std::fmt;

use bytes::{Buf, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

use super::{Frame, Header, MAX_ALLOCATION, MAX_CONTROL_PAYLOAD, Parser, Rules, key_for, mask};
use crate::config::{Config, Role};
use crate::error::{Error, Misuse};

/// Reads and writes [`Frame`]s. See the [module](super) for an example.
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
    max_frame_size: usize,
    parser: Parser,
    payload: Vec<u8>,
}

impl Codec {
    /// A codec for the given end of a connection.
    pub fn new(role: Role) -> Self {
        Self {
            rules: Rules { receiver: role, reserved: 0 },
            max_frame_size: Config::default().max_message_size,
            parser: Parser::default(),
            payload: Vec::new(),
        }
    }

    /// The largest payload to decode. A header that declares more is [`Error::MessageTooBig`]. Default: 64 MiB.
    pub fn max_frame_size(mut self, bytes: usize) -> Self {
        self.max_frame_size = bytes.min(MAX_ALLOCATION);
        self
    }

    /// The reserved bits that an agreed extension uses: RSV1 is `0b100` and RSV3 is `0b001`. Default: none.
    pub fn allow_reserved_bits(mut self, bits: u8) -> Self {
        self.rules.reserved = bits;
        self
    }

    fn decode_from(&mut self, input: &mut &[u8]) -> Result<Option<Frame>, Error> {
        let header = match self.parser.current() {
            Some(header) => Some(header),
            None => self.parser.begin(input, self.rules)?,
        };
        let Some(Header { fin, reserved, opcode, len, .. }) = header else { return Ok(None) };
        if !opcode.is_control() && len > self.max_frame_size as u64 {
            return Err(Error::MessageTooBig { limit: self.max_frame_size });
        }
        // Room doubles as the payload arrives, up to the end of the frame.
        let (held, arrived) = (self.payload.len(), self.parser.payload(input).0.len());
        if arrived > self.payload.capacity() - held {
            self.payload.reserve_exact(held.min(len as usize).max(arrived));
        }
        self.parser.copy_payload(input, &mut self.payload);
        Ok(self.parser.end().then(|| Frame {
            opcode,
            fin,
            reserved,
            payload: std::mem::take(&mut self.payload).into(),
        }))
    }
}

impl Decoder for Codec {
    type Item = Frame;
    type Error = Error;

    fn decode(&mut self, source: &mut BytesMut) -> Result<Option<Frame>, Error> {
        let mut input = &source[..];
        let frame = self.decode_from(&mut input);
        source.advance(source.len() - input.len());
        frame
    }

    /// The end of the stream inside a frame or a fragmented message is [`Error::ConnectionLost`].
    fn decode_eof(&mut self, source: &mut BytesMut) -> Result<Option<Frame>, Error> {
        match self.decode(source)? {
            None if !self.parser.is_idle() => Err(Error::ConnectionLost),
            frame => Ok(frame),
        }
    }
}

impl Encoder<Frame> for Codec {
    type Error = Error;

    fn encode(&mut self, frame: Frame, out: &mut BytesMut) -> Result<(), Error> {
        let Frame { opcode, fin, reserved, payload } = frame;
        if opcode.is_control() && !fin {
            return Err(Misuse::FragmentedControl.into());
        }
        if opcode.is_control() && payload.len() > MAX_CONTROL_PAYLOAD {
            return Err(Misuse::ControlTooLong.into());
        }
        let mask = key_for(self.rules.receiver);
        out.reserve(Header::MAX_LEN + payload.len());
        Header { fin, reserved, opcode, mask, len: payload.len() as u64 }.write(|bytes| out.extend_from_slice(bytes));
        if mask.is_none() {
            out.extend_from_slice(&payload);
            return Ok(());
        }
        // Pieces that stay in the processor's cache, and are a whole number of keys long.
        let mut masked = Vec::new();
        for piece in payload.chunks(8 << 10) {
            masked.clear();
            mask::append(&mut masked, piece, mask);
            out.extend_from_slice(&masked);
        }
        Ok(())
    }
}

impl fmt::Debug for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Codec").field("role", &self.rules.receiver).finish_non_exhaustive()
    }
}
