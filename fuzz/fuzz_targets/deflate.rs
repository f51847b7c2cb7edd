//! zlib inflates whatever is sent, with no more than the agreed window.
#![no_main]

use bytes::BytesMut;
use flate2::{Decompress, FlushDecompress};
use halyard_ws::frame::Codec;
use halyard_ws::{Deflate, Role, Server};
use halyard_ws_fuzz::{Tape, extensions, run};
use tokio_util::codec::Decoder;

/// Some bytes, and how often a message repeats them.
type Part<'a> = (&'a [u8], u8);

libfuzzer_sys::fuzz_target!(|input: (u8, u8, u16, bool, Vec<Part<'_>>)| {
    let (level, bits, history, takeover, parts) = input;
    let (level, bits) = (1 + level % 2, 9 + bits % 7);
    let messages: Vec<_> = parts.iter().map(|(bytes, times)| bytes.repeat(1 + usize::from(times % 8))).collect();
    let deflate = Deflate::new().level(level).history(history.into()).min_size(0);
    let server = Server::builder().deflate(deflate).build().unwrap();
    let flag = if takeover { "" } else { "; server_no_context_takeover" };
    let headers = extensions(format!("permessage-deflate; server_max_window_bits={bits}{flag}").as_bytes()).unwrap();
    let tape = Tape::new(&[], 1);
    let written = tape.written.clone();
    let mut wire = run(async {
        let mut ws = server.adopt(tape, &headers, []).unwrap();
        for message in &messages {
            ws.send(message.clone()).await.unwrap();
        }
        BytesMut::from(&written.lock().unwrap()[..])
    });

    let mut codec = Codec::new(Role::Client).allow_reserved_bits(0b100);
    let mut zlib = Decompress::new_with_window_bits(false, bits);
    for message in messages {
        let frame = codec.decode(&mut wire).unwrap().unwrap();
        if frame.reserved_bits() == 0 {
            assert_eq!(frame.payload()[..], message);
            continue;
        }
        assert_eq!(inflate(&mut zlib, &[frame.payload(), &[0, 0, 0xFF, 0xFF][..]].concat()), message);
        if !takeover {
            zlib = Decompress::new_with_window_bits(false, bits);
        }
    }
});

/// Small steps make zlib reach into its window, and so enforce the window's size.
fn inflate(zlib: &mut Decompress, payload: &[u8]) -> Vec<u8> {
    let (before, mut step, mut out) = (zlib.total_in(), Vec::with_capacity(16), Vec::new());
    while step.len() == step.capacity() || zlib.total_in() - before < payload.len() as u64 {
        step.clear();
        zlib.decompress_vec(&payload[(zlib.total_in() - before) as usize..], &mut step, FlushDecompress::Sync).unwrap();
        out.extend(&step);
    }
    out
}
