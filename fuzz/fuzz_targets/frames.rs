//! The codec gives the same frames however its input is cut, and encodes them back to the same bytes.
#![no_main]

use bytes::BytesMut;
use halyard_ws::Role;
use halyard_ws::frame::{Codec, Frame};
use tokio_util::codec::{Decoder, Encoder};

fn decode(role: Role, input: &[u8], piece: usize) -> (Vec<Frame>, Option<String>) {
    let (mut codec, mut buffer, mut frames) =
        (Codec::new(role).allow_reserved_bits(0b110), BytesMut::new(), Vec::new());
    for piece in input.chunks(piece) {
        buffer.extend_from_slice(piece);
        while let Some(frame) = codec.decode(&mut buffer).transpose() {
            match frame {
                Ok(frame) => frames.push(frame),
                Err(error) => return (frames, Some(error.to_string())),
            }
        }
    }
    (frames, None)
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [piece, input @ ..] = data else { return };
    for (reader, writer) in [(Role::Client, Role::Server), (Role::Server, Role::Client)] {
        let whole = decode(reader, input, usize::MAX);
        assert_eq!(whole, decode(reader, input, usize::from(*piece) + 1));
        let mut encoded = BytesMut::new();
        whole.0.iter().for_each(|frame| Codec::new(writer).encode(frame.clone(), &mut encoded).unwrap());
        assert_eq!(decode(reader, &encoded, usize::MAX), (whole.0, None));
        assert!(writer == Role::Client || input.starts_with(&encoded));
    }
});
