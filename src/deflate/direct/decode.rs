//! Inflating a short message that has arrived whole, against the history where it lies.
//!
//! This never decides that a message is invalid. It gives up on anything wrong or unusual, and zlib then starts over
//! and judges. So it only has to accept nothing that zlib would refuse.
//!
//! Beside flate2, it saves 4,400 instructions for 200 B of JSON and 7,900 for 2 KiB, which is 17% and 7% of an echo.

use std::sync::LazyLock;

use super::alphabet::{
    DISTANCE_SYMBOLS, DYNAMIC_BLOCK, FIRST_LENGTH, FIXED_BLOCK, FIXED_DISTANCE_LENS, FIXED_LITERAL_LENS, HEADER_ORDER,
    HEADER_SYMBOLS, LITERAL_SYMBOLS, REPEAT, RUNS, STORED_BLOCK,
};
use super::bits::BitReader;
use super::table::{DISTANCE_MEANINGS, HEADER_MEANINGS, LITERAL_MEANINGS, Table};
use crate::pool;

/// The longest payload that is worth giving to [`inflate`]. On longer ones, zlib can be as fast.
pub(crate) const MAX_PAYLOAD: usize = 1536;

/// Bounds the tables that one message can have built. A usual message has one block, and the start of an empty one.
const MAX_BLOCKS: usize = 8;

/// Matches are copied this many bytes at a time, even if that writes past their end.
const STRIDE: usize = 16;

struct Tables {
    header: Table<HEADER_SYMBOLS>,
    literals: Table<{ FIXED_LITERAL_LENS.len() }>,
    distances: Table<{ FIXED_DISTANCE_LENS.len() }>,
}

static FIXED: LazyLock<Option<Box<Tables>>> = LazyLock::new(|| {
    let mut tables = Tables::new();
    tables.literals.set(&FIXED_LITERAL_LENS)?;
    tables.distances.set(&FIXED_DISTANCE_LENS)?;
    Some(tables)
});

thread_local!(static TABLES: pool::Stock<Box<Tables>> = const { pool::Stock::new() });

/// Inflates the whole `payload` of a message into the start of `out`, and returns its length. The rest of `out` is
/// left with arbitrary bytes.
///
/// Gives up if the payload is invalid or does not fit, and on final blocks, incomplete codes and many blocks.
pub(crate) fn inflate(payload: &[u8], history: [&[u8]; 2], out: &mut [u8]) -> Option<usize> {
    let (mut bits, mut output) = (BitReader::new(payload), Output { history, bytes: out, len: 0 });
    for _ in 0..MAX_BLOCKS {
        bits.refill()?;
        match bits.take(3) as u32 {
            STORED_BLOCK => {
                let rest = bits.into_rest()?;
                if rest.is_empty() {
                    // The marker that the sender left out completes this block.
                    return Some(output.len);
                }
                bits = BitReader::new(output.stored_block(rest)?);
            }
            FIXED_BLOCK => bits = output.coded_block(&bits, FIXED.as_ref()?)?,
            DYNAMIC_BLOCK => {
                let mut tables = pool::take(&TABLES, |_| true).unwrap_or_else(Tables::new);
                let rest = tables.read_header(bits).and_then(|bits| output.coded_block(&bits, &tables));
                pool::give(&TABLES, tables);
                bits = rest?;
            }
            _ => return None,
        }
    }
    None
}

impl Tables {
    #[cold]
    fn new() -> Box<Self> {
        Box::new(Self {
            header: Table::new(&HEADER_MEANINGS),
            literals: Table::new(&LITERAL_MEANINGS),
            distances: Table::new(&DISTANCE_MEANINGS),
        })
    }

