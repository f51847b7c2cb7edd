//! Edits the server's frames before h2 reads them, because some of h2's rules suit requests but not a long-lived
//! tunnel.
//!
//! - h2 holds a stream to its `content-length`, so that field is hidden.
//! - h2 ends a connection once it has had about 100 empty DATA frames in all, so they are dropped. One that has padding
//!   is passed on, because it counts against the window.
//! - h2 reports a GOAWAY to a stream only if the stream's id is above the frame's `Last-Stream-ID`, so the error code
//!   is recorded here.

use std::ops::Range;

use bytes::{Buf, BytesMut};
use h2::Reason;
use tokio::io::ReadBuf;

use super::content_length;
use super::frames::{DATA, END_STREAM, FRAME_HEADER_LEN};

const HEADERS: u8 = 1;
const GOAWAY: u8 = 7;
const CONTINUATION: u8 = 9;

const END_HEADERS: u8 = 4;
const PADDED: u8 = 8;
const PRIORITY: u8 = 0x20;

/// The default of SETTINGS_MAX_FRAME_SIZE, which the client keeps.
const MAX_PAYLOAD: usize = 16 << 10;
/// How much of a GOAWAY's debug data an error shows.
const MAX_DEBUG_DATA: usize = 128;

pub(super) struct Filter {
    /// What has arrived and h2 has not had yet.
    held: BytesMut,
    /// How many bytes may go to h2 before the next frame is looked at. Some may not have arrived yet.
    passable: usize,
    block: HeaderBlock,
    /// A header block that is longer goes to h2 as it is, to be refused there.
    max_block: usize,
    go_away: Option<(Reason, Vec<u8>)>,
}

/// The frames of a header block, which wait at the front of the held bytes until the last has come.
#[derive(Default)]
struct HeaderBlock {
    end: usize,
    fragments: Vec<Range<usize>>,
}

impl Filter {
    pub(super) fn new(max_head_size: usize) -> Self {
        let max_block = max_head_size.saturating_add(FRAME_HEADER_LEN + MAX_PAYLOAD);
        Self { held: BytesMut::new(), passable: 0, block: HeaderBlock::default(), max_block, go_away: None }
    }

    pub(super) fn push(&mut self, input: &[u8]) {
        self.held.extend_from_slice(input);
    }

    /// Moves what h2 may have into `output`, and says whether there was any.
    pub(super) fn pull(&mut self, output: &mut ReadBuf<'_>) -> bool {
        let room = output.remaining();
        while !self.held.is_empty() && output.remaining() > 0 && (self.passable > 0 || self.inspect_frame().is_some()) {
            let len = self.passable.min(self.held.len()).min(output.remaining());
            output.put_slice(&self.held[..len]);
            self.held.advance(len);
            self.passable -= len;
        }
        if self.held.is_empty() {
            self.held = BytesMut::new();
        }
        output.remaining() < room
    }

    /// Whether h2 has been given part of a frame.
    pub(super) fn is_inside_frame(&self) -> bool {
        self.passable > 0
    }

    /// The code and the debug data of the latest GOAWAY that reported an error.
    pub(super) fn go_away(&self) -> Option<&(Reason, Vec<u8>)> {
        self.go_away.as_ref()
    }

    /// `None` if too little of the next frame has arrived. Whatever is malformed is left for h2 to refuse.
    fn inspect_frame(&mut self) -> Option<()> {
        let [high, middle, low, kind, flags, ..] = *self.held[self.block.end..].first_chunk::<FRAME_HEADER_LEN>()?;
        let (start, len) = (self.block.end + FRAME_HEADER_LEN, u32::from_be_bytes([0, high, middle, low]) as usize);
        match kind {
            DATA if len == 0 && flags & END_STREAM == 0 && self.block.end == 0 => {
                self.held.advance(FRAME_HEADER_LEN);
                return Some(());
            }
            HEADERS | CONTINUATION if len <= MAX_PAYLOAD && start + len <= self.max_block => {
                let payload = self.held.get(start..start + len)?;
                let fragment = if kind == HEADERS { fragment_of(payload, flags).unwrap_or_default() } else { 0..len };
                self.block.fragments.push(start + fragment.start..start + fragment.end);
                self.block.end = start + len;
                if flags & END_HEADERS == 0 {
                    return Some(());
                }
                self.block.edit(&mut self.held, content_length::hide);
            }
            GOAWAY => {
                if let [_, _, _, _, a, b, c, d, ref debug_data @ ..] =
                    *self.held.get(start..start + len.min(8 + MAX_DEBUG_DATA))?
                    && let code @ 1.. = u32::from_be_bytes([a, b, c, d])
                {
                    self.go_away = Some((code.into(), debug_data.to_vec()));
                }
            }
            _ => {}
        }
        (self.passable, self.block) = (start + len, HeaderBlock::default());
        Some(())
    }
}

impl HeaderBlock {
    fn edit(&self, frames: &mut [u8], edit: fn(&mut [u8])) {
        let positions = || self.fragments.iter().cloned().flatten();
        let mut joined: Vec<_> = positions().map(|position| frames[position]).collect();
        edit(&mut joined);
        positions().zip(joined).for_each(|(position, byte)| frames[position] = byte);
    }
}

/// The part of a HEADERS frame's payload that is neither priority nor padding (RFC 9113 section 6.2).
fn fragment_of(payload: &[u8], flags: u8) -> Option<Range<usize>> {
    let (length_field, padding) = if flags & PADDED == 0 { (0, 0) } else { (1, usize::from(*payload.first()?)) };
    let priority = if flags & PRIORITY == 0 { 0 } else { 5 };
    Some(length_field + priority..payload.len().checked_sub(padding)?)
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn filtered(input: &[u8], piece: usize, room: usize) -> Vec<u8> {
        let (mut filter, mut output, mut space) = (Filter::new(100), Vec::new(), vec![0; room]);
        for piece in input.chunks(piece) {
            filter.push(piece);
            while let mut buffer = ReadBuf::new(&mut space)
                && filter.pull(&mut buffer)
            {
                output.extend_from_slice(buffer.filled());
            }
            assert!(filter.held.len() < filter.max_block + FRAME_HEADER_LEN + 8 + MAX_DEBUG_DATA);
        }
        output
    }

    #[test]
    fn any_frames_come_out_the_same_however_they_are_cut() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..2000 {
            let mut input = Vec::new();
            for _ in 0..8 {
                let (len, kind) = (rng.random_range(0..12), [DATA, HEADERS, GOAWAY, CONTINUATION].choose(&mut rng));
                input.extend([0, 0, len, *kind.unwrap(), rng.random(), 0, 0, 0, 1]);
                input.extend((0..len).map(|_| b"\0\x01\x0d\x0f\x3f\x5c\x7f\x8d\x9c\xff".choose(&mut rng).unwrap()));
            }
            let whole = filtered(&input, input.len(), input.len());
            assert_eq!(filtered(&input, rng.random_range(1..20), rng.random_range(1..20)), whole);
        }
    }

    #[test]
    fn a_header_block_without_an_end_is_not_held_for_ever() {
        let input = [&b"\0\0\0\x01\0\0\0\0\x01"[..], &b"\0\0\0\x09\0\0\0\0\x01".repeat(3000)].concat();
        assert!(filtered(&input, 1000, 1000).len() > MAX_PAYLOAD);
    }
}
