//! Compressing a short piece into one block.
//!
//! Matches are taken as they come. Level 1 always uses the fixed Huffman codes. Level 2 makes codes for the block if it
//! has at least 48 symbols and they make it shorter. A piece that would grow is stored instead.

use std::sync::LazyLock;

use super::alphabet::{
    DISTANCE_SYMBOLS, DISTANCES, DYNAMIC_BLOCK, END_OF_BLOCK, FIRST_LENGTH, FIXED_BLOCK, FIXED_DISTANCE_LENS,
    FIXED_LITERAL_LENS, LENGTHS, LITERAL_SYMBOLS, MAX_CODE_LEN, STORED_BLOCK,
};
use super::bits::BitWriter;
use super::code::Code;
use super::header::Header;
use super::matcher::{Match, Matcher};
use crate::pool;

/// The longest piece that [`deflate`] takes. Above it, zlib's setup is a small share of its time, and on some kinds
/// of text zlib is as fast.
pub(crate) const MAX_PIECE: usize = 4 << 10;

/// With fewer symbols than this, codes of the block's own seldom save as much as it takes to describe them.
const MIN_SYMBOLS_FOR_OWN_CODES: usize = 48;

const LITERALS: usize = FIXED_LITERAL_LENS.len();
const DISTANCE_WORDS: usize = FIXED_DISTANCE_LENS.len();

/// Which Huffman codes a block may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Codes {
    Fixed,
    /// The block's own, where they make it shorter.
    Shortest,
}

struct BlockCodes {
    literals: Code<LITERALS>,
    distances: Code<DISTANCE_WORDS>,
}

static FIXED: LazyLock<BlockCodes> = LazyLock::new(|| BlockCodes {
    literals: Code::with_lens(FIXED_LITERAL_LENS),
    distances: Code::with_lens(FIXED_DISTANCE_LENS),
});

thread_local!(static MATCHERS: pool::Stock<Matcher> = const { pool::Stock::new() });

/// Fills the empty `out` with a block for `piece` and the start of a flush, up to where its marker belongs.
///
/// `history` is at most 32 KiB, and no match reaches back further than `window`.
pub(crate) fn deflate(history: [&[u8]; 2], piece: &[u8], window: usize, codes: Codes, out: &mut Vec<u8>) {
    let mut matcher = pool::take(&MATCHERS, |_| true).unwrap_or_else(Matcher::new);
    let matches = matcher.find(history, piece, window);
    let symbols = piece.len() - matches.iter().map(|found| usize::from(found.len) - 1).sum::<usize>();

    // The fixed codes take at most nine bits for a byte, and others are used only if they take fewer.
    out.resize(piece.len() + piece.len() / 8 + 16, 0);
    let own = (codes == Codes::Shortest && symbols >= MIN_SYMBOLS_FOR_OWN_CODES).then(|| own_codes(piece, matches));
    let len = match &own {
        Some(Some((own, header))) => own.write_block(Some(header), piece, matches, out),
        _ => FIXED.write_block(None, piece, matches, out),
    };
    out.truncate(len);
    pool::give(&MATCHERS, matcher);
}

/// Codes made for this block, unless the fixed ones would do as well.
#[inline(never)]
fn own_codes(piece: &[u8], matches: &[Match]) -> Option<(BlockCodes, Header)> {
    let (mut literals, mut distances, mut covered) = ([0; LITERALS], [0; DISTANCE_WORDS], 0);
    for found in matches {
        piece[covered..found.start.into()].iter().for_each(|byte| literals[usize::from(*byte)] += 1);
        literals[FIRST_LENGTH + usize::from(found.length_index)] += 1;
        distances[usize::from(found.distance_index)] += 1;
        covered = usize::from(found.start + found.len);
    }
    piece[covered..].iter().for_each(|byte| literals[usize::from(*byte)] += 1);
    literals[END_OF_BLOCK] = 1;

    let own = BlockCodes {
        literals: Code::for_counts(&literals, MAX_CODE_LEN),
        distances: Code::for_counts(&distances, MAX_CODE_LEN),
    };
    let header = Header::new(&own.literals.lens[..LITERAL_SYMBOLS], &own.distances.lens[..DISTANCE_SYMBOLS]);
    let cost = |codes: &BlockCodes| codes.literals.cost(&literals) + codes.distances.cost(&distances);
    (header.cost() + cost(&own) < cost(&FIXED)).then_some((own, header))
}

impl BlockCodes {
    /// Returns how many bytes of `buffer` it took.
    fn write_block(&self, header: Option<&Header>, piece: &[u8], matches: &[Match], buffer: &mut [u8]) -> usize {
        let out = &mut BitWriter::new(buffer);
        out.push(if header.is_some() { DYNAMIC_BLOCK } else { FIXED_BLOCK }, 3);
        if let Some(header) = header {
            header.write(out);
        }
        let mut covered = 0;
        for found in matches {
            self.write_literals(&piece[covered..found.start.into()], out);
            let (length_index, distance_index) = (usize::from(found.length_index), usize::from(found.distance_index));
            let (length, distance) = (LENGTHS[length_index], DISTANCES[distance_index]);
            self.literals.push(FIRST_LENGTH + length_index, out);
            out.push((found.len - length.first).into(), length.extra_bits.into());
            self.distances.push(distance_index, out);
            out.push((found.distance - distance.first).into(), distance.extra_bits.into());
            out.flush();
            covered = usize::from(found.start + found.len);
        }
        self.write_literals(&piece[covered..], out);
        self.literals.push(END_OF_BLOCK, out);
        out.push(STORED_BLOCK, 3);
        out.finish()
    }

    fn write_literals(&self, bytes: &[u8], out: &mut BitWriter<'_>) {
        for byte in bytes {
            self.literals.push((*byte).into(), out);
            out.flush();
        }
    }
}
