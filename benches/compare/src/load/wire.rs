//! Just enough of the frame format to write frames and to count them.

use std::io::Read;

use crate::Outcome;

pub const FIN: u8 = 0x80;
pub const COMPRESSED: u8 = 0x40;
pub const TEXT: u8 = 0x1;
pub const BINARY: u8 = 0x2;
pub const CLOSE: u8 = 0x8;
pub const MASK: [u8; 4] = [0x37, 0xFA, 0x21, 0x3D];

const MASKED: u8 = 0x80;
const LONGEST_HEADER: usize = 14;

pub fn frame(first_byte: u8, payload: &[u8], mask: Option<[u8; 4]>) -> Vec<u8> {
    let masked = if mask.is_some() { MASKED } else { 0 };
    let mut frame = vec![first_byte];
    match payload.len() {
        length @ 0..=125 => frame.push(masked | length as u8),
        length @ 126..=0xFFFF => frame.extend([masked | 126].into_iter().chain((length as u16).to_be_bytes())),
        length => frame.extend([masked | 127].into_iter().chain((length as u64).to_be_bytes())),
    }
    frame.extend(mask.iter().flatten());
    let start = frame.len();
    frame.extend(payload);
    if let Some(mask) = mask {
        apply_mask(&mut frame[start..], &mask);
    }
    frame
}

pub struct Received {
    pub first_byte: u8,
    pub payload: Vec<u8>,
    pub wire_length: usize,
}

/// Reads the frames of one message from a blocking stream, and nothing more.
pub fn read_message(stream: &mut impl Read) -> Outcome<Received> {
    let mut message = Received { first_byte: 0, payload: Vec::new(), wire_length: 0 };
    while message.first_byte & FIN == 0 {
        let mut header = [0; LONGEST_HEADER];
        stream.read_exact(&mut header[..2])?;
        let length = header_length(header[1]);
        let header = &mut header[..length];
        stream.read_exact(&mut header[2..])?;
        let (start, length) = (message.payload.len(), payload_length(header));
        message.payload.resize(start + length, 0);
        stream.read_exact(&mut message.payload[start..])?;
        if header[1] & MASKED != 0 {
            apply_mask(&mut message.payload[start..], &header[header.len() - 4..]);
        }
        message.first_byte |= header[0];
        message.wire_length += header.len() + length;
    }
    Ok(message)
}

/// Counts the data messages in a byte stream that arrives in any pieces.
#[derive(Default)]
pub struct FrameCounter {
    header: Vec<u8>,
    payload_left: Option<usize>,
}

impl FrameCounter {
    /// The number of messages that end within `bytes`.
    pub fn count(&mut self, mut bytes: &[u8]) -> Outcome<usize> {
        let mut messages = 0;
        loop {
            match self.payload_left {
                None => {
                    let Some(&byte) = bytes.split_off_first() else { return Ok(messages) };
                    self.header.push(byte);
                    if self.header.get(1).is_some_and(|&second| header_length(second) == self.header.len()) {
                        self.payload_left = Some(payload_length(&self.header));
                    }
                }
                Some(left) if left > bytes.len() => {
                    self.payload_left = Some(left - bytes.len());
                    return Ok(messages);
                }
                Some(_) if self.header[0] & 0x0F == CLOSE => return Err("the subject sent a Close frame".into()),
                Some(left) => {
                    let is_control = self.header[0] & CLOSE != 0;
                    messages += usize::from(self.header[0] & FIN != 0 && !is_control);
                    (bytes, self.payload_left) = (&bytes[left..], None);
                    self.header.clear();
                }
            }
        }
    }
}

fn header_length(second_byte: u8) -> usize {
    let mask = if second_byte & MASKED == 0 { 0 } else { 4 };
    match second_byte & !MASKED {
        126 => 4 + mask,
        127 => 10 + mask,
        _ => 2 + mask,
    }
}

fn payload_length(header: &[u8]) -> usize {
    let big_endian = |bytes: &[u8]| bytes.iter().fold(0, |length, &byte| length << 8 | usize::from(byte));
    match header[1] & !MASKED {
        126 => big_endian(&header[2..4]),
        127 => big_endian(&header[2..10]),
        length => usize::from(length),
    }
}

fn apply_mask(payload: &mut [u8], mask: &[u8]) {
    for word in payload.chunks_mut(4) {
        word.iter_mut().zip(mask).for_each(|(byte, key)| *byte ^= key);
    }
}
