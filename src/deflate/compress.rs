//! Compressing one piece of a message: directly if it is short, and otherwise with a borrowed compressor.

use flate2::{Compress, Compression, FlushCompress};

use super::FLUSH_MARKER;
use super::direct::{self, Codes};
use super::negotiate::Agreed;
use crate::pool::{self, Scratch};

/// Part of a message. Each ends on a flush, so no compressor is held between pieces.
pub(crate) struct Piece<'a> {
    /// What the peer has inflated just before, or any suffix of that, in two parts.
    pub(crate) history: [&'a [u8]; 2],
    pub(crate) bytes: &'a [u8],
    pub(crate) last: bool,
}

struct Compressor {
    level_and_window: (u8, u8),
    state: Compress,
    /// Where the last piece began in the window, and its first byte, if that is still there.
    seam: Option<(usize, u8)>,
}

thread_local!(static COMPRESSORS: pool::Stock<Compressor> = const { pool::Stock::new() });

/// The payload that carries `piece` on the wire.
pub(crate) fn compress(agreed: &Agreed, piece: &Piece<'_>) -> Scratch {
    let mut out = Scratch::empty();
    // Whoever chooses a higher level wants zlib's longer search.
    let is_compressed = if agreed.level <= 2 && piece.bytes.len() <= direct::MAX_PIECE {
        let codes = if agreed.level == 1 { Codes::Fixed } else { Codes::Shortest };
        direct::deflate(piece.history, piece.bytes, 1 << agreed.send_window_bits, codes, &mut out);
        out.extend_from_slice(&FLUSH_MARKER);
        true
    } else {
        let mut history = Scratch::empty();
        piece.history.iter().for_each(|part| history.extend_from_slice(part));
        compress_with_zlib(agreed, &history, piece.bytes, &mut out).is_some()
    };
    if !is_compressed || out.len() > stored_len(piece.bytes.len()) {
        out.clear();
        store(piece.bytes, &mut out);
    }
    if piece.last {
        let len = out.len() - FLUSH_MARKER.len();
        out.truncate(len);
    }
    out
}

fn compress_with_zlib(agreed: &Agreed, history: &[u8], bytes: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let (level, window_bits) = (agreed.level, agreed.send_window_bits);
    let spare = pool::take(&COMPRESSORS, |spare| spare.level_and_window == (level, window_bits));
    let mut compressor = spare.unwrap_or_else(|| Compressor {
        level_and_window: (level, window_bits),
        state: Compress::new_with_window_bits(Compression::new(level.into()), false, window_bits),
        seam: None,
    });
    compressor.reset_for(history, bytes);
    deflate(&mut compressor.state, history, bytes, out)?;
    pool::give(&COMPRESSORS, compressor);
    Some(())
}

impl Compressor {
    /// Resets so that the output for `bytes` cannot depend on what was compressed before.
    ///
    /// A reset leaves the window's bytes in place, and loading a dictionary hashes one byte past its end. A stale byte
    /// there decides whether some match is found, which would let a peer read another connection's data from the sizes
    /// of its own messages. So the byte that belongs there is written first, unless it is there already.
    fn reset_for(&mut self, history: &[u8], bytes: &[u8]) {
        static ZEROS: [u8; 32 << 10] = [0; 32 << 10];
        let (level, window_bits) = self.level_and_window;
        let seam = bytes.first().map(|byte| (history.len(), *byte));
        self.state.reset();
        if let Some((at @ 1.., byte)) = seam.filter(|_| seam != self.seam) {
            // A flush would build Huffman trees for nothing. Level 1 has none, and needs its block closed: a reset
            // leaves it open. The output is a few hundred bytes at most, so each call takes all its input.
            let last_flush = if level == 1 { FlushCompress::Sync } else { FlushCompress::None };
            let _ = self.state.compress(&ZEROS[..at], &mut [0; 512], FlushCompress::None);
            let _ = self.state.compress(&[byte], &mut [0; 512], last_flush);
            self.state.reset();
        }
        // More than a window of input may slide it.
        self.seam = seam.filter(|_| history.len() + bytes.len() <= 1 << window_bits);
    }
}

fn deflate(state: &mut Compress, history: &[u8], bytes: &[u8], out: &mut Vec<u8>) -> Option<()> {
    if !history.is_empty() {
        state.set_dictionary(history).ok()?;
    }
    let before = state.total_in();
    state.compress_vec(bytes, out, FlushCompress::Sync).ok()?;
    // zlib has finished a flush only if it had room to spare.
    let complete = state.total_in() - before == bytes.len() as u64 && out.len() < out.capacity();
    (complete && out.ends_with(&FLUSH_MARKER)).then_some(())
}

