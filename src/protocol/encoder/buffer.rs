//! Bytes that are ready for the transport.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::io::IoSlice;

use bytes::{Buf, Bytes};

/// Below this, copying a payload costs less than giving the kernel another slice.
pub(super) const COPY_BELOW: usize = 1 << 10;

/// Headers and small payloads copied together, with large payloads spliced in by reference.
#[derive(Default)]
pub(crate) struct WriteBuffer {
    pub(in crate::protocol) copied: Vec<u8>,
    /// How much of `copied` the transport has taken.
    written: usize,
    /// Each goes before the byte of `copied` at its index.
    spliced: VecDeque<(usize, Bytes)>,
    spliced_len: usize,
}

impl WriteBuffer {
    pub(crate) fn len(&self) -> usize {
        self.copied.len() - self.written + self.spliced_len
    }

    /// Everything, if it lies in one piece.
    pub(crate) fn as_contiguous(&self) -> Option<&[u8]> {
        self.spliced.is_empty().then(|| &self.copied[self.written..])
    }

    /// The most slices that [`gather`](Self::gather) could fill.
    pub(crate) fn pieces(&self) -> usize {
        2 * self.spliced.len() + 1
    }

    /// Fills `slices` from the front, and returns the filled ones.
    pub(crate) fn gather<'a, 's>(&'a self, slices: &'s mut [IoSlice<'a>]) -> &'s [IoSlice<'a>] {
        let (mut count, mut from) = (0, self.written);
        let spliced = self.spliced.iter().map(|(at, payload)| (*at, &payload[..]));
        for (at, payload) in spliced.chain([(self.copied.len(), &[][..])]) {
            for piece in [&self.copied[from..at], payload].into_iter().filter(|piece| !piece.is_empty()) {
                let Some(slice) = slices.get_mut(count) else { return slices };
                (*slice, count) = (IoSlice::new(piece), count + 1);
            }
            from = at;
        }
        &slices[..count]
    }

    /// Copies a short payload, and keeps a long one by reference.
    #[inline(always)]
    pub(super) fn push(&mut self, payload: Cow<'_, Bytes>) {
        if payload.len() < COPY_BELOW {
            self.copied.extend_from_slice(&payload);
        } else {
            self.spliced_len += payload.len();
            self.spliced.push_back((self.copied.len(), payload.into_owned()));
        }
    }

    pub(in crate::protocol) fn advance(&mut self, mut bytes: usize) {
        while let Some((at, payload)) = self.spliced.front_mut() {
            let before = bytes.min(*at - self.written);
            let within = (bytes - before).min(payload.len());
            self.written += before;
            self.spliced_len -= within;
            bytes -= before + within;
            if within < payload.len() {
                payload.advance(within);
                break;
            }
            self.spliced.pop_front();
        }
        self.written = (self.written + bytes).min(self.copied.len());
        if self.len() == 0 {
            self.copied.clear();
            self.written = 0;
        } else if self.written > self.copied.len() / 2 {
            self.discard_written();
        }
    }

    /// Keeps little more than the unwritten tail.
    pub(in crate::protocol) fn shrink(&mut self) {
        if self.copied.capacity() / 4 > self.copied.len() - self.written {
            self.discard_written();
            self.copied.shrink_to_fit();
        }
    }

    pub(in crate::protocol) fn capacity(&self) -> usize {
        self.copied.capacity() + self.spliced.capacity() * size_of::<(usize, Bytes)>()
    }

    fn discard_written(&mut self) {
        self.copied.drain(..self.written);
        self.spliced.iter_mut().for_each(|(at, _)| *at -= self.written);
        self.written = 0;
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn bytes_leave_in_order_however_the_writes_are_cut() {
        let mut rng = StdRng::seed_from_u64(5);
        let (mut buffer, mut expected) = (WriteBuffer::default(), VecDeque::new());
        for _ in 0..4000 {
            if rng.random() {
                let payload = vec![rng.random::<u8>(); *[0, 1, 9, 1023, 1024, 1500].choose(&mut rng).unwrap()];
                expected.extend(&payload);
                buffer.push(Cow::Owned(payload.into()));
            } else {
                let mut slices = [IoSlice::new(&[]); 3];
                let mut offered = Vec::new();
                buffer.gather(&mut slices).iter().for_each(|slice| offered.extend_from_slice(slice));
                assert_eq!(offered.is_empty(), expected.is_empty());
                let taken = rng.random_range(0..=2 * offered.len()).min(offered.len());
                assert_eq!(offered[..taken], expected.drain(..taken).collect::<Vec<u8>>());
                buffer.advance(taken);
                buffer.shrink();
            }
            assert_eq!(buffer.len(), expected.len());
        }
    }
}
