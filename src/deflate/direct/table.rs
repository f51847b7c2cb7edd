//! Huffman codes, as the inflater needs them.

use super::alphabet::{
    DISTANCES, END_OF_BLOCK, FIRST_LENGTH, FIXED_DISTANCE_LENS, FIXED_LITERAL_LENS, HEADER_SYMBOLS, LENGTHS,
    MAX_CODE_LEN, Span,
};
use super::bits::BitReader;

/// Words of up to this many bits are found with one look. Longer ones are rare, and are searched for.
const LOOKUP_BITS: usize = 10;

/// What a word stands for, and its length. It is one number so that it stays in a register.
#[derive(Clone, Copy)]
pub(super) struct Entry(u32);

impl Entry {
    const PLAIN: u32 = 1 << 15;
    const SPAN: u32 = 1 << 14;
    const END: u32 = 1 << 13;
    /// A symbol that must not be used. In a lookup table, with its length of zero, it is the start of a long word.
    const NONE: Self = Self(0);

    const fn span(span: Span) -> Self {
        Self((span.first as u32) << 16 | Self::SPAN | (span.extra_bits as u32) << 8)
    }

    /// The symbol, if it stands for itself.
    pub(super) fn plain(self) -> Option<u8> {
        (self.0 & Self::PLAIN != 0).then_some((self.0 >> 16) as u8)
    }

    /// The length or distance, if it stands for one. This takes its extra bits.
    pub(super) fn number(self, bits: &mut BitReader<'_>) -> Option<usize> {
        (self.0 & Self::SPAN != 0).then(|| (self.0 >> 16) as usize + bits.take((self.0 >> 8) as u8 & 0xF))
    }

    pub(super) fn ends_block(self) -> bool {
        self.0 & Self::END != 0
    }

    pub(super) fn word_len(self) -> u8 {
        self.0 as u8
    }
}

pub(super) static HEADER_MEANINGS: [Entry; HEADER_SYMBOLS] = meanings(HEADER_SYMBOLS, 0, &[]);
pub(super) static DISTANCE_MEANINGS: [Entry; FIXED_DISTANCE_LENS.len()] = meanings(0, 0, &DISTANCES);
pub(super) static LITERAL_MEANINGS: [Entry; FIXED_LITERAL_LENS.len()] = {
    let mut entries = meanings(END_OF_BLOCK, FIRST_LENGTH, &LENGTHS);
    entries[END_OF_BLOCK] = Entry(Entry::END);
    entries
};

/// An alphabet that starts with `plain` symbols, and has `spans` from the symbol `first_span` on.
const fn meanings<const N: usize>(plain: usize, first_span: usize, spans: &[Span]) -> [Entry; N] {
    let (mut entries, mut symbol) = ([Entry::NONE; N], 0);
    while symbol < N {
        if symbol < plain {
            entries[symbol] = Entry((symbol as u32) << 16 | Entry::PLAIN);
        } else if symbol >= first_span && symbol - first_span < spans.len() {
            entries[symbol] = Entry::span(spans[symbol - first_span]);
        }
        symbol += 1;
    }
    entries
}

/// Words are sent from their highest bit, and bits are read from the lowest.
static REVERSED: [u16; 1 << LOOKUP_BITS] = {
    let (mut reversed, mut word) = ([0; 1 << LOOKUP_BITS], 0);
    while word < reversed.len() {
        reversed[word] = (word as u16).reverse_bits() >> (16 - LOOKUP_BITS);
        word += 1;
    }
    reversed
};

/// A code for an alphabet of `N` symbols. Making one takes time for the symbols that it uses, not for all `N`.
pub(super) struct Table<const N: usize> {
    meanings: &'static [Entry; N],
    /// How many words there are of each length, and their symbols in order.
    counts: [u16; MAX_CODE_LEN + 1],
    symbols: [[u16; N]; MAX_CODE_LEN + 1],
    /// Indexed by the next bits of input under `mask`, which covers no more bits than the longest word has.
    lookup: [Entry; 1 << LOOKUP_BITS],
    mask: usize,
}

impl<const N: usize> Table<N> {
    pub(super) const fn new(meanings: &'static [Entry; N]) -> Self {
        Self {
            meanings,
            counts: [0; MAX_CODE_LEN + 1],
            symbols: [[0; N]; MAX_CODE_LEN + 1],
            lookup: [Entry::NONE; 1 << LOOKUP_BITS],
            mask: 0,
        }
    }

    /// Becomes the code that these lengths define, if it is complete.
    pub(super) fn set(&mut self, lens: &[u8; N]) -> Option<()> {
        self.clear();
        lens.iter().enumerate().for_each(|(symbol, len)| self.add(symbol, *len));
        self.build()
    }

    pub(super) fn clear(&mut self) {
        self.counts = [0; MAX_CODE_LEN + 1];
    }

    /// Gives `symbol` a word of this length, or none at zero. Symbols must be added in order.
    pub(super) fn add(&mut self, symbol: usize, len: u8) {
        let len = usize::from(len) & MAX_CODE_LEN;
        self.symbols[len][usize::from(self.counts[len])] = symbol as u16;
        self.counts[len] += 1;
    }

    /// Gets ready to decode what was added, if that is a complete code: one in which any bits begin exactly one word.
    /// Every entry under the mask is then written anew, so nothing of an earlier code is left.
    pub(super) fn build(&mut self) -> Option<()> {
        let space = self.counts[1..].iter().fold(0, |space, count| 2 * space + u32::from(*count));
        if space != 1 << MAX_CODE_LEN {
            return None;
        }
        let shortest = 1 + self.counts[1..].iter().position(|count| *count > 0)?;
        let longest = self.counts.iter().rposition(|count| *count > 0)?.min(LOOKUP_BITS);
        // The next word, followed by zeros up to `LOOKUP_BITS`.
        let mut word = 0;
        for len in shortest..=longest {
            if len > shortest {
                // Shorter words do not care about the bit that this length adds.
                self.lookup.copy_within(..1 << (len - 1), 1 << (len - 1));
            }
            for symbol in &self.symbols[len][..self.counts[len].into()] {
                self.lookup[usize::from(REVERSED[word])] = Entry(self.meanings[usize::from(*symbol)].0 | len as u32);
                word += 1 << (LOOKUP_BITS - len);
            }
        }
        REVERSED[word..].iter().for_each(|start| self.lookup[usize::from(*start)] = Entry::NONE);
        self.mask = (1 << longest) - 1;
        Some(())
    }

    /// Takes one word, of at most 15 bits.
    pub(super) fn decode(&self, bits: &mut BitReader<'_>) -> Entry {
        let entry = self.look_up(bits.peek());
        bits.skip(entry.word_len());
        entry
    }

    /// The word that `bits` begin with.
    pub(super) fn look_up(&self, bits: usize) -> Entry {
        let entry = self.lookup[bits & (self.mask & ((1 << LOOKUP_BITS) - 1))];
        if entry.word_len() == 0 { self.search(bits) } else { entry }
    }

    #[cold]
    fn search(&self, bits: usize) -> Entry {
        // How far the bits so far are past the first word of their length.
        let mut offset = 0;
        for len in 1..=MAX_CODE_LEN {
            offset = 2 * offset + (bits >> (len - 1) & 1);
            match offset.checked_sub(self.counts[len].into()) {
                Some(beyond) => offset = beyond,
                None => return Entry(self.meanings[usize::from(self.symbols[len][offset])].0 | len as u32),
            }
        }
        Entry::NONE
    }
}
