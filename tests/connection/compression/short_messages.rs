//! Short messages are compressed and inflated without zlib, and come out no longer than they have so far.

use flate2::{Compress, Compression, FlushCompress};
use halyard_ws::Deflate;

use super::{deflated, random, receiving, sending};
use crate::harness::*;

/// Numbers below a bound, which stay the same whatever the platform and the version of `rand`.
fn numbers(mut state: u32) -> impl FnMut(usize) -> usize {
    move |bound| {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (state >> 8) as usize % bound
    }
}

/// Bytes with few repeats, for which a block's own codes are only just better or worse than the fixed ones.
fn letters(len: usize, seed: u32) -> Vec<u8> {
    let (mut below, seed) = (numbers(seed), seed as usize);
    let (alphabet, spacing) = (3 + seed * 7 % 60, 1 + seed % 4);
    (0..len).map(|_| (spacing * below(alphabet)) as u8).collect()
}

/// A repeat of the longest length and more, which is found late and extended backwards.
fn repeats(len: usize, seed: u32) -> Vec<u8> {
    let mut below = numbers(0);
    (0..1000).map(|_| below(256) as u8).skip(seed as usize).take(len).collect()
}

/// Words of unequal frequency, with runs and stray bytes between them.
fn prose(len: usize, seed: u32) -> Vec<u8> {
    let words: Vec<_> = "the a of socket message frame closing handshake {\"id\": \"price\": 1024, true} \n"
        .split_inclusive(' ')
        .collect();
    let (mut below, mut text) = (numbers(seed), Vec::new());
    while text.len() < len {
        match below(200) {
            0 => text.extend(vec![b'-'; below(400)]),
            1..60 => text.push(b'0' + below(40).min(below(40)) as u8),
            _ => text.extend(words[below(words.len()).min(below(words.len()))].bytes()),
        }
    }
    text[..len].into()
}

/// Sends a message of each length, checks that it arrives, and gives the bytes that they took together.
fn bytes_on_the_wire(
    deflate: Deflate,
    text: fn(usize, u32) -> Vec<u8>,
    lengths: impl IntoIterator<Item = usize>,
) -> usize {
    let ((mut sender, output), (mut receiver, input)) = (sending(deflate.min_size(0)), receiving(usize::MAX));
    let mut total = 0;
    for (len, seed) in lengths.into_iter().zip(0..) {
        let message = text(len, seed);
        at_once(sender.send(message.clone())).unwrap();
        let frame = std::mem::take(&mut output.state().output);
        total += frame.len();
        input.write(frame);
        assert!(at_once(receiver.recv()).unwrap().unwrap().as_bytes() == message, "{len} bytes");
    }
    total
}

/// A worse choice of matches or codes still inflates, so only the size shows it. Lower these when the encoder gains.
#[tokio::test(start_paused = true)]
async fn the_compressed_size_of_a_fixed_text_does_not_change_unnoticed() {
    let sizes = [
        bytes_on_the_wire(Deflate::new(), prose, (0..260).step_by(3)),
        bytes_on_the_wire(Deflate::new().history(32 << 10), prose, [700, 2000, 4096, 1500]),
        bytes_on_the_wire(Deflate::new().level(1).send_window_bits(9), prose, [300, 1000, 2000]),
        bytes_on_the_wire(Deflate::new().no_send_context_takeover(), letters, (0..400).map(|index| 40 + index % 67)),
        bytes_on_the_wire(Deflate::new(), repeats, [900, 259, 260, 600, 261, 520]),
    ];
    assert_eq!(sizes, [4123, 2183, 1182, 26_878, 1102]);
}

#[tokio::test(start_paused = true)]
async fn short_messages_make_no_compressor_and_no_inflater() {
    // The first messages make the thread's buffers, with the fixed codes and with their own.
    let ((mut sender, output), (mut receiver, input)) = (sending(Deflate::new()), receiving(usize::MAX));
    for (index, len) in [70, 1000, 64, 100, 300, 2000, 3000].into_iter().enumerate() {
        let [allocated, _] = measure(|| {
            at_once(sender.send(prose(len, 7 + index as u32))).unwrap();
            input.write(std::mem::take(&mut output.state().output));
            at_once(receiver.recv()).unwrap().unwrap();
        });
        assert!(index < 2 || allocated < 35_000, "{allocated} bytes for {len}");
    }
    // A final block is left to zlib, and the thread has had no inflater until now.
    input.send(BINARY | COMPRESSED, [3, 0]);
    let [allocated, _] = measure(|| _ = at_once(receiver.recv()).unwrap().unwrap());
    assert!(allocated > 35_000, "{allocated} bytes");
}

