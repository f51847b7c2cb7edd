//! Input that has been read and not decoded, because the application has not asked for it yet.

use std::ops::RangeInclusive;

use crate::pool::{self, Scratch};

/// Buffers of these sizes are used again. Allocating one makes glibc merge the free blocks that the next small
/// messages would have taken, which costs each message through halves or `spawn` about 170 instructions.
const POOLED: RangeInclusive<usize> = 1000..=Scratch::SIZE;

thread_local!(static SPARES: pool::Stock<Box<[u8]>> = const { pool::Stock::new() });

#[derive(Default)]
pub(super) struct Unread {
    /// The input is at the end. What lies before it may be another connection's.
    bytes: Box<[u8]>,
    from: usize,
}

impl Unread {
    pub(super) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub(super) fn memory(&self) -> usize {
        self.bytes.len()
    }

    /// Lets `decode` consume some of it. The memory is given up with the last byte.
    #[inline(always)]
    pub(super) fn decode<T>(&mut self, decode: impl FnOnce(&mut &[u8]) -> T) -> T {
        let mut input = &self.bytes[self.from..];
        let decoded = decode(&mut input);
        if input.is_empty() {
            self.recycle();
        } else {
            self.from = self.bytes.len() - input.len();
        }
        decoded
    }

    #[inline(never)]
    fn recycle(&mut self) {
        let Self { bytes, .. } = std::mem::take(self);
        if POOLED.contains(&bytes.len()) {
            pool::give(&SPARES, bytes);
        }
    }
}

impl From<&[u8]> for Unread {
    fn from(input: &[u8]) -> Self {
        let len = input.len();
        // A memory budget is charged for the whole buffer, so it must be a close fit.
        let fitting = len..=len + len / 8;
        let spare = POOLED.contains(&len).then(|| pool::take(&SPARES, |spare| fitting.contains(&spare.len())));
        let Some(mut bytes) = spare.flatten() else { return Self { bytes: input.into(), from: 0 } };
        let from = bytes.len() - len;
        bytes[from..].copy_from_slice(input);
        Self { bytes, from }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take_all(unread: &mut Unread) -> Vec<u8> {
        unread.decode(|input| std::mem::take(input).to_vec())
    }

    #[test]
    fn a_used_buffer_shows_only_the_new_input_and_is_at_most_an_eighth_larger() {
        take_all(&mut Unread::from(&[1; 4000][..]));
        for (len, memory) in [(4000, 4000), (3556, 4000), (3555, 3555), (4001, 4001), (999, 999)] {
            let mut unread = Unread::from(&vec![len as u8; len][..]);
            assert_eq!(unread.memory(), memory);
            assert_eq!(take_all(&mut unread), vec![len as u8; len]);
            assert!(unread.is_empty());
        }
    }
}
