//! The last bytes of one direction of a connection.

use std::collections::VecDeque;

/// Grows with the bytes that pass, up to its limit.
pub(crate) struct History {
    bytes: VecDeque<u8>,
    limit: usize,
}

impl History {
    pub(crate) fn new(limit: usize) -> Self {
        Self { bytes: VecDeque::new(), limit }
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        let bytes = &bytes[bytes.len().saturating_sub(self.limit)..];
        self.bytes.drain(..(self.bytes.len() + bytes.len()).saturating_sub(self.limit));
        let needed = self.bytes.len() + bytes.len();
        if needed > self.bytes.capacity() {
            self.bytes.reserve_exact(needed.max(2 * self.bytes.capacity()).min(self.limit) - self.bytes.len());
        }
        self.bytes.extend(bytes);
    }

    /// Forgets everything and frees the memory.
    pub(crate) fn clear(&mut self) {
        self.bytes = VecDeque::new();
    }

    /// The bytes in order, in two parts.
    pub(crate) fn parts(&self) -> [&[u8]; 2] {
        self.bytes.as_slices().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_the_last_bytes_and_no_more_room_than_the_limit() {
        let (mut history, mut all) = (History::new(100), Vec::new());
        for len in [0, 3, 60, 50, 1, 250, 99, 7] {
            let bytes: Vec<u8> = (0..len).map(|index| (all.len() + index) as u8).collect();
            history.push(&bytes);
            all.extend(bytes);
            assert_eq!(history.parts().concat(), all[all.len().saturating_sub(100)..]);
            assert!(history.bytes.capacity() <= 100.min(2 * all.len()));
        }
    }
}
