//! permessage-deflate on the wire, checked with an inflater that lives as long as the connection.

use std::future::poll_fn;
use std::pin::pin;

use flate2::{Compress, Compression, Decompress, FlushCompress, FlushDecompress};
use halyard_ws::error::Violation;
use halyard_ws::server::ServerBuilder;
use halyard_ws::{Client, Deflate, Error, Message, Prepared, Server};

use super::*;

const PLAIN: &str = "permessage-deflate";
const HELLO: &[u8] = b"\xF2\x48\xCD\xC9\xC9\x07\x00";

async fn deflating_client() -> (Ws, Peer) {
    client_with(Client::builder().deflate(Deflate::new().min_size(0)), ROOMY, PLAIN).await
}

async fn deflating(builder: ServerBuilder, extensions: &str) -> (Ws, Peer) {
    server_with(builder.deflate(Deflate::new().min_size(0)), ROOMY, extensions).await
}

fn compress(state: &mut Compress, bytes: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(bytes.len() + bytes.len() / 4 + 100);
    state.compress_vec(bytes, &mut out, FlushCompress::Sync).unwrap();
    out.truncate(out.len().saturating_sub(4));
    out
}

fn compressor() -> Compress {
    Compress::new(Compression::new(6), false)
}

/// Reads one message. Returns it inflated, and its size on the wire if it was compressed.
async fn read(peer: &mut Peer, inflater: &mut Decompress) -> (Vec<u8>, Option<usize>) {
    let (first, mut payload) = peer.next().await;
    let mut latest = first;
    while latest & LAST == 0 {
        let (next, more) = peer.next().await;
        assert_eq!(next & !LAST, MORE, "only the first frame has COMPRESSED");
        (latest, _) = (next, payload.extend(more));
    }
    if first & COMPRESSED == 0 {
        return (payload, None);
    }
    let (wire, mut out) = (payload.len(), Vec::new());
    payload.extend([0, 0, 0xFF, 0xFF]);
    // Small steps make zlib reach into its window, and so enforce the window's size.
    let (before, mut step) = (inflater.total_in(), Vec::with_capacity(64));
    while step.len() == 64 || inflater.total_in() - before < payload.len() as u64 {
        step.clear();
        let rest = &payload[(inflater.total_in() - before) as usize..];
        inflater.decompress_vec(rest, &mut step, FlushDecompress::Sync).unwrap();
        out.extend(&step);
    }
    (out, Some(wire))
}