/// Uncompressed blocks are valid DEFLATE and cannot fail, so a compressor's error need not cost a message.
fn store(bytes: &[u8], out: &mut Vec<u8>) {
    for block in bytes.chunks(u16::MAX.into()).chain([&[][..]]) {
        let len = block.len() as u16;
        out.push(0);
        out.extend(len.to_le_bytes().into_iter().chain((!len).to_le_bytes()));
        out.extend_from_slice(block);
    }
}

/// What [`store`] makes of this many bytes. Each block has five of its own, and the last one is empty.
fn stored_len(len: usize) -> usize {
    len + 5 * (len.div_ceil(u16::MAX.into()) + 1)
}

#[cfg(test)]
mod tests {
    use flate2::{Decompress, FlushDecompress};
    use rand::prelude::*;

    use super::*;

    fn agreed(level: u8) -> Agreed {
        Agreed {
            level,
            min_size: 0,
            history: 2048,
            send_window_bits: 15,
            receive_window_bits: 15,
            send_takeover: true,
            receive_takeover: true,
        }
    }

    /// If the output depended on what a compressor saw before, its length would tell one peer about another's data.
    #[test]
    fn a_used_compressor_gives_the_same_bytes_as_a_new_one() {
        let mut rng = StdRng::seed_from_u64(4);
        for level in (1..=9).cycle().take(1800) {
            let agreed = Agreed { send_window_bits: *[9, 10, 15].choose(&mut rng).unwrap(), ..agreed(level) };
            let (alphabet, longest) = (rng.random_range(2..5), if rng.random_bool(0.03) { 65_536 } else { 1500 });
            let mut letters = |most| (0..rng.random_range(0..=most)).map(|_| rng.random_range(0..alphabet)).collect();
            let [secret, history, bytes]: [Vec<u8>; 3] =
                [letters(longest), letters(longest.min(1 << agreed.send_window_bits)), letters(longest)];
            let piece = Piece { history: [&history, &[]], bytes: &bytes, last: true };
            // With a history as long, the first bytes meet in the window, and are sometimes equal.
            let other_history = vec![1; if rng.random() { history.len() } else { 0 }];
            compress(&agreed, &Piece { history: [&other_history, &[]], bytes: &secret, last: false });
            let used = compress(&agreed, &piece).to_vec();
            // A new thread has nothing in its pools.
            let new = std::thread::scope(|scope| scope.spawn(|| compress(&agreed, &piece).to_vec()).join().unwrap());
            assert!(used == new, "{agreed:?}");
        }
    }

    #[test]
    fn higher_levels_give_what_zlib_gives() {
        let text = include_bytes!("compress.rs");
        let (history, bytes) = (&text[..1000], &text[1000..1300]);
        for level in 3..=9 {
            let (mut zlib, mut expected) =
                (Compress::new(Compression::new(level.into()), false), Vec::with_capacity(500));
            zlib.set_dictionary(history).unwrap();
            zlib.compress_vec(bytes, &mut expected, FlushCompress::Sync).unwrap();
            let piece = Piece { history: history.split_at(300).into(), bytes, last: false };
            assert_eq!(*compress(&agreed(level), &piece), expected, "level {level}");
        }
    }

    #[test]
    fn noise_grows_only_by_the_header_of_a_stored_block() {
        let mut noise = vec![0; 60_000];
        StdRng::seed_from_u64(5).fill_bytes(&mut noise);
        for (level, send_window_bits) in [(1, 15), (2, 15), (2, 9), (6, 15), (6, 9)] {
            let agreed = Agreed { send_window_bits, ..agreed(level) };
            for len in [0, 1, 200, direct::MAX_PIECE, direct::MAX_PIECE + 1, noise.len()] {
                let packed = compress(&agreed, &Piece { history: [&[]; 2], bytes: &noise[..len], last: true });
                assert!(packed.len() <= len + 6, "{} bytes for {len} with {agreed:?}", packed.len());
            }
        }
    }

    #[test]
    fn stored_blocks_inflate() {
        let bytes: Vec<u8> = (0..70_000).map(|index| index as u8).collect();
        let (mut stored, mut inflated) = (Vec::new(), Vec::with_capacity(80_000));
        store(&bytes, &mut stored);
        assert_eq!(stored.len(), stored_len(bytes.len()));
        assert!(stored.ends_with(&FLUSH_MARKER));
        Decompress::new(false).decompress_vec(&stored, &mut inflated, FlushDecompress::Sync).unwrap();
        assert_eq!(inflated, bytes);
    }
}
