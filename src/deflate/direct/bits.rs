//! Reading and writing bits, the lowest of each byte first.

/// Writes eight bytes at a time, so its buffer needs that many to spare.
pub(super) struct BitWriter<'a> {
    out: &'a mut [u8],
    written: usize,
    pending: u64,
    pending_len: u32,
}

impl<'a> BitWriter<'a> {
    pub(super) fn new(out: &'a mut [u8]) -> Self {
        Self { out, written: 0, pending: 0, pending_len: 0 }
    }

    /// At most 56 bits may be pushed between two flushes.
    pub(super) fn push(&mut self, bits: u32, len: u32) {
        self.pending |= u64::from(bits) << self.pending_len;
        self.pending_len += len;
    }

    pub(super) fn flush(&mut self) {
        self.out[self.written..self.written + 8].copy_from_slice(&self.pending.to_le_bytes());
        self.written += self.pending_len as usize / 8;
        self.pending >>= self.pending_len & !7;
        self.pending_len &= 7;
    }

    /// Fills the last byte with zeros, and returns how many bytes there are.
    pub(super) fn finish(&mut self) -> usize {
        self.flush();
        self.written + usize::from(self.pending_len > 0)
    }
}

/// Reads zeros for a few bytes past the end of its input. [`into_rest`](Self::into_rest) tells whether any were used.
#[derive(Clone, Copy)]
pub(super) struct BitReader<'a> {
    input: &'a [u8],
    loaded: usize,
    ready: u64,
    ready_len: u32,
}

impl<'a> BitReader<'a> {
    pub(super) fn new(input: &'a [u8]) -> Self {
        Self { input, loaded: 0, ready: 0, ready_len: 0 }
    }

    /// Makes 56 bits ready, unless the input has certainly run out.
    pub(super) fn refill(&mut self) -> Option<()> {
        let word = match self.input.get(self.loaded..).and_then(<[u8]>::first_chunk) {
            Some(bytes) => u64::from_le_bytes(*bytes),
            None => last_word(self.input, self.loaded)?,
        };
        self.ready |= word << self.ready_len;
        self.loaded += (63 ^ self.ready_len as usize) / 8;
        self.ready_len |= 56;
        Some(())
    }

    pub(super) fn peek(&self) -> usize {
        self.ready as usize
    }

    pub(super) fn skip(&mut self, len: u8) {
        self.ready >>= len;
        self.ready_len -= u32::from(len);
    }

    pub(super) fn take(&mut self, len: u8) -> usize {
        let bits = self.peek() & ((1 << len) - 1);
        self.skip(len);
        bits
    }

    /// The bytes after the last one from which a bit was taken, or `None` if that was past the end.
    pub(super) fn into_rest(self) -> Option<&'a [u8]> {
        self.input.get(self.loaded - self.ready_len as usize / 8..)
    }
}

/// The fewer than eight bytes from `start` on, followed by zeros.
#[inline]
fn last_word(input: &[u8], start: usize) -> Option<u64> {
    let rest = input.get(start..).unwrap_or_default();
    (start < input.len() + 8).then(|| rest.iter().rfold(0, |word, byte| word << 8 | u64::from(*byte)))
}
