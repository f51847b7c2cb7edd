//! Finding what a piece repeats of itself and of the history.

use super::alphabet::{MAX_MATCH, distance_index, length_index};

/// This many bytes are hashed, so no match is shorter.
const MIN_MATCH: usize = 4;
const SLOTS: usize = 1 << 13;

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
    /// The history and then the piece.
    text: Vec<u8>,
    /// For each hash, the last two places in `text` that had it.
    slots: Box<[u32; SLOTS]>,
    matches: Vec<Match>,
}

impl Matcher {
    pub(super) fn new() -> Self {
        Self { text: Vec::new(), slots: Box::new([0; SLOTS]), matches: Vec::new() }
    }

    /// Takes each match as it comes. The history and the piece must be under 64 KiB together.
    pub(super) fn find(&mut self, history: [&[u8]; 2], piece: &[u8], window: usize) -> &[Match] {
        self.text.clear();
        self.matches.clear();
        for part in [history[0], history[1], piece] {
            self.text.extend_from_slice(part);
        }
        let base = self.text.len() - piece.len();
        let mut index = Index::new(&mut self.slots, self.text.len());
        index.insert_history(&self.text[..self.text.len().min(base + MIN_MATCH - 1)]);
        search(&self.text, base, window, index, &mut self.matches);
        &self.matches
    }
}

/// Finds the matches of the piece that begins at `base`.
#[inline(never)]
fn search(text: &[u8], base: usize, window: usize, mut index: Index<'_>, matches: &mut Vec<Match>) {
    let (mut at, mut covered) = (base, base);
    while at + MIN_MATCH <= text.len() {
        let next = word(text, at);
        let fits = |earlier: usize| word(text, earlier) == next && (1..=window).contains(&(at - earlier));
        let [near, far] = index.insert(next, at);
        let (len, earlier) = match (fits(near), fits(far)) {
            (false, false) => {
                at += 1;
                continue;
            }
            (true, false) => (match_len(text, near, at), near),
            (false, true) => (match_len(text, far, at), far),
            (true, true) => (match_len(text, near, at), near).max((match_len(text, far, at), far)),
        };
        let (distance, end) = (at - earlier, at + len);
        // Indexing every place inside a match takes up to a third longer, and saves about a hundredth.
        if end + MIN_MATCH <= text.len() {
            for inside in [at + 1, end - 2, end - 1] {
                index.insert(word(text, inside), inside);
            }
        }
        while at > covered.max(distance) && end - at < MAX_MATCH && text[at - 1] == text[at - 1 - distance] {
            at -= 1;
        }
        matches.push(Match {
            start: (at - base) as u16,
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
    fn insert_history(&mut self, history: &[u8]) {
        let mut at = 0;
        while let Some(bytes) = history.get(at..at + 2 + MIN_MATCH) {
            self.insert(word(bytes, 0), at);
            self.insert(word(bytes, 2), at + 2);
            at += 4;
        }
    }

    /// Notes that `word` is at this place, and returns two earlier places where it may be, the nearer first.
    #[inline(always)]
    fn insert(&mut self, word: u32, at: usize) -> [usize; 2] {
        let hash = word.wrapping_mul(0x9E37_79B1) >> (32 - SLOTS.ilog2());
        let slot = &mut self.slots[hash as usize & self.mask];
        let earlier = std::mem::replace(slot, *slot << 16 | at as u32);
        [(earlier & 0xFFFF) as usize, (earlier >> 16) as usize]
    }
}

#[inline(always)]
fn word(text: &[u8], at: usize) -> u32 {
    let mut bytes = [0; MIN_MATCH];
    bytes.copy_from_slice(&text[at..at + MIN_MATCH]);
    u32::from_le_bytes(bytes)
}

/// The length of a match whose first bytes are known to be equal.
#[inline(always)]
fn match_len(text: &[u8], earlier: usize, at: usize) -> usize {
    MIN_MATCH + common_prefix(&text[earlier + MIN_MATCH..], &text[at + MIN_MATCH..text.len().min(at + MAX_MATCH)])
}

#[inline(always)]
fn common_prefix(earlier: &[u8], later: &[u8]) -> usize {
    let mut len = 0;
    for (a, b) in earlier.as_chunks().0.iter().zip(later.as_chunks().0) {
        let difference = u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b);
        if difference != 0 {
            return len + difference.trailing_zeros() as usize / 8;
        }
        len += 8;
    }
    len + earlier[len..].iter().zip(&later[len..]).take_while(|(a, b)| a == b).count()
}
