//! Both directions against zlib.

use flate2::{Compress, Compression, Decompress, FlushCompress, FlushDecompress, Status};
use rand::prelude::*;

use super::alphabet::*;
use super::bits::{BitReader, BitWriter};
use super::code::Code;
use super::header::Header;
use super::matcher::Matcher;
use super::table::{LITERAL_MEANINGS, Table};
use super::{Codes, MAX_PIECE, deflate, inflate};

/// Literals from a random, skewed alphabet, mixed with copies of every length and distance.
fn text(len: usize, rng: &mut StdRng) -> Vec<u8> {
    let (alphabet, copies) = (rng.random_range(0..=255), *[0.0, 0.02, 0.3].choose(rng).unwrap());
    let (first, mut text) = (rng.random::<u8>(), Vec::new());
    while text.len() < len {
        if !text.is_empty() && rng.random_bool(copies) {
            let farthest = text.len().min(*[20, usize::MAX].choose(rng).unwrap());
            let distance = rng.random_range(1..=farthest);
            let longest = *[8, 30, 600].choose(rng).unwrap();
            (0..rng.random_range(3..longest)).for_each(|_| text.push(text[text.len() - distance]));
        } else {
            let most = rng.random_range(0..=alphabet);
            text.push(first.wrapping_add(rng.random_range(0..=most)));
        }
    }
    text.truncate(len);
    text
}

/// A history within `window`, and a piece that goes on from it.
fn history_and_piece(window: usize, longest: usize, rng: &mut StdRng) -> (Vec<u8>, Vec<u8>) {
    let mut len = |most: usize| {
        [0, most, rng.random_range(0..=most), rng.random_range(0..=most.min(300))][rng.random_range(0..4)]
    };
    let (history_len, piece_len) = (len(window), len(longest));
    let mut history = text(history_len + piece_len, rng);
    let piece = history.split_off(history_len);
    (history, piece)
}

fn in_two<'a>(history: &'a [u8], rng: &mut StdRng) -> [&'a [u8]; 2] {
    history.split_at(rng.random_range(0..=history.len())).into()
}

/// What zlib makes of a message, if it is valid and ends between blocks.
fn zlib_inflate(payload: &[u8], history: &[u8]) -> Option<Vec<u8>> {
    let (mut zlib, mut out) = (Decompress::new(false), Vec::with_capacity(1 << 16));
    zlib.set_dictionary(history).unwrap();
    let input = [payload, &[0, 0, 0xFF, 0xFF, 1, 0, 0, 0xFF, 0xFF]].concat();
    let status = zlib.decompress_vec(&input, &mut out, FlushDecompress::Sync).ok()?;
    (status == Status::StreamEnd && zlib.total_in() == input.len() as u64).then_some(out)
}

/// A message of one to three flushed parts, at any level.
fn zlib_deflate(piece: &[u8], history: &[u8], rng: &mut StdRng) -> Vec<u8> {
    let (mut zlib, mut out) =
        (Compress::new(Compression::new(rng.random_range(0..=9)), false), Vec::with_capacity(1 << 14));
    zlib.set_dictionary(history).unwrap();
    for part in piece.chunks(piece.len().div_ceil(rng.random_range(1..=3)).max(1)).chain([&[][..]]) {
        zlib.compress_vec(part, &mut out, FlushCompress::Sync).unwrap();
    }
    out.truncate(out.len() - 4);
    out
}

fn direct_inflate(payload: &[u8], history: [&[u8]; 2]) -> Option<Vec<u8>> {
    let mut out = vec![0xA5; 1 << 13];
    inflate(payload, history, &mut out).map(|len| out[..len].to_vec())
}

#[test]
fn each_length_and_distance_has_its_symbol() {
    let holds = |span: Span, number: usize| (number - usize::from(span.first)) >> span.extra_bits == 0;
    assert!((3..=MAX_MATCH).all(|len| holds(LENGTHS[length_index(len)], len)));
    assert!((1..=1 << 15).all(|distance| holds(DISTANCES[distance_index(distance)], distance)));
    assert_eq!([length_index(257), length_index(258), distance_index(1 << 15)], [27, 28, 29]);
}