    /// Becomes the codes that a dynamic block describes (RFC 1951 section 3.2.7).
    fn read_header<'a>(&mut self, mut bits: BitReader<'a>) -> Option<BitReader<'a>> {
        let (literals, distances, sent) = (FIRST_LENGTH + bits.take(5), 1 + bits.take(5), 4 + bits.take(4));
        if literals > LITERAL_SYMBOLS || distances > DISTANCE_SYMBOLS {
            return None;
        }
        let mut header_lens = [0; HEADER_SYMBOLS];
        for symbols in HEADER_ORDER[..sent].chunks(16) {
            bits.refill()?;
            symbols.iter().for_each(|symbol| header_lens[*symbol] = bits.take(3) as u8);
        }
        self.header.set(&header_lens)?;

        self.literals.clear();
        self.distances.clear();
        let (mut next, mut previous) = (0, None);
        while next < literals + distances {
            bits.refill()?;
            let symbol = self.header.decode(&mut bits).plain()?;
            let Some(kind) = usize::from(symbol).checked_sub(REPEAT) else {
                self.add(next, literals, symbol);
                (next, previous) = (next + 1, Some(symbol));
                continue;
            };
            let end = next + usize::from(RUNS[kind].first) + bits.take(RUNS[kind].extra_bits);
            if end > literals + distances {
                return None;
            }
            if usize::from(symbol) == REPEAT {
                let len = previous?;
                (next..end).for_each(|place| self.add(place, literals, len));
            } else {
                previous = Some(0);
            }
            next = end;
        }
        self.literals.build()?;
        self.distances.build()?;
        Some(bits)
    }

    /// The header lists the lengths of both codes in a row.
    fn add(&mut self, place: usize, literals: usize, len: u8) {
        match place.checked_sub(literals) {
            None => self.literals.add(place, len),
            Some(symbol) => self.distances.add(symbol, len),
        }
    }
}

struct Output<'a> {
    history: [&'a [u8]; 2],
    bytes: &'a mut [u8],
    len: usize,
}

impl Output<'_> {
    /// Returns the input after the block.
    fn stored_block<'a>(&mut self, input: &'a [u8]) -> Option<&'a [u8]> {
        let (&[a, b, c, d], rest) = input.split_first_chunk()?;
        let len = Some(u16::from_le_bytes([a, b])).filter(|len| !len == u16::from_le_bytes([c, d]))?;
        let (stored, rest) = rest.split_at_checked(len.into())?;
        self.bytes[self.len..].get_mut(..stored.len())?.copy_from_slice(stored);
        self.len += stored.len();
        Some(rest)
    }

    /// Returns the input after the block.
    fn coded_block<'a>(&mut self, bits: &BitReader<'a>, tables: &Tables) -> Option<BitReader<'a>> {
        // Copies stay in registers.
        let (mut bits, bytes, mut at) = (*bits, &mut *self.bytes, self.len);
        loop {
            // A length and a distance take at most 48 bits together.
            bits.refill()?;
            let mut entry = tables.literals.decode(&mut bits);
            while let Some(byte) = entry.plain() {
                *bytes.get_mut(at)? = byte;
                at += 1;
                // At least 41 bits are ready, so looking up the next word need not wait for the refill.
                entry = tables.literals.look_up(bits.peek());
                bits.refill()?;
                bits.skip(entry.word_len());
            }
            if let Some(len) = entry.number(&mut bits) {
                let distance = tables.distances.decode(&mut bits).number(&mut bits)?;
                if at + len + STRIDE > bytes.len() {
                    return None;
                }
                if distance <= at {
                    copy_from_output(bytes, at, distance, len);
                } else {
                    copy_from_history(self.history, bytes, at, distance, len)?;
                }
                at += len;
            } else {
                self.len = at;
                return entry.ends_block().then_some(bits);
            }
        }
    }
}

fn copy_from_output(bytes: &mut [u8], mut at: usize, distance: usize, len: usize) {
    let (mut from, end) = (at - distance, at + len);
    // What is copied repeats every `distance` bytes, so a near source doubles until it is a stride away.
    while at - from < STRIDE && at < end {
        bytes.copy_within(from..from + STRIDE, at);
        at += at - from;
    }
    while at < end {
        bytes.copy_within(from..from + STRIDE, at);
        (from, at) = (from + STRIDE, at + STRIDE);
    }
}

/// Copies a match that begins before the message, and may run on into it.
#[inline]
fn copy_from_history(history: [&[u8]; 2], bytes: &mut [u8], mut at: usize, distance: usize, len: usize) -> Option<()> {
    let (mut from, end) = ((history[0].len() + history[1].len() + at).checked_sub(distance)?, at + len);
    for part in history {
        let Some(source) = part.get(from..) else {
            from -= part.len();
            continue;
        };
        if let Some(stride) = source.first_chunk::<STRIDE>().filter(|_| end - at <= STRIDE) {
            bytes[at..at + STRIDE].copy_from_slice(stride);
            return Some(());
        }
        let taken = source.len().min(end - at);
        bytes[at..at + taken].copy_from_slice(&source[..taken]);
        (from, at) = (0, at + taken);
        if at == end {
            return Some(());
        }
    }
    copy_from_output(bytes, at, distance, end - at);
    Some(())
}