fn json(records: usize) -> String {
    (0..records).map(|index| format!(r#"{{"id":{},"side":"buy"}},"#, index * 7919 % 10007)).collect()
}

#[tokio::test(start_paused = true)]
async fn the_examples_of_rfc_7692_section_7_2_3_at_every_cut() {
    let examples: [(&[u8], &[&str]); 8] = [
        (b"\xC1\x07\xF2\x48\xCD\xC9\xC9\x07\x00", &["Hello"]),
        (b"\x41\x03\xF2\x48\xCD\x80\x04\xC9\xC9\x07\x00", &["Hello"]),
        // A shared window.
        (b"\xC1\x07\xF2\x48\xCD\xC9\xC9\x07\x00\xC1\x05\xF2\x00\x11\x00\x00", &["Hello", "Hello"]),
        // No compression.
        (b"\xC1\x0B\x00\x05\x00\xFA\xFF\x48\x65\x6C\x6C\x6F\x00", &["Hello"]),
        // BFINAL twice, then a reference back past it.
        (
            b"\xC1\x08\xF3\x48\xCD\xC9\xC9\x07\x00\x00\xC1\x08\xF3\x48\xCD\xC9\xC9\x07\x00\x00\xC1\x05\xF2\x00\x11\x00\x00",
            &["Hello", "Hello", "Hello"],
        ),
        // Two blocks.
        (b"\xC1\x0D\xF2\x48\x05\x00\x00\x00\xFF\xFF\xCA\xC9\xC9\x07\x00", &["Hello"]),
        // An empty last fragment.
        (b"\x41\x0B\xF2\x48\xCD\xC9\xC9\x07\x00\x00\x00\xFF\xFF\x80\x01\x00", &["Hello"]),
        // Not from the RFC, but sent by real peers: BFINAL with no padding, and no payload at all.
        (b"\xC1\x07\xF3\x48\xCD\xC9\xC9\x07\x00\xC1\x00", &["Hello", ""]),
    ];
    for (bytes, texts) in examples {
        for capacity in [1, 2, 3, ROOMY] {
            let (mut ws, mut peer) = client_with(Client::builder().deflate(Deflate::new()), capacity, PLAIN).await;
            tokio::join!(peer.write(bytes), async {
                for text in texts {
                    assert_eq!(message(&mut ws).await, (*text).into());
                }
            });
        }
    }
}

#[tokio::test(start_paused = true)]
async fn text_an_empty_message_and_text_pass_in_both_directions() {
    let ((mut ws, mut peer), mut inflater) = (deflating_client().await, Decompress::new(false));
    for (payload, text) in [(HELLO, "Hello"), (b"\x00", ""), (b"\xF2\x00\x11\x00\x00", "Hello")] {
        peer.send(TEXT | COMPRESSED, payload).await;
        assert_eq!(message(&mut ws).await, text.into());
        ws.send(text).await.unwrap();
        let (received, wire) = read(&mut peer, &mut inflater).await;
        assert_eq!((&received[..], wire.is_some()), (text.as_bytes(), true));
    }
}

#[tokio::test(start_paused = true)]
async fn an_uncompressed_message_leaves_both_windows_untouched() {
    let ((mut ws, mut peer), mut inflater) = (deflating_client().await, Decompress::new(false));
    peer.write(
        [
            peer.frame(TEXT | COMPRESSED, HELLO),
            peer.frame(TEXT, "plain"),
            peer.frame(TEXT | COMPRESSED, b"\xF2\x00\x11\x00\x00"),
        ]
        .concat(),
    )
    .await;
    for text in ["Hello", "plain", "Hello"] {
        assert_eq!(message(&mut ws).await, text.into());
    }
    ws.send(json(40)).await.unwrap();
    ws.send_uncompressed("secret ".repeat(50)).await.unwrap();
    ws.send(json(40)).await.unwrap();
    let (_, first) = read(&mut peer, &mut inflater).await;
    peer.expect(TEXT, "secret ".repeat(50)).await;
    let (again, second) = read(&mut peer, &mut inflater).await;
    assert_eq!(again, json(40).as_bytes());
    assert!(second.unwrap() < first.unwrap() / 4, "the history was used");
}

#[tokio::test(start_paused = true)]
async fn short_and_incompressible_messages_go_uncompressed() {
    let (mut ws, mut peer) = server_with(Server::builder().deflate(Deflate::new().min_size(100)), ROOMY, PLAIN).await;
    for (payload, first) in [(vec![0; 99], BINARY), (vec![0; 100], BINARY | COMPRESSED), (noise(5000), BINARY)] {
        ws.send_prepared(&payload.clone().into()).await.unwrap();
        ws.send(payload).await.unwrap();
        assert_eq!([peer.next().await.0, peer.next().await.0], [first; 2]);
    }
}

#[tokio::test(start_paused = true)]
async fn the_agreed_window_and_takeover_bind_every_way_of_sending() {
    let text = json(30) + &json(9000);
    let prepared = Prepared::from(&text);
    for (bits, takeover) in (8..=15).flat_map(|bits| [(bits, true), (bits, false)]) {
        let flag = if takeover { "" } else { "; server_no_context_takeover" };
        let builder = Server::builder().fragment_size(if bits % 2 == 0 { 1000 } else { usize::MAX });
        let (mut ws, mut peer) = deflating(builder, &format!("{PLAIN}; server_max_window_bits={bits}{flag}")).await;
        ws.send(json(30)).await.unwrap();
        ws.feed(&text).await.unwrap();
        ws.feed(json(30)).await.unwrap();
        ws.feed_prepared(&prepared).await.unwrap();
        ws.feed(json(30)).await.unwrap();
        ws.feed_prepared(&json(31).into()).await.unwrap();
        let mut streamed = ws.stream_text();
        streamed.write(json(30)).await.unwrap();
        streamed.write(json(9000)).await.unwrap();
        streamed.finish().await.unwrap();
        ws.send(json(30)).await.unwrap();

        let new_inflater = || Decompress::new_with_window_bits(false, bits.max(9));
        let mut inflater = new_inflater();
        for expected in [&json(30), &text, &json(30), &text, &json(30), &json(31), &text, &json(30)] {
            let (received, wire) = read(&mut peer, &mut inflater).await;
            assert!(received == expected.as_bytes(), "{bits} bits{flag}");
            assert_eq!(wire.is_some(), bits > 8, "a window of 8 bits is honoured by not compressing");
            if !takeover {
                inflater = new_inflater();
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_whole_window_is_kept_while_connections_take_turns() {
    let mut sides = Vec::new();
    for _ in 0..8 {
        sides.push((deflating(Server::builder(), PLAIN).await, compressor()));
    }
    for round in 0..4 {
        for (index, ((ws, peer), state)) in sides.iter_mut().enumerate() {
            let (bytes, packed) = (noise(30_000 + index), compress(state, &noise(30_000 + index)));
            assert!(round == 0 || packed.len() < 3000, "it refers back 30,000 bytes");
            peer.send(BINARY | COMPRESSED, packed).await;
            assert!(message(ws).await.as_bytes() == bytes);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_passes_between_connections_through_the_pool() {
    let secret = json(40);
    let mut state = compressor();
    let (packed, reference) = (compress(&mut state, secret.as_bytes()), compress(&mut state, secret.as_bytes()));
    for ending in ["whole", "error", "dropped"] {
        let (mut victim, mut peer) = deflating_client().await;
        victim.send(&secret).await.unwrap();
        let (_, fresh_size) = read(&mut peer, &mut Decompress::new(false)).await;
        peer.send(if ending == "whole" { TEXT } else { TEXT_START } | COMPRESSED, &packed).await;
        if ending == "error" {
            peer.send(LAST, [0xFF; 9]).await;
        }
        let outcome = tokio::time::timeout(secs(2), victim.recv()).await.map(|next| next.unwrap().is_ok());
        assert_eq!(
            outcome.ok(),
            [("whole", true), ("error", false)].into_iter().find(|case| case.0 == ending).map(|case| case.1)
        );
        drop(victim);

        let (mut other, mut spy) = deflating_client().await;
        other.send(&secret).await.unwrap();
        assert_eq!(read(&mut spy, &mut Decompress::new(false)).await, (secret.clone().into(), fresh_size));
        spy.send(TEXT | COMPRESSED, &reference).await;
        assert!(matches!(failure(&mut other).await, Error::Protocol(Violation::InvalidCompression)), "{ending}");
    }
}

#[tokio::test(start_paused = true)]
async fn each_compression_fault_is_named() {
    let bad_text = compress(&mut compressor(), b"ok\xFF");
    type Frames<'a> = &'a [(u8, &'a [u8])];
    let cases: [(Frames, Violation, u16); 7] = [
        (&[(PING | COMPRESSED, b"")], Violation::MisplacedCompression, 1002),
        (&[(TEXT_START | COMPRESSED, HELLO), (LAST | COMPRESSED, b"")], Violation::MisplacedCompression, 1002),
        (&[(TEXT | 0x20, b"")], Violation::ReservedBits, 1002),
        (&[(TEXT | COMPRESSED, b"\xFF\xFF")], Violation::InvalidCompression, 1007),
        (&[(BINARY | COMPRESSED, &HELLO[..4])], Violation::InvalidCompression, 1007),
        (&[(BINARY | COMPRESSED, b"\x00\x09\x00\xF6\xFFshort")], Violation::InvalidCompression, 1007),
        (&[(TEXT_START | COMPRESSED, &bad_text)], Violation::InvalidUtf8, 1007),
    ];
    for (frames, violation, code) in cases {
        let (mut ws, mut peer) = deflating(Server::builder(), PLAIN).await;
        for (first, payload) in frames {
            peer.send(*first, payload).await;
        }
        assert!(matches!(failure(&mut ws).await, Error::Protocol(found) if found == violation), "{frames:x?}");
        peer.expect_close(code).await;
    }
}

/// A message of this many MiB of zeros.
fn zeros(mebibytes: usize) -> Vec<u8> {
    let one = [compress(&mut compressor(), &vec![0; 1 << 20]), vec![0, 0, 0xFF, 0xFF]].concat();
    [one.repeat(mebibytes), vec![0]].concat()
}

#[tokio::test(start_paused = true)]
async fn the_limit_applies_while_inflating() {
    let (mut ws, mut peer) = deflating(Server::builder(), PLAIN).await;
    peer.send(BINARY | COMPRESSED, zeros(400)).await;
    assert!(matches!(failure(&mut ws).await, Error::MessageTooBig { .. }));
    peer.expect_close(1009).await;

    for make in [noise, |len| vec![0; len]] {
        let (mut ws, mut peer) = deflating(Server::builder().max_message_size(1 << 17), PLAIN).await;
        peer.send(BINARY | COMPRESSED, compress(&mut compressor(), &make(1 << 17))).await;
        assert_eq!(message(&mut ws).await.as_bytes().len(), 1 << 17);
        peer.send(BINARY | COMPRESSED, compress(&mut compressor(), &make((1 << 17) + 1))).await;
        assert!(matches!(failure(&mut ws).await, Error::MessageTooBig { .. }));
    }

    let (mut ws, mut peer) = deflating(Server::builder(), PLAIN).await;
    peer.write(peer.header(BINARY | COMPRESSED, 1 << 40)).await;
    assert!(matches!(failure(&mut ws).await, Error::MessageTooBig { .. }));
}

async fn counting_polls<T>(future: impl Future<Output = T>) -> (T, usize) {
    let (mut future, mut polls) = (pin!(future), 0);
    let output = poll_fn(|cx| {
        polls += 1;
        future.as_mut().poll(cx)
    });
    (output.await, polls)
}

#[tokio::test(start_paused = true)]
async fn a_64_mib_message_yields_the_thread_all_along() {
    let (mut ws, mut peer) = deflating(Server::builder(), PLAIN).await;
    peer.send(BINARY | COMPRESSED, zeros(64)).await;
    let (huge, polls): (Message, _) = counting_polls(message(&mut ws)).await;
    assert_eq!(huge.as_bytes().len(), 64 << 20);
    assert!(polls >= 64, "inflated in {polls} polls");
    let (sent, polls) = counting_polls(ws.send(huge.clone())).await;
    assert!(sent.is_ok() && polls >= 64, "compressed in {polls} polls");
    let (sent, polls) = counting_polls(ws.send_prepared(&huge.into())).await;
    assert!(sent.is_ok() && polls >= 64, "prepared in {polls} polls");
}

#[tokio::test(start_paused = true)]
async fn a_compressed_message_arrives_in_bounded_chunks_through_a_reader() {
    let (ws, mut peer) = deflating(Server::builder().max_message_size(100), PLAIN).await;
    peer.send(BINARY | COMPRESSED, zeros(3)).await;
    let (_writer, mut reader) = ws.split();
    let mut sizes = Vec::new();
    while let Some(chunk) = reader.recv_chunk().await.transpose().unwrap() {
        sizes.push(chunk.data().as_bytes().len());
        if chunk.is_last() {
            break;
        }
    }
    assert_eq!((sizes.iter().sum::<usize>(), sizes.iter().max()), (3 << 20, Some(&(128 << 10))));
    assert!(reader.is_compressed());
}

#[tokio::test(start_paused = true)]
async fn a_message_that_does_not_compress_arrives_unchanged_in_fragments() {
    for (fragment_size, len) in [(125, 64_000), (16, 50_000), (512, 65_536), (1, 30_000), (125, 65_537), (70, 140_000)]
    {
        let sides = [
            deflating(Server::builder().fragment_size(fragment_size), PLAIN).await,
            client_with(Client::builder().deflate(Deflate::new()).fragment_size(fragment_size), ROOMY, PLAIN).await,
        ];
        for (mut ws, mut peer) in sides {
            ws.send(noise(len)).await.unwrap();
            let (received, _) = read(&mut peer, &mut Decompress::new(false)).await;
            assert!(received == noise(len), "{} bytes for {len} in fragments of {fragment_size}", received.len());
        }
    }
}