#[test]
fn zlib_inflates_what_is_compressed_and_no_match_leaves_the_window() {
    let (rng, mut dynamic_blocks) = (&mut StdRng::seed_from_u64(1), 0);
    for round in 0..300 {
        let (window, codes) = (1 << rng.random_range(9..=15), [Codes::Fixed, Codes::Shortest][round % 2]);
        let (history, piece) = history_and_piece(window, MAX_PIECE, rng);
        let (parts, mut payload) = (in_two(&history, rng), Vec::new());
        deflate(parts, &piece, window, codes, &mut payload);
        assert!(zlib_inflate(&payload, &history).as_ref() == Some(&piece), "round {round}");
        assert!(direct_inflate(&payload, parts).as_ref() == Some(&piece), "round {round}");
        assert!(Matcher::new().find(parts, &piece, window).iter().all(|found| usize::from(found.distance) <= window));
        if u32::from(payload[0] & 7) == DYNAMIC_BLOCK {
            let mut fixed = Vec::new();
            deflate(parts, &piece, window, Codes::Fixed, &mut fixed);
            assert!(codes == Codes::Shortest && payload.len() <= fixed.len(), "round {round}");
            dynamic_blocks += 1;
        }
    }
    assert!(dynamic_blocks > 30, "{dynamic_blocks}");
}

#[test]
fn text_comes_out_about_as_short_as_from_zlib() {
    let text = include_bytes!("decode.rs");
    for len in [200, 1000, MAX_PIECE] {
        let (mut ours, mut theirs) = (0, 0);
        for start in (1024..text.len() - len).step_by(500) {
            let (history, piece) = (&text[start - 1024..start], &text[start..start + len]);
            let (mut zlib, mut out) = (Compress::new(Compression::new(2), false), Vec::with_capacity(2 * len));
            zlib.set_dictionary(history).unwrap();
            zlib.compress_vec(piece, &mut out, FlushCompress::Sync).unwrap();
            theirs += out.len() - 4;
            out.clear();
            deflate([history, &[]], piece, 1 << 15, Codes::Shortest, &mut out);
            ours += out.len();
        }
        assert!(ours < theirs + theirs / 16, "{ours} bytes against {theirs}, in pieces of {len}");
    }
}

/// Counts that grow like Fibonacci's numbers give the deepest tree.
#[test]
fn the_longest_words_are_limited_and_read_back() {
    let mut counts = [0_u16; 288];
    (counts[0], counts[1]) = (1, 1);
    (2..20).for_each(|symbol| counts[symbol] = counts[symbol - 1] + counts[symbol - 2]);
    for (used, max_len, longest) in [(16, 15, 15..=15), (20, 15, 11..=15), (19, 7, 5..=7)] {
        let code = Code::<288>::for_counts(&std::array::from_fn(|at| if at < used { counts[at] } else { 0 }), max_len);
        assert!(longest.contains(code.lens.iter().max().unwrap()), "{:?}", code.lens);
        let mut table = Table::new(&LITERAL_MEANINGS);
        table.set(&code.lens).expect("a complete code");
        for symbol in 0..used {
            let bytes = bits(|out| code.push(symbol, out));
            let mut reader = BitReader::new(&bytes);
            reader.refill().unwrap();
            assert_eq!(table.decode(&mut reader).plain(), Some(symbol as u8));
        }
    }
}

#[test]
fn what_zlib_compresses_is_inflated_and_damage_passes_only_where_zlib_agrees() {
    let (rng, mut passed) = (&mut StdRng::seed_from_u64(2), 0);
    for round in 0..200 {
        let (history, piece) = history_and_piece(1 << rng.random_range(9..=15), 1500, rng);
        let (parts, payload) = (in_two(&history, rng), zlib_deflate(&piece, &history, rng));
        assert!(direct_inflate(&payload, parts).as_ref() == Some(&piece), "round {round}");
        if !piece.is_empty() {
            assert_eq!(inflate(&payload, parts, &mut vec![0; piece.len() - 1]), None, "round {round}");
        }
        for _ in 0..40 {
            let mut damaged = payload.clone();
            let reach = payload.len().min(*[3, 40, usize::MAX].choose(rng).unwrap());
            let at = rng.random_range(0..reach);
            match rng.random_range(0..8) {
                0 => damaged.truncate(at),
                1 => damaged.push(0),
                2 => damaged[at] = rng.random(),
                _ => damaged[at] ^= 1 << rng.random_range(0..8),
            }
            if let Some(inflated) = direct_inflate(&damaged, parts) {
                assert!(zlib_inflate(&damaged, &history) == Some(inflated), "round {round}: {damaged:02x?}");
                passed += 1;
            }
        }
    }
    assert!(passed > 400, "{passed}");
}

