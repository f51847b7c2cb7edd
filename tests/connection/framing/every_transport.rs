//! Messages, fragments, control frames and each way to get them wrong.

use std::pin::pin;

use halyard_ws::error::{Misuse, Violation};
use halyard_ws::{Client, CloseCode, Error, Event, Message, Server};

use super::*;

#[tokio::test(start_paused = true)]
async fn messages_of_every_length_form_pass_both_ways_in_both_roles() {
    for (mut ws, mut peer) in [server().await, client().await] {
        for len in [0, 1, 125, 126, 1023, 1024, 65535, 65536, 65537, 300_000] {
            peer.send(BINARY, noise(len)).await;
            let received = message(&mut ws).await;
            assert_eq!(received, Message::from(noise(len)));
            ws.send(received).await.unwrap();
            peer.expect(BINARY, noise(len)).await;
        }
        ws.send("größer").await.unwrap();
        peer.expect(TEXT, "größer").await;
    }
}

#[tokio::test(start_paused = true)]
async fn fragments_are_joined_around_control_frames_with_recv_dropped_at_every_byte() {
    let (mut ws, mut peer) = server().await;
    let text = "数据".as_bytes();
    let frames =
        [(TEXT_START, &text[..1]), (PING, b"p"), (MORE, b""), (PONG, b"q"), (MORE, &text[1..4]), (LAST, &text[4..])];
    let bytes = frames.map(|(first, payload)| peer.frame(first, payload)).concat();
    for byte in bytes {
        assert!(poll_once(pin!(ws.recv())).await.is_pending());
        peer.write([byte]).await;
    }
    assert_eq!(message(&mut ws).await, "数据".into());
    peer.expect(PONG, "p").await;
}

#[tokio::test(start_paused = true)]
async fn long_text_is_unmasked_and_checked_across_reads_of_odd_sizes() {
    let ((mut ws, mut peer), text) = (server_with(Server::builder(), 50_001, "").await, "数据🙂é".repeat(60_000));
    let bytes = [peer.frame(TEXT, &text), peer.frame(TEXT, "next")].concat();
    let ((), received) = tokio::join!(peer.write(bytes), async { [message(&mut ws).await, message(&mut ws).await] });
    assert!(received == [text.as_str().into(), "next".into()]);

    let mut bytes = peer.frame(TEXT, &text);
    bytes[300_000] ^= 0x80;
    let ((), error) = tokio::join!(peer.write(&bytes[..300_010]), failure(&mut ws));
    assert!(matches!(error, Error::Protocol(Violation::InvalidUtf8)));
}

