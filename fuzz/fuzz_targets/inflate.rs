//! Inflating agrees with one plain zlib inflater, whether a message arrives whole or in steps.
#![no_main]

use bytes::BytesMut;
use flate2::{Decompress, FlushDecompress, Status};
use halyard_ws::frame::{Codec, Frame, OpCode};
use halyard_ws::{Client, Deflate, Role};
use halyard_ws_fuzz::{LIMIT, Tape, echo, extensions, run};
use tokio_util::codec::Encoder;

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<&[u8]>)| {
    let (piece, payloads) = input;
    let mut wire = BytesMut::new();
    for payload in &payloads {
        let frame = Frame::new(OpCode::Binary, payload.to_vec()).with_reserved_bits(0b100);
        Codec::new(Role::Server).encode(frame, &mut wire).unwrap();
    }
    let client = Client::builder().no_proxy().deflate(Deflate::new()).max_message_size(LIMIT).build().unwrap();
    let headers = extensions(b"permessage-deflate").unwrap();
    let receive = |piece| run(async { echo(client.adopt(Tape::new(&wire, piece), &headers, []).unwrap()).await.0 });
    // A short message that arrives whole is inflated directly. One that arrives byte by byte goes through zlib.
    let messages = receive(usize::MAX);
    assert_eq!(messages, receive(1));
    assert_eq!(messages, receive(piece.into()));

    let mut plain = Decompress::new(false);
    for (payload, message) in payloads.iter().zip(messages).filter(|(payload, _)| !payload.is_empty()) {
        let mut expected = Vec::with_capacity(LIMIT + 1);
        let status =
            plain.decompress_vec(&[payload, &[0, 0, 0xFF, 0xFF][..]].concat(), &mut expected, FlushDecompress::Sync);
        if status.unwrap() == Status::StreamEnd {
            // A plain inflater cannot go on after BFINAL.
            return assert!(message.as_bytes().starts_with(&expected));
        }
        assert_eq!(message.as_bytes(), expected);
    }
});
