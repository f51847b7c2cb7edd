//! Counts the stream's bytes in what h2 writes, since h2 does not say when they have left it.

const CLIENT_PREFACE: usize = 24;
pub(super) const FRAME_HEADER_LEN: usize = 9;
pub(super) const DATA: u8 = 0;
pub(super) const END_STREAM: u8 = 1;

/// Follows the frames of a client that has one stream and does not pad (RFC 9113 section 4.1).
pub(super) struct DataCounter {
    header: [u8; FRAME_HEADER_LEN],
    header_len: usize,
    /// How much of the frame's payload is yet to come.
    remaining: usize,
    /// What the frame adds to `count` once it is complete.
    pending_count: u64,
    count: u64,
}

impl DataCounter {
    pub(super) fn new() -> Self {
        Self {
            header: [0; FRAME_HEADER_LEN],
            header_len: FRAME_HEADER_LEN,
            remaining: CLIENT_PREFACE,
            pending_count: 0,
            count: 0,
        }
    }

    /// The payload of all whole DATA frames so far. The end of the stream counts as one byte more.
    pub(super) fn count(&self) -> u64 {
        self.count
    }

    pub(super) fn feed(&mut self, mut bytes: &[u8]) {
        while let Some((&first, rest)) = bytes.split_first() {
            if self.header_len < FRAME_HEADER_LEN {
                self.push_header(first);
                bytes = rest;
            } else {
                let len = self.remaining.min(bytes.len());
                self.remaining -= len;
                bytes = &bytes[len..];
            }
            if self.header_len == FRAME_HEADER_LEN && self.remaining == 0 {
                self.count += self.pending_count;
                self.header_len = 0;
            }
        }
    }

    fn push_header(&mut self, byte: u8) {
        self.header[self.header_len] = byte;
        self.header_len += 1;
        if self.header_len == FRAME_HEADER_LEN {
            let [high, middle, low, kind, flags, ..] = self.header;
            let len = u32::from_be_bytes([0, high, middle, low]);
            self.remaining = len as usize;
            self.pending_count = if kind == DATA { u64::from(len) + u64::from(flags & END_STREAM) } else { 0 };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_data_frames_count_however_the_bytes_are_cut() {
        let parts: [(&[u8], u64); 5] = [
            (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 0),
            (b"\0\0\0\x04\x01\0\0\0\0", 0),
            (b"\0\0\x03\0\0\0\0\0\x01abc", 3),
            (b"\0\0\x04\x08\0\0\0\0\x01\0\0\0\x01", 0),
            (b"\0\0\0\0\x01\0\0\0\x01", 1),
        ];
        let bytes = parts.map(|part| part.0).concat();
        for piece in 1..=bytes.len() {
            let (mut counter, mut fed) = (DataCounter::new(), 0);
            for chunk in bytes.chunks(piece) {
                counter.feed(chunk);
                fed += chunk.len();
                let mut end = 0;
                let whole = parts.iter().take_while(|part| {
                    end += part.0.len();
                    end <= fed
                });
                assert_eq!(counter.count(), whole.map(|part| part.1).sum::<u64>(), "{fed} in pieces of {piece}");
            }
        }
    }
}
