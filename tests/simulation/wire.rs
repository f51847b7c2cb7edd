//! Reads what an endpoint wrote, with none of the library's code.

use std::ops::Range;

use flate2::{Decompress, FlushDecompress};
use halyard_ws::{Message, Role};

use crate::frames;
use crate::settings::Settings;

pub const CLOSE: u8 = 8;
pub const PING: u8 = 9;
pub const PONG: u8 = 10;

/// All that is complete in one direction.
#[derive(Default)]
pub struct Wire {
    pub messages: Vec<WireMessage>,
    pub controls: Vec<Control>,
}

pub struct WireMessage {
    pub message: Message,
    pub is_compressed: bool,
    pub span: Range<usize>,
}

pub struct Control {
    pub opcode: u8,
    pub payload: Vec<u8>,
    pub span: Range<usize>,
}

struct Frame {
    is_last: bool,
    reserved: u8,
    opcode: u8,
    is_masked: bool,
    payload: Vec<u8>,
    span: Range<usize>,
}

impl Wire {
    /// Fails if the bytes break the protocol, the agreement or the sender's `settings`.
    pub fn decode(bytes: &[u8], settings: &Settings, may_compress: bool) -> Result<Self, String> {
        let (mut wire, mut offset, mut open, mut inflater) = (Self::default(), 0, None::<Frame>, None);
        while let Some(frame) = Frame::parse(bytes, offset) {
            let starts_message = matches!(frame.opcode, 1 | 2);
            let fault = if wire.close().is_some() {
                Some("follows the Close")
            } else if frame.is_masked != (settings.role == Role::Client) {
                Some("is masked as for the other role")
            } else if frame.reserved != 0 && !(frame.reserved == 4 && starts_message && may_compress) {
                Some("has a reserved bit set")
            } else if frame.opcode < CLOSE && starts_message == open.is_some() {
                Some("is out of order")
            } else if frame.payload.len() > if frame.opcode < CLOSE { settings.fragment_size } else { 125 } {
                Some("is too long")
            } else {
                None
            };
            if let Some(fault) = fault {
                return Err(format!("the frame at {offset} {fault}"));
            }
            offset = frame.span.end;
            if frame.opcode >= CLOSE {
                wire.controls.push(Control { opcode: frame.opcode, payload: frame.payload, span: frame.span });
                continue;
            }
            match &mut open {
                Some(first) => {
                    first.payload.extend_from_slice(&frame.payload);
                    (first.is_last, first.span.end) = (frame.is_last, offset);
                }
                None => open = Some(frame),
            }
            if let Some(whole) = open.take_if(|first| first.is_last) {
                wire.messages.push(whole.into_message(&mut inflater, settings)?);
            }
        }
        Ok(wire)
    }

    /// The same for hixie, where the end of the output stands for a Close.
    pub fn decode_hixie(bytes: &[u8], is_shut_down: bool) -> Result<Self, String> {
        let (mut wire, mut offset) = (Self::default(), 0);
        for frame in bytes.split_inclusive(|byte| *byte == 0xFF) {
            ensure!(frame[0] == 0, "the frame at {offset} is not text");
            let [_, text @ .., 0xFF] = frame else { break };
            let message = str::from_utf8(text).map_err(|error| error.to_string())?.to_owned().into();
            wire.messages.push(WireMessage { message, is_compressed: false, span: offset..offset + frame.len() });
            offset += frame.len();
        }
        wire.controls.extend(is_shut_down.then(|| Control {
            opcode: CLOSE,
            payload: Vec::new(),
            span: bytes.len()..bytes.len(),
        }));
        Ok(wire)
    }

    pub fn close(&self) -> Option<&Control> {
        self.controls.last().filter(|control| control.opcode == CLOSE)
    }
}

impl Frame {
    fn parse(bytes: &[u8], start: usize) -> Option<Self> {
        let mut rest = &bytes[start..];
        let frames::Frame { first, is_masked, payload } = frames::Frame::take(&mut rest)?;
        Some(Self {
            is_last: first >= 128,
            reserved: first >> 4 & 7,
            opcode: first & 15,
            is_masked,
            payload,
            span: start..bytes.len() - rest.len(),
        })
    }

    fn into_message(self, inflater: &mut Option<Decompress>, settings: &Settings) -> Result<WireMessage, String> {
        let (mut payload, is_compressed) = (self.payload, self.reserved != 0);
        if is_compressed {
            // With no more history than the sender may use, a reference beyond it fails.
            let bits = settings.window_bits.min(settings.own_window_bits).max(9);
            inflater.take_if(|_| settings.no_context_takeover || settings.own_no_context_takeover);
            let inflater = inflater.get_or_insert_with(|| Decompress::new_with_window_bits(false, bits));
            payload = inflate(inflater, payload).map_err(|error| format!("the message at {:?}: {error}", self.span))?;
        }
        let message = match self.opcode {
            1 => String::from_utf8(payload).map_err(|error| error.to_string())?.into(),
            _ => payload.into(),
        };
        Ok(WireMessage { message, is_compressed, span: self.span })
    }
}

fn inflate(inflater: &mut Decompress, mut input: Vec<u8>) -> Result<Vec<u8>, flate2::DecompressError> {
    input.extend_from_slice(&[0, 0, 0xFF, 0xFF]);
    let (start, mut output, mut piece) = (inflater.total_in(), Vec::new(), [0; 4096]);
    loop {
        let (read, written) = ((inflater.total_in() - start) as usize, inflater.total_out());
        inflater.decompress(&input[read..], &mut piece, FlushDecompress::Sync)?;
        let len = (inflater.total_out() - written) as usize;
        output.extend_from_slice(&piece[..len]);
        if len < piece.len() {
            return Ok(output);
        }
    }
}
