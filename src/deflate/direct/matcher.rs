//! Finding what a piece repeats of itself and of the history.

use std::ops::Range;

use super::alphabet::{MAX_MATCH, distance_index, length_index};

/// This many bytes are hashed, so no match is shorter.
const MIN_MATCH: usize = 4;
const SLOTS: usize = 1 << 13;

/// Matches are compared this many bytes at a time.
const STRIDE: usize = 8;

/// The history, the piece, and a stride of zeros. It can be read at any 16-bit place, which needs no check of bounds.
type Text = [u8; (1 << 16) + STRIDE];

/// Bytes of the piece that can be copied from further back.
#[derive(Clone, Copy)]
pub(super) struct Match {
    pub(super) start: u16,
    pub(super) len: u16,
    pub(super) distance: u16,
    pub(super) length_index: u8,
    pub(super) distance_index: u8,
}

/// Only its allocations outlast a call, so what it finds cannot depend on an earlier piece.
pub(super) struct Matcher {
    text: Box<Text>,
    /// For each hash, the last two places in `text` that had it.
    slots: Box<[u32; SLOTS]>,
    matches: Vec<Match>,
}

impl Matcher {
    pub(super) fn new() -> Self {
        let text = vec![0; size_of::<Text>()].try_into().expect("the size of a text");
        Self { text, slots: Box::new([0; SLOTS]), matches: Vec::new() }
    }

    /// Takes each match as it comes. The history and the piece must be under 64 KiB together.
    pub(super) fn find(&mut self, history: [&[u8]; 2], piece: &[u8], window: usize) -> &[Match] {
        self.matches.clear();
        let mut len = 0;
        for part in [history[0], history[1], piece] {
            self.text[len..][..part.len()].copy_from_slice(part);
            len += part.len();
        }
        self.text[len..][..STRIDE].fill(0);
        let base = len - piece.len();
        let mut index = Index::new(&mut self.slots, len);
        index.insert_history(&self.text, len.min(base + MIN_MATCH - 1));
        search(&self.text, base..len, window, index, &mut self.matches);
        &self.matches
    }
}

#[inline(never)]
fn search(text: &Text, piece: Range<usize>, window: usize, mut index: Index<'_>, matches: &mut Vec<Match>) {
    let (mut at, mut covered) = (piece.start, piece.start);
    while at + MIN_MATCH <= piece.end {
        let next = word(text, at);
        let fits = |earlier: usize| word(text, earlier) == next && (at - earlier).wrapping_sub(1) < window;
        let measure = |earlier: usize| (match_len(text, earlier, at, MAX_MATCH.min(piece.end - at)), earlier);
        let [near, far] = index.insert(next, at);
        let (len, earlier) = match (fits(near), fits(far)) {
            (false, false) => {
                at += 1;
                continue;
            }
            (true, false) => measure(near),
            (false, true) => measure(far),
            (true, true) => measure(near).max(measure(far)),
        };
        let (distance, end) = (at - earlier, at + len);
        // Indexing every place inside a match takes up to a third longer, and saves about a hundredth.
        if end + MIN_MATCH <= piece.end {
            for inside in [at + 1, end - 2, end - 1] {
                index.insert(word(text, inside), inside);
            }
        }
        while at > covered.max(distance)
            && end - at < MAX_MATCH
            && bytes::<1>(text, at - 1) == bytes(text, at - 1 - distance)
        {
            at -= 1;
        }
        matches.push(Match {
            start: (at - piece.start) as u16,
            len: (end - at) as u16,
            distance: distance as u16,
            length_index: length_index(end - at) as u8,
            distance_index: distance_index(distance) as u8,
        });
        (at, covered) = (end, end);
    }
}

/// A hash table that is no larger than its text needs, since it has to be cleared each time.
struct Index<'a> {
    slots: &'a mut [u32; SLOTS],
    mask: usize,
}

impl<'a> Index<'a> {
    fn new(slots: &'a mut [u32; SLOTS], text_len: usize) -> Self {
        let used = (text_len / 2).next_power_of_two().clamp(256, SLOTS);
        slots[..used].fill(0);
        Self { slots, mask: used - 1 }
    }

    /// Notes every other place. A match that begins between two is found a byte late, and then extended backwards.
    fn insert_history(&mut self, text: &Text, end: usize) {
        let mut at = 0;
        while at + 2 + MIN_MATCH <= end.min(u16::MAX.into()) {
            self.insert(word(text, at), at);
            self.insert(word(text, at + 2), at + 2);
            at += 4;
        }
    }

    /// Notes that `word` is at this place, and returns two earlier places where it may be, the nearer first.
    fn insert(&mut self, word: u32, at: usize) -> [usize; 2] {
        let hash = word.wrapping_mul(0x9E37_79B1) >> (32 - SLOTS.ilog2());
        let slot = &mut self.slots[hash as usize & self.mask];
        let earlier = std::mem::replace(slot, *slot << 16 | at as u32);
        [(earlier & 0xFFFF) as usize, (earlier >> 16) as usize]
    }
}

fn bytes<const N: usize>(text: &Text, at: usize) -> [u8; N] {
    let mut bytes = [0; N];
    bytes.copy_from_slice(&text[at & 0xFFFF..][..N]);
    bytes
}

fn word(text: &Text, at: usize) -> u32 {
    u32::from_le_bytes(bytes(text, at))
}

/// The length, up to `most`, of a match whose first bytes are known to be equal.
fn match_len(text: &Text, earlier: usize, at: usize, most: usize) -> usize {
    let mut len = MIN_MATCH;
    loop {
        let difference = u64::from_le_bytes(bytes(text, earlier + len)) ^ u64::from_le_bytes(bytes(text, at + len));
        if difference != 0 {
            return most.min(len + difference.trailing_zeros() as usize / 8);
        }
        len += STRIDE;
        if len >= most {
            return most;
        }
    }
}