#[tokio::test(start_paused = true)]
async fn a_short_frame_is_inflated_whole_whether_or_not_it_is_the_whole_message() {
    let (text, (mut ws, peer)) = (prose(500, 1), receiving(usize::MAX));
    let payload = deflated(&text);
    for cut in [0, 1, payload.len() - 1, payload.len()] {
        peer.send(BINARY ^ FIN | COMPRESSED, &payload[..cut]);
        peer.send(FIN, &payload[cut..]);
        assert_eq!(at_once(ws.recv()).unwrap().unwrap().as_bytes(), text);
    }
    // In each of these, one fragment alone would pass for a message.
    peer.send(BINARY ^ FIN | COMPRESSED, [0]);
    peer.send(FIN, b"\x01\x00\xFE\xFFa\x00");
    assert_eq!(at_once(ws.recv()).unwrap().unwrap().as_bytes(), b"a");
    peer.send(BINARY ^ FIN | COMPRESSED, b"\x00\x01\x00\xFE\xFF");
    peer.send(FIN, [0, 0]);
    assert_eq!(at_once(ws.recv()).unwrap().unwrap().as_bytes(), [0]);
}

#[tokio::test(start_paused = true)]
async fn a_short_part_that_does_not_compress_is_stored() {
    for len in [300, 4096] {
        let (mut ws, peer) = sending(Deflate::new().level(1));
        let mut message = ws.stream_binary();
        at_once(message.write(random(len))).unwrap();
        assert_eq!(peer.payloads()[0].len(), len + 10);
    }
}

/// Whether a message is taken whose payload is these bits, in the order in which they are read.
fn is_accepted(bits: &str) -> bool {
    let bits: Vec<_> = bits.bytes().filter(|bit| *bit != b' ').collect();
    let payload: Vec<u8> = bits.chunks(8).map(|byte| byte.iter().rfold(0, |sum, bit| 2 * sum + (bit - b'0'))).collect();
    let (mut ws, peer) = receiving(usize::MAX);
    peer.send(BINARY | COMPRESSED, payload);
    peer.end();
    at_once(ws.recv()).unwrap().is_ok()
}

#[tokio::test(start_paused = true)]
async fn a_reserved_symbol_does_not_end_a_block() {
    assert!(is_accepted("010 0000000 000"));
    assert!(!is_accepted("010 11000110 000"));
}

#[tokio::test(start_paused = true)]
async fn a_run_of_code_lengths_may_not_pass_the_last_symbol() {
    // Two bits each for the lengths' symbols 16, 17, 18 and 1.
    let header_code = format!("1111 010 010 010 {} 010 000", "000".repeat(14));
    // 256 zeros, four ones and three zeros, which fit 258 literal symbols and five distance symbols.
    let lengths = "11 1111111 11 1101011 00 00 00 00 10 000";
    for (distance_symbols_less_one, is_valid) in [("00100", true), ("01000", false)] {
        let bits = format!("001 10000 {distance_symbols_less_one} {header_code} {lengths} 0 000");
        assert_eq!(is_accepted(&bits), is_valid);
    }
}

#[tokio::test(start_paused = true)]
async fn a_short_payload_may_inflate_to_about_32_kib_or_more() {
    let (mut ws, peer) = receiving(usize::MAX);
    for len in [32_752, 32_753, 32_768, 32_769, 40_000] {
        peer.send(BINARY | COMPRESSED, deflated(&vec![0; len]));
        assert_eq!(at_once(ws.recv()).unwrap().unwrap().as_bytes().len(), len);
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_match_may_begin_in_the_history_and_run_on_into_the_message() {
    let (mut ws, peer) = receiving(usize::MAX);
    let mut zlib = Compress::new(Compression::best(), false);
    let second = [&b"and its sequel"[..], &[0; 20_000], b"the first messageand its sequel"].concat();
    for message in [&b"this is the first message"[..], &second] {
        let mut payload = Vec::with_capacity(1000);
        zlib.compress_vec(message, &mut payload, FlushCompress::Sync).unwrap();
        peer.send(BINARY | COMPRESSED, &payload[..payload.len() - 4]);
        assert!(at_once(ws.recv()).unwrap().unwrap().as_bytes() == message);
    }
}

#[tokio::test(start_paused = true)]
async fn a_run_that_goes_on_from_a_history_of_any_length_is_one_match() {
    let first = bytes_on_the_wire(Deflate::new(), |len, _| vec![7; len], [13]);
    assert!(bytes_on_the_wire(Deflate::new(), |len, _| vec![7; len], [13; 9]) < 9 * first);
}

#[tokio::test(start_paused = true)]
async fn the_longer_of_two_matches_is_taken_whatever_the_length_of_the_history() {
    let sizes = ["XY", "XYZW"].map(|end| {
        let (mut ws, peer) = sending(Deflate::new().min_size(0));
        at_once(ws.send(format!("abcdefghijklmnopabcd{end}"))).unwrap();
        at_once(ws.send("abcdefghijklmnop")).unwrap();
        peer.payloads()[1].len()
    });
    assert_eq!(sizes[0], sizes[1]);
}
