//! tokio-util's `Decoder` and `Encoder`, over the methods that a connection uses.

use bytes::{Buf, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

use super::{Codec, Frame, Header, MAX_CONTROL_PAYLOAD, mask};
use crate::error::{Error, Misuse};

impl Decoder for Codec {
    type Item = Frame;
    type Error = Error;

    fn decode(&mut self, source: &mut BytesMut) -> Result<Option<Frame>, Error> {
        let mut input = &source[..];
        let frame = read_frame(self, &mut input);
        source.advance(source.len() - input.len());
        frame
    }

    /// The end of the stream inside a frame or a fragmented message is [`Error::ConnectionLost`].
    fn decode_eof(&mut self, source: &mut BytesMut) -> Result<Option<Frame>, Error> {
        match self.decode(source)? {
            None if !self.is_idle() => Err(Error::ConnectionLost),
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
        out.reserve(Header::MAX_LEN + payload.len());
        let header = Header { fin, reserved, ..Header::new(opcode) };
        let key = self.write_header(header, payload.len(), |bytes| out.extend_from_slice(bytes));
        if key.is_none() {
            out.extend_from_slice(&payload);
            return Ok(());
        }
        // Pieces that stay in the processor's cache, and are a whole number of keys long.
        let mut masked = Vec::new();
        for piece in payload.chunks(8 << 10) {
            masked.clear();
            mask::append(&mut masked, piece, key);
            out.extend_from_slice(&masked);
        }
        Ok(())
    }
}

fn read_frame(codec: &mut Codec, input: &mut &[u8]) -> Result<Option<Frame>, Error> {
    let header = match codec.open_frame() {
        Some(header) => Some(header),
        None => codec.read_header(input)?,
    };
    let Some(Header { fin, reserved, opcode, len, .. }) = header else { return Ok(None) };
    if !opcode.is_control() && len > codec.max_frame_size as u64 {
        return Err(Error::MessageTooBig { limit: codec.max_frame_size });
    }
    Ok(codec.gather_payload(input).map(|payload| Frame { opcode, fin, reserved, payload }))
}
