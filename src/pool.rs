//! Bounded per-thread stocks of things that are costly to make, so that idle connections need not own them.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::thread::LocalKey;

/// A `thread_local!` stock of spare values.
pub(crate) type Stock<T> = LocalKey<RefCell<Vec<T>>>;

/// The most spare values of one kind that a thread keeps.
const SPARES: usize = 4;

/// Takes the most recently used value that fits.
#[inline]
pub(crate) fn take<T>(stock: &'static Stock<T>, fits: impl Fn(&T) -> bool) -> Option<T> {
    // A connection may be dropped while the thread's locals are being destroyed.
    let taken = stock.try_with(|spares| {
        let mut spares = spares.borrow_mut();
        if spares.last().is_some_and(&fits) {
            return spares.pop();
        }
        spares.iter().rposition(fits).map(|index| spares.remove(index))
    });
    taken.ok().flatten()
}

/// Returns a value, displacing the least recently used if the stock is full.
#[inline]
pub(crate) fn give<T>(stock: &'static Stock<T>, value: T) {
    let _ = stock.try_with(|spares| {
        let mut spares = spares.borrow_mut();
        if spares.len() == SPARES {
            spares.remove(0);
        }
        spares.push(value);
    });
}

/// A buffer on loan for the length of one call.
pub(crate) struct Scratch {
    bytes: Vec<u8>,
    home: &'static Stock<Vec<u8>>,
}

impl Scratch {
    pub(crate) const SIZE: usize = 128 << 10;

    /// `SIZE` bytes of arbitrary content. They are initialised once, so that no transport zeroes them for each read.
    #[inline]
    pub(crate) fn filled() -> Self {
        thread_local!(static FILLED: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) });
        Self { bytes: take(&FILLED, |_| true).unwrap_or_else(|| vec![0; Self::SIZE]), home: &FILLED }
    }

    /// No bytes, and room for `SIZE`.
    #[cfg(feature = "deflate")]
    pub(crate) fn empty() -> Self {
        thread_local!(static EMPTY: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) });
        let mut bytes = take(&EMPTY, |_| true).unwrap_or_else(|| Vec::with_capacity(Self::SIZE));
        bytes.clear();
        Self { bytes, home: &EMPTY }
    }
}

impl Deref for Scratch {
    type Target = Vec<u8>;

    fn deref(&self) -> &Vec<u8> {
        &self.bytes
    }
}

impl DerefMut for Scratch {
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }
}

impl Drop for Scratch {
    #[inline]
    fn drop(&mut self) {
        give(self.home, std::mem::take(&mut self.bytes));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stock_keeps_only_the_most_recent_values() {
        thread_local!(static NUMBERS: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) });
        (0..100).for_each(|number| give(&NUMBERS, number));
        assert_eq!(take(&NUMBERS, |number| *number == 97), Some(97));
        assert_eq!(std::iter::from_fn(|| take(&NUMBERS, |_| true)).collect::<Vec<_>>(), [99, 98, 96]);
    }
}
