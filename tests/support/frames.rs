//! Writes and reads frames with none of the crate's code, so that a fault in its framing cannot cancel itself out.
#![allow(dead_code, reason = "each test binary uses its own share of these")]

use tokio::io::{AsyncRead, AsyncReadExt};

// The bits of a frame's first byte.
pub const FIN: u8 = 0x80;
pub const COMPRESSED: u8 = 0x40;

// Whole first bytes.
pub const MORE: u8 = 0;
pub const LAST: u8 = FIN;
pub const TEXT_START: u8 = 1;
pub const BINARY_START: u8 = 2;
pub const TEXT: u8 = FIN | 1;
pub const BINARY: u8 = FIN | 2;
pub const RESERVED: u8 = FIN | 3;
pub const CLOSE: u8 = FIN | 8;
pub const PING: u8 = FIN | 9;
pub const PONG: u8 = FIN | 10;

/// The payload of a Close with code 1000.
pub const NORMAL: [u8; 2] = 1000u16.to_be_bytes();

// Frames as a client sends them, with a key of zeros.
pub const MASKED_TEXT: &[u8] = b"\x81\x81\0\0\0\0a";
pub const MASKED_PING: &[u8] = b"\x89\x80\0\0\0\0";

const KEY: [u8; 4] = [0x37, 0xFA, 0x21, 0x3D];

pub struct Frame {
    pub first: u8,
    pub is_masked: bool,
    /// With the mask taken off.
    pub payload: Vec<u8>,
}

impl Frame {
    /// Takes a frame from the front of `bytes`, if all of it is there.
    pub fn take(bytes: &mut &[u8]) -> Option<Self> {
        let (frame, len) = Self::parse(bytes).ok()?;
        *bytes = &bytes[len..];
        Some(frame)
    }

    /// Reads one frame, and no byte beyond it.
    pub async fn read(io: &mut (impl AsyncRead + Unpin)) -> Self {
        let mut bytes = Vec::new();
        loop {
            match Self::parse(&bytes) {
                Ok((frame, _)) => return frame,
                Err(needed) => {
                    let mut more = vec![0; needed - bytes.len()];
                    io.read_exact(&mut more).await.expect("no whole frame came");
                    bytes.append(&mut more);
                }
            }
        }
    }

    /// The frame and its length on the wire, or how many bytes it takes to get further.
    fn parse(bytes: &[u8]) -> Result<(Self, usize), usize> {
        let &[first, second] = bytes.first_chunk().ok_or(2_usize)?;
        let (len, key_at) = match second & 0x7F {
            126 => (u16::from_be_bytes(*bytes[2..].first_chunk().ok_or(4_usize)?).into(), 4),
            127 => (u64::from_be_bytes(*bytes[2..].first_chunk().ok_or(10_usize)?) as usize, 10),
            len => (len.into(), 2),
        };
        let is_masked = second > 0x7F;
        let start = key_at + 4 * usize::from(is_masked);
        let end = start.saturating_add(len);
        let payload = bytes.get(start..end).ok_or(end)?;
        let payload = bytes[key_at..start].try_into().map_or_else(|_| payload.to_vec(), |key| mask(payload, key));
        Ok((Self { first, is_masked, payload }, end))
    }
}

pub fn encode_header(first: u8, len: u64, is_masked: bool) -> Vec<u8> {
    let mut bytes = match len {
        0..=125 => vec![first, len as u8],
        126..=0xFFFF => [&[first, 126][..], &(len as u16).to_be_bytes()].concat(),
        _ => [&[first, 127][..], &len.to_be_bytes()].concat(),
    };
    if is_masked {
        bytes[1] |= 0x80;
        bytes.extend(KEY);
    }
    bytes
}

pub fn encode_frame(first: u8, payload: &[u8], is_masked: bool) -> Vec<u8> {
    let payload = if is_masked { &mask(payload, KEY) } else { payload };
    [&encode_header(first, payload.len() as u64, is_masked), payload].concat()
}

/// Sixteen bytes at a time, since one at a time would be most of an unoptimised run.
fn mask(payload: &[u8], key: [u8; 4]) -> Vec<u8> {
    let key = u128::from(u32::from_ne_bytes(key)) * (u128::MAX / u128::from(u32::MAX));
    let mut bytes = [payload, &[0; 15]].concat();
    for block in bytes.as_chunks_mut().0 {
        *block = (u128::from_ne_bytes(*block) ^ key).to_ne_bytes();
    }
    bytes.truncate(payload.len());
    bytes
}
