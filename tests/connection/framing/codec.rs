//! The public codec, alone.

use bytes::BytesMut;
use futures_util::{SinkExt, StreamExt};
use halyard_ws::error::{Misuse, Violation};
use halyard_ws::frame::{Codec, Frame, OpCode};
use halyard_ws::{Error, Role};
use tokio_util::codec::{Decoder, Encoder, Framed};

use crate::harness::noise;

fn decode(mut codec: Codec, bytes: &[u8], piece: usize) -> Result<Vec<Frame>, Error> {
    let (mut buffer, mut frames) = (BytesMut::new(), Vec::new());
    for piece in bytes.chunks(piece) {
        buffer.extend_from_slice(piece);
        while let Some(frame) = codec.decode(&mut buffer)? {
            frames.push(frame);
        }
    }
    codec.decode_eof(&mut buffer).map(|_| frames)
}

fn encode(role: Role, frames: &[Frame]) -> Vec<u8> {
    let mut out = BytesMut::new();
    frames.iter().for_each(|frame| Codec::new(role).encode(frame.clone(), &mut out).unwrap());
    out.to_vec()
}

#[test]
fn the_unmasked_examples_of_rfc_6455_section_5_7() {
    let examples = [
        (b"\x81\x05Hello".to_vec(), vec![Frame::new(OpCode::Text, "Hello")]),
        (
            b"\x01\x03Hel\x80\x02lo".to_vec(),
            vec![Frame::new(OpCode::Text, "Hel").unfinished(), Frame::new(OpCode::Continuation, "lo")],
        ),
        (b"\x89\x05Hello".to_vec(), vec![Frame::new(OpCode::Ping, "Hello")]),
        ([&b"\x82\x7E\x01\x00"[..], &noise(256)].concat(), vec![Frame::new(OpCode::Binary, noise(256))]),
        ([&b"\x82\x7F\0\0\0\0\0\x01\0\0"[..], &noise(65536)].concat(), vec![Frame::new(OpCode::Binary, noise(65536))]),
    ];
    for (bytes, frames) in examples {
        assert_eq!(encode(Role::Server, &frames), bytes);
        for piece in [1, 3, usize::MAX] {
            assert_eq!(decode(Codec::new(Role::Client), &bytes, piece).unwrap(), frames);
        }
    }
}

#[test]
fn the_masked_examples_of_rfc_6455_section_5_7() {
    for (first, opcode) in [(0x81, OpCode::Text), (0x8A, OpCode::Pong)] {
        let bytes = [first, 0x85, 0x37, 0xFA, 0x21, 0x3D, 0x7F, 0x9F, 0x4D, 0x51, 0x58];
        for piece in 1..=bytes.len() {
            assert_eq!(decode(Codec::new(Role::Server), &bytes, piece).unwrap(), [Frame::new(opcode, "Hello")]);
        }
    }
}

#[test]
fn each_length_takes_its_shortest_form() {
    for (len, header) in [(0, 2), (125, 2), (126, 4), (65535, 4), (65536, 10)] {
        assert_eq!(encode(Role::Server, &[Frame::new(OpCode::Binary, noise(len))]).len(), header + len);
    }
}

#[test]
fn each_client_frame_has_a_new_key() {
    let bytes = encode(Role::Client, &vec![Frame::new(OpCode::Text, ""); 20]);
    let keys: std::collections::HashSet<_> = bytes.chunks(6).collect();
    assert!(keys.len() >= 19 && keys.iter().all(|frame| frame[1] == 0x80));
}

#[test]
fn reserved_bits_pass_only_where_allowed() {
    let frames = [Frame::new(OpCode::Text, "x").with_reserved_bits(0b101)];
    let bytes = encode(Role::Server, &frames);
    assert_eq!(bytes, b"\xD1\x01x");
    assert_eq!(decode(Codec::new(Role::Client).allow_reserved_bits(0b101), &bytes, 9).unwrap(), frames);
    let refused = decode(Codec::new(Role::Client).allow_reserved_bits(0b100), &bytes, 9);
    assert!(matches!(refused, Err(Error::Protocol(Violation::ReservedBits))));
}

#[test]
fn a_frame_over_the_limit_fails_from_its_header() {
    let codec = Codec::new(Role::Client).max_frame_size(5);
    assert_eq!(decode(codec.clone(), b"\x82\x0512345", 1).unwrap().len(), 1);
    assert!(matches!(decode(codec, b"\x82\x06", 1), Err(Error::MessageTooBig { limit: 5, .. })));
}

#[cfg(target_pointer_width = "32")]
#[test]
fn a_frame_that_no_allocation_could_hold_is_too_big_under_any_limit() {
    let codec = Codec::new(Role::Client).max_frame_size(usize::MAX);
    assert!(matches!(decode(codec, b"\x82\x7F\0\0\0\0\x80\0\0\0", 1), Err(Error::MessageTooBig { .. })));
}

#[test]
fn a_stream_that_ends_inside_a_frame_is_an_error() {
    for cut in 1..7 {
        assert!(matches!(decode(Codec::new(Role::Client), &b"\x81\x05Hello"[..cut], 9), Err(Error::ConnectionLost)));
    }
}

#[test]
fn invalid_control_frames_are_not_encoded() {
    let (mut codec, mut out) = (Codec::new(Role::Server), BytesMut::new());
    let long = codec.encode(Frame::new(OpCode::Ping, noise(126)), &mut out);
    assert!(matches!(long, Err(Error::Misuse(Misuse::ControlTooLong))));
    let cut = codec.encode(Frame::new(OpCode::Close, "").unfinished(), &mut out);
    assert!(matches!(cut, Err(Error::Misuse(Misuse::FragmentedControl))));
    assert!(out.is_empty());
}

#[tokio::test]
async fn works_with_framed() {
    let (near, far) = tokio::io::duplex(1000);
    let (mut client, mut server) =
        (Framed::new(near, Codec::new(Role::Client)), Framed::new(far, Codec::new(Role::Server)));
    let frame = Frame::new(OpCode::Binary, noise(100_003));
    let (sent, received) = tokio::join!(client.send(frame.clone()), server.next());
    sent.unwrap();
    assert_eq!(received.unwrap().unwrap(), frame);
}

#[test]
fn a_continuation_needs_a_message_to_continue() {
    let refused = decode(Codec::new(Role::Client), b"\x80\x01a", 1);
    assert!(matches!(refused, Err(Error::Protocol(Violation::UnexpectedContinuation))));
}

#[test]
fn debug_output_names_the_role() {
    assert_eq!(format!("{:?}", Codec::new(Role::Client)), "Codec { role: Client, .. }");
}