fn bits(write: impl FnOnce(&mut BitWriter<'_>)) -> Vec<u8> {
    let mut bytes = vec![0; 300];
    let mut out = BitWriter::new(&mut bytes);
    write(&mut out);
    let len = out.finish();
    bytes[..len].to_vec()
}

/// Asserts that both inflaters take the payload, or that both refuse it.
#[track_caller]
fn assert_verdict(payload: &[u8], history: &[u8], is_valid: bool) {
    let expected = zlib_inflate(payload, history);
    assert_eq!(expected.is_some(), is_valid);
    assert_eq!(direct_inflate(payload, [history, &[]]), expected);
}

#[test]
fn reserved_symbols_and_distances_before_the_history_are_refused() {
    let (literals, distances) = (Code::with_lens(FIXED_LITERAL_LENS), Code::with_lens(FIXED_DISTANCE_LENS));
    for (length, distance, is_valid) in
        [(285, 2, true), (285, 3, false), (286, 2, false), (287, 2, false), (257, 30, false), (257, 31, false)]
    {
        let payload = bits(|out| {
            out.push(FIXED_BLOCK, 3);
            literals.push(length, out);
            distances.push(distance, out);
            literals.push(END_OF_BLOCK, out);
            out.push(STORED_BLOCK, 3);
        });
        assert_verdict(&payload, b"abc", is_valid);
    }
}

#[test]
fn headers_with_too_many_symbols_or_wrong_codes_are_refused() {
    // Each code has words for its last symbol and one other.
    let cases = [(286, 30, 1, true), (287, 30, 1, false), (286, 31, 1, false), (286, 30, 2, false)];
    for (literal_symbols, distance_symbols, last_len, is_valid) in cases {
        let (mut literals, mut distances) = (vec![0; literal_symbols], vec![0; distance_symbols]);
        (literals[END_OF_BLOCK], literals[literal_symbols - 1]) = (1, last_len);
        (distances[0], distances[distance_symbols - 1]) = (1, 1);
        let payload = bits(|out| {
            out.push(DYNAMIC_BLOCK, 3);
            Header::new(&literals, &distances).write(out);
            out.push(0, 1);
            out.push(STORED_BLOCK, 3);
        });
        assert_verdict(&payload, b"", is_valid);
    }
}

#[test]
fn a_header_that_begins_by_repeating_is_refused() {
    let used = [1, REPEAT, FEW_ZEROS, MANY_ZEROS];
    let code = Code::<HEADER_SYMBOLS>::with_lens(std::array::from_fn(|symbol| 2 * u8::from(used.contains(&symbol))));
    for (first, extra_bits, is_valid) in [(FEW_ZEROS, 3, true), (REPEAT, 2, false)] {
        let payload = bits(|out| {
            // 258 literal symbols and two distance symbols, of which the last two each have words.
            [(DYNAMIC_BLOCK, 3), (1, 5), (1, 5), (15, 4)].into_iter().for_each(|(bits, len)| out.push(bits, len));
            for symbol in HEADER_ORDER {
                out.push(code.lens[symbol].into(), 3);
                out.flush();
            }
            let zeros = [(first, 0, extra_bits), (MANY_ZEROS, 127, 7), (MANY_ZEROS, 104, 7)];
            for (symbol, extra, extra_bits) in zeros.into_iter().chain([(1, 0, 0); 4]) {
                code.push(symbol, out);
                out.push(extra, extra_bits);
            }
            out.push(0, 1);
            out.push(STORED_BLOCK, 3);
        });
        assert_verdict(&payload, b"", is_valid);
    }
}

#[test]
fn a_run_of_empty_blocks_is_left_to_zlib() {
    let payload = [[0, 0, 0, 0xFF, 0xFF].repeat(100), vec![0]].concat();
    assert_eq!((direct_inflate(&payload, [&[]; 2]), zlib_inflate(&payload, &[])), (None, Some(Vec::new())));
}