#[tokio::test(start_paused = true)]
async fn the_fragment_size_splits_outgoing_messages() {
    let sides = [
        server_with(Server::builder().fragment_size(3), ROOMY, "").await,
        client_with(Client::builder().fragment_size(3), ROOMY, "").await,
    ];
    for (mut ws, mut peer) in sides {
        for text in ["abcdefg", "abc", "abcdef"] {
            ws.send(text).await.unwrap();
        }
        let frames =
            [(TEXT_START, "abc"), (MORE, "def"), (LAST, "g"), (TEXT, "abc"), (TEXT_START, "abc"), (LAST, "def")];
        for (first, payload) in frames {
            peer.expect(first, payload).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn each_violation_is_named_and_closes_with_its_code() {
    let cases: [(&[u8], Violation, u16); 20] = [
        (b"\x81\x80\0\0\0\0", Violation::MaskedFrame, 1002),
        (b"\xC1\x00", Violation::ReservedBits, 1002),
        (b"\xA1\x00", Violation::ReservedBits, 1002),
        (b"\x99\x00", Violation::ReservedBits, 1002),
        (b"\x83\x00", Violation::ReservedOpcode(3), 1002),
        (b"\x8B\x00", Violation::ReservedOpcode(11), 1002),
        (b"\x82\x7E\x00\x7D", Violation::OverlongLength, 1002),
        (b"\x82\x7F\0\0\0\0\0\0\xFF\xFF", Violation::OverlongLength, 1002),
        (b"\x82\x7F\x80\0\0\0\0\0\0\0", Violation::LengthOverflow, 1002),
        (b"\x09\x00", Violation::FragmentedControl, 1002),
        (b"\x89\x7E", Violation::ControlTooLong, 1002),
        (b"\x80\x00", Violation::UnexpectedContinuation, 1002),
        (b"\x01\x00\x82\x00", Violation::UnfinishedMessage, 1002),
        (b"\x88\x01\x03", Violation::ShortClose, 1002),
        (b"\x88\x02\x03\xED", Violation::CloseCode(CloseCode::NO_STATUS), 1002),
        (b"\x88\x03\x03\xE8\xFF", Violation::InvalidUtf8, 1007),
        (b"\x81\x02\xC0\x80", Violation::InvalidUtf8, 1007),
        (b"\x81\x01\xE2", Violation::InvalidUtf8, 1007),
        // These two frames are far from complete.
        (b"\x81\x7Dok\xFF", Violation::InvalidUtf8, 1007),
        (b"\x01\x01\xF4\x00\x7D\x90", Violation::InvalidUtf8, 1007),
    ];
    for (bytes, violation, code) in cases {
        let (mut ws, mut peer) = client().await;
        peer.write(bytes).await;
        let error = failure(&mut ws).await;
        assert!(matches!(error, Error::Protocol(found) if found == violation), "{bytes:x?}: {error}");
        assert_eq!(error.close_code(), Some(code.into()));
        peer.expect_close(code).await;
        peer.expect_end().await;
        assert!(matches!(ws.send("late").await, Err(Error::Protocol(found)) if found == violation));
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_refuses_an_unmasked_frame() {
    let (mut ws, mut peer) = server().await;
    peer.write(b"\x81\x01a").await;
    assert!(matches!(failure(&mut ws).await, Error::Protocol(Violation::UnmaskedFrame)));
    peer.expect_close(1002).await;
}

#[tokio::test(start_paused = true)]
async fn nothing_after_a_violation_is_acted_on_and_everything_before_it_is() {
    let (ws, mut peer) = server().await;
    peer.write(
        [peer.frame(TEXT, "before"), peer.frame(0x83, ""), peer.frame(PING, ""), peer.frame(TEXT, "after")].concat(),
    )
    .await;
    assert!(echo(ws).await.is_err());
    peer.expect(TEXT, "before").await;
    peer.expect_close(1002).await;
    peer.expect_end().await;
}

#[tokio::test(start_paused = true)]
async fn the_size_limit_is_exact_and_applies_from_the_header() {
    for fragments in [&[11][..], &[6, 5], &[10, 0, 1], &[1 << 40], &[(1 << 32) + 5], &[1, u32::MAX.into()]] {
        let (mut ws, mut peer) = server_with(Server::builder().max_message_size(10), ROOMY, "").await;
        peer.send(BINARY, [0; 10]).await;
        assert_eq!(message(&mut ws).await.as_bytes().len(), 10);
        let (last, earlier) = fragments.split_last().unwrap();
        for (index, len) in earlier.iter().enumerate() {
            peer.send(if index == 0 { BINARY_START } else { MORE }, vec![0; *len as usize]).await;
        }
        peer.write(peer.header(if earlier.is_empty() { BINARY } else { LAST }, *last)).await;
        assert!(matches!(failure(&mut ws).await, Error::MessageTooBig { limit: 10, .. }));
        peer.expect_close(1009).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_that_no_allocation_could_hold_is_too_big_under_any_limit() {
    let (mut ws, mut peer) = server_with(Server::builder().max_message_size(usize::MAX), ROOMY, "").await;
    peer.send(BINARY_START, [0]).await;
    peer.write(peer.header(LAST, isize::MAX as u64)).await;
    assert!(matches!(failure(&mut ws).await, Error::MessageTooBig { .. }));
    peer.expect_close(1009).await;
}

#[tokio::test(start_paused = true)]
async fn a_streamed_frame_keeps_a_length_of_more_than_32_bits() {
    let (mut ws, mut peer) = server().await;
    peer.write([peer.header(BINARY, (1 << 32) + 5), vec![0; 9]].concat()).await;
    let chunk = ws.recv_chunk().await.unwrap().unwrap();
    assert_eq!((chunk.data().as_bytes().len(), chunk.is_last()), (9, false));
}

#[tokio::test(start_paused = true)]
async fn each_ping_is_answered_before_the_next_message_is_handed_over() {
    let (mut ws, mut peer) = server().await;
    peer.write([peer.frame(PING, "1"), peer.frame(PING, noise(125)), peer.frame(TEXT, "m")].concat()).await;
    assert_eq!(message(&mut ws).await, "m".into());
    peer.expect(PONG, "1").await;
    peer.expect(PONG, noise(125)).await;
}

#[tokio::test(start_paused = true)]
async fn events_show_control_frames_and_round_trip_times() {
    let (mut ws, mut peer) = client().await;
    for payload in ["first", "second"] {
        ws.ping(payload).await.unwrap();
        peer.expect(PING, payload).await;
        tokio::time::sleep(secs(1)).await;
    }
    assert_eq!(ws.round_trip_time(), None);
    for (payload, expected) in [("stray", None), ("first", Some(secs(2))), ("second", Some(secs(1))), ("second", None)]
    {
        peer.send(PONG, payload).await;
        let event = ws.recv_event().await.unwrap().unwrap();
        assert!(
            matches!(&event, Event::Pong { payload: seen, round_trip, .. } if seen == payload && *round_trip == expected)
        );
    }
    assert_eq!(ws.round_trip_time(), Some(secs(1)));

    peer.send(PING, "hi").await;
    assert_eq!(ws.recv_event().await.unwrap().unwrap(), Event::Ping("hi".into()));
    peer.expect(PONG, "hi").await;
    ws.pong("beat").await.unwrap();
    peer.expect(PONG, "beat").await;
    assert!(matches!(ws.ping(noise(126)).await, Err(Error::Misuse(Misuse::ControlTooLong))));
    peer.expect_nothing().await;
}
