//! The symbols of DEFLATE and what they stand for (RFC 1951 sections 3.2.3 to 3.2.7).

/// The first three bits of a block that is not marked as final.
pub(super) const STORED_BLOCK: u32 = 0b000;
pub(super) const FIXED_BLOCK: u32 = 0b010;
pub(super) const DYNAMIC_BLOCK: u32 = 0b100;

/// One alphabet holds the 256 bytes, the end of a block, and the lengths of matches.
pub(super) const LITERAL_SYMBOLS: usize = 286;
pub(super) const END_OF_BLOCK: usize = 256;
pub(super) const FIRST_LENGTH: usize = 257;
pub(super) const DISTANCE_SYMBOLS: usize = 30;

pub(super) const MAX_MATCH: usize = 258;
pub(super) const MAX_CODE_LEN: usize = 15;

/// A dynamic block's header has an alphabet of its own: the code lengths 0 to 15, and these three kinds of run.
pub(super) const REPEAT: usize = 16;
pub(super) const FEW_ZEROS: usize = 17;
pub(super) const MANY_ZEROS: usize = 18;
pub(super) const HEADER_SYMBOLS: usize = 19;
/// The order in which the code lengths of that alphabet are sent.
pub(super) const HEADER_ORDER: [usize; HEADER_SYMBOLS] =
    [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15];

/// The fixed codes each have two symbols more than their alphabet, which must not be used.
pub(super) const FIXED_DISTANCE_LENS: [u8; DISTANCE_SYMBOLS + 2] = [5; DISTANCE_SYMBOLS + 2];
pub(super) const FIXED_LITERAL_LENS: [u8; LITERAL_SYMBOLS + 2] = {
    let (mut lens, mut symbol) = ([8; LITERAL_SYMBOLS + 2], 144);
    while symbol < 280 {
        lens[symbol] = if symbol < END_OF_BLOCK { 9 } else { 7 };
        symbol += 1;
    }
    lens
};

/// The numbers that one symbol stands for. Extra bits after the symbol say how much to add to the first.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub(super) first: u16,
    pub(super) extra_bits: u8,
}

pub(super) const LENGTHS: [Span; LITERAL_SYMBOLS - FIRST_LENGTH] = {
    let mut lengths = spans(3, 4);
    lengths[28] = Span { first: MAX_MATCH as u16, extra_bits: 0 };
    lengths
};

pub(super) const DISTANCES: [Span; DISTANCE_SYMBOLS] = spans(1, 2);

/// For [`REPEAT`], [`FEW_ZEROS`] and [`MANY_ZEROS`].
pub(super) const RUNS: [Span; 3] =
    [Span { first: 3, extra_bits: 2 }, Span { first: 3, extra_bits: 3 }, Span { first: 11, extra_bits: 7 }];

/// After two groups without extra bits, each group of symbols has one more than the last.
const fn spans<const N: usize>(mut first: u16, group: usize) -> [Span; N] {
    let (mut spans, mut index) = ([Span { first, extra_bits: 0 }; N], 0);
    while index < N {
        spans[index] = Span { first, extra_bits: (index / group).saturating_sub(1) as u8 };
        first += 1 << spans[index].extra_bits;
        index += 1;
    }
    spans
}

/// Where in [`LENGTHS`] a match of this length belongs.
#[inline]
pub(super) fn length_index(len: usize) -> usize {
    let offset = len - 3;
    let extra_bits = (offset | 4).ilog2() as usize - 2;
    4 * extra_bits + (offset >> extra_bits) + usize::from(len == MAX_MATCH)
}

/// Where in [`DISTANCES`] a match at this distance belongs.
#[inline]
pub(super) fn distance_index(distance: usize) -> usize {
    let offset = distance - 1;
    let extra_bits = (offset | 2).ilog2() as usize - 1;
    2 * extra_bits + (offset >> extra_bits)
}
