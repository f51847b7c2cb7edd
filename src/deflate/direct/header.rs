//! Writing the header of a dynamic block, which describes its two codes (RFC 1951 section 3.2.7).

use super::alphabet::{
    DISTANCE_SYMBOLS, FEW_ZEROS, FIRST_LENGTH, HEADER_ORDER, HEADER_SYMBOLS, LITERAL_SYMBOLS, MANY_ZEROS, REPEAT, RUNS,
};
use super::bits::BitWriter;
use super::code::Code;

pub(super) struct Header {
    literal_symbols: usize,
    distance_symbols: usize,
    header_symbols: usize,
    runs: Runs,
    code: Code<HEADER_SYMBOLS>,
}

/// Code lengths in the header's alphabet.
struct Runs {
    /// Each symbol with the value of its extra bits.
    symbols: [(u8, u8); LITERAL_SYMBOLS + DISTANCE_SYMBOLS],
    len: usize,
    counts: [u16; HEADER_SYMBOLS],
}

impl Header {
    pub(super) fn new(literal_lens: &[u8], distance_lens: &[u8]) -> Self {
        let mut runs =
            Runs { symbols: [(0, 0); LITERAL_SYMBOLS + DISTANCE_SYMBOLS], len: 0, counts: [0; HEADER_SYMBOLS] };
        let [literal_symbols, distance_symbols] = [literal_lens, distance_lens].map(|lens| {
            let lens = &lens[..without_last_zeros(lens.iter().copied())];
            lens.chunk_by(|a, b| a == b).for_each(|run| runs.add(run[0], run.len()));
            lens.len()
        });
        let code = Code::for_counts(&runs.counts, 7);
        let header_symbols = without_last_zeros(HEADER_ORDER.iter().map(|symbol| code.lens[*symbol]));
        Self { literal_symbols, distance_symbols, header_symbols, runs, code }
    }

    /// Its length in bits.
    pub(super) fn cost(&self) -> u32 {
        let runs = RUNS.iter().zip(&self.runs.counts[REPEAT..]);
        let extra_bits: u32 = runs.map(|(run, count)| u32::from(run.extra_bits) * u32::from(*count)).sum();
        5 + 5 + 4 + 3 * self.header_symbols as u32 + self.code.cost(&self.runs.counts) + extra_bits
    }

    pub(super) fn write(&self, out: &mut BitWriter<'_>) {
        out.push((self.literal_symbols - FIRST_LENGTH) as u32, 5);
        out.push(self.distance_symbols as u32 - 1, 5);
        out.push(self.header_symbols as u32 - 4, 4);
        for symbol in &HEADER_ORDER[..self.header_symbols] {
            out.push(self.code.lens[*symbol].into(), 3);
            out.flush();
        }
        for &(symbol, extra) in &self.runs.symbols[..self.runs.len] {
            self.code.push(symbol.into(), out);
            if let Some(run) = usize::from(symbol).checked_sub(REPEAT) {
                out.push(extra.into(), RUNS[run].extra_bits.into());
            }
            out.flush();
        }
    }
}

impl Runs {
    /// Adds `count` symbols in a row whose words have the length `len`.
    fn add(&mut self, len: u8, mut count: usize) {
        if len > 0 {
            self.push(len.into(), 0);
            count -= 1;
        }
        while count >= 3 {
            let symbol = match (len, count) {
                (1.., _) => REPEAT,
                (0, ..=10) => FEW_ZEROS,
                (0, _) => MANY_ZEROS,
            };
            let run = RUNS[symbol - REPEAT];
            let extra = (count - usize::from(run.first)).min((1 << run.extra_bits) - 1);
            self.push(symbol, extra as u8);
            count -= usize::from(run.first) + extra;
        }
        (0..count).for_each(|_| self.push(len.into(), 0));
    }

    fn push(&mut self, symbol: usize, extra: u8) {
        self.symbols[self.len] = (symbol as u8, extra);
        self.len += 1;
        self.counts[symbol] += 1;
    }
}

fn without_last_zeros(mut lens: impl DoubleEndedIterator<Item = u8> + ExactSizeIterator) -> usize {
    lens.rposition(|len| len > 0).map_or(0, |last| last + 1)
}
