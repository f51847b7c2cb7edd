//! Bounded per-thread stocks of things that are costly to make, so that idle connections need not own them.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::thread::LocalKey;

/// The most spare values of one kind that a thread keeps.
const SPARES: usize = 4;

/// Spare values, for a `thread_local!`.
pub(crate) struct Stock<T> {
    /// Usually one value goes out and comes back, and this makes that a swap.
    newest: Cell<Option<T>>,
    older: RefCell<Vec<T>>,
}

impl<T> Stock<T> {
    pub(crate) const fn new() -> Self {
        Self { newest: Cell::new(None), older: RefCell::new(Vec::new()) }
    }

    #[cold]
    fn take_older(&self, newest: Option<T>, fits: impl Fn(&T) -> bool) -> Option<T> {
        self.newest.set(newest);
        let mut older = self.older.borrow_mut();
        older.iter().rposition(fits).map(|index| older.remove(index))
    }

    #[cold]
    fn keep_older(&self, value: T) {
        let mut older = self.older.borrow_mut();
        if older.len() == SPARES - 1 {
            older.remove(0);
        }
        older.push(value);
    }
}

/// Takes the most recently used value that fits.
#[inline]
pub(crate) fn take<T>(stock: &'static LocalKey<Stock<T>>, fits: impl Fn(&T) -> bool) -> Option<T> {
    // A connection may be dropped while the thread's locals are being destroyed.
    let taken = stock.try_with(|stock| match stock.newest.take() {
        Some(newest) if fits(&newest) => Some(newest),
        newest => stock.take_older(newest, fits),
    });
    taken.ok().flatten()
}

/// Gives a value back, displacing the least recently used if the stock is full.
#[inline]
pub(crate) fn give<T>(stock: &'static LocalKey<Stock<T>>, value: T) {
    let _ = stock.try_with(|stock| stock.newest.replace(Some(value)).map(|older| stock.keep_older(older)));
}

/// Gives an empty queue back, unless it has grown past `capacity`.
#[inline]
pub(crate) fn give_queue<T>(stock: &'static LocalKey<Stock<VecDeque<T>>>, queue: VecDeque<T>, capacity: usize) {
    if (1..=capacity).contains(&queue.capacity()) {
        give(stock, queue);
    }
}

/// A buffer on loan for the length of one call.
pub(crate) struct Scratch {
    bytes: Vec<u8>,
    home: &'static LocalKey<Stock<Vec<u8>>>,
}

impl Scratch {
    pub(crate) const SIZE: usize = 128 << 10;

    /// `SIZE` bytes of arbitrary content. They are initialised once, so that no transport zeroes them for each read.
    #[inline]
    pub(crate) fn filled() -> Self {
        thread_local!(static FILLED: Stock<Vec<u8>> = const { Stock::new() });
        Self { bytes: take(&FILLED, |_| true).unwrap_or_else(|| vec![0; Self::SIZE]), home: &FILLED }
    }

    /// No bytes, and room for `SIZE`.
    #[cfg(feature = "deflate")]
    pub(crate) fn empty() -> Self {
        thread_local!(static EMPTY: Stock<Vec<u8>> = const { Stock::new() });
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
        thread_local!(static NUMBERS: Stock<usize> = const { Stock::new() });
        (0..100).for_each(|number| give(&NUMBERS, number));
        assert_eq!(take(&NUMBERS, |number| *number == 97), Some(97));
        assert_eq!(std::iter::from_fn(|| take(&NUMBERS, |_| true)).collect::<Vec<_>>(), [99, 98, 96]);
    }
}
