//! Messages in parts.

use halyard_ws::error::{Misuse, Violation};
use halyard_ws::{Error, Message, Server};

use super::*;

async fn chunk(ws: &mut Ws) -> (Message, bool) {
    let chunk = ws.recv_chunk().await.unwrap().unwrap();
    (chunk.data().clone(), chunk.is_last())
}

#[tokio::test(start_paused = true)]
async fn one_frame_arrives_in_chunks_cut_between_characters() {
    let (mut ws, mut peer) = server().await;
    let frame = peer.frame(TEXT, "a数b🙂");
    peer.write(&frame[..6 + 2]).await;
    assert_eq!(chunk(&mut ws).await, ("a".into(), false));
    peer.write(&frame[6 + 2..6 + 3]).await;
    stays_pending(ws.recv_chunk()).await;
    peer.write(&frame[6 + 3..6 + 7]).await;
    assert_eq!(chunk(&mut ws).await, ("数b".into(), false));
    peer.write(&frame[6 + 7..]).await;
    assert_eq!(chunk(&mut ws).await, ("🙂".into(), true));
}

#[tokio::test(start_paused = true)]
async fn text_is_checked_across_chunks() {
    for ending in [&b"x"[..], b""] {
        let (mut ws, mut peer) = server().await;
        peer.send(TEXT_START, b"ok\xE6").await;
        assert_eq!(chunk(&mut ws).await, ("ok".into(), false));
        peer.send(LAST, ending).await;
        assert!(matches!(ws.recv_chunk().await, Some(Err(Error::Protocol(Violation::InvalidUtf8)))));
        peer.expect_close(1007).await;
    }
}

#[tokio::test(start_paused = true)]
async fn chunks_are_not_bound_by_the_size_limit_and_let_pings_pass() {
    let (mut ws, mut peer) = server_with(Server::builder().max_message_size(10), ROOMY, "").await;
    peer.write([peer.frame(BINARY_START, noise(400_000)), peer.frame(PING, "p"), peer.frame(LAST, "")].concat()).await;
    let mut received = Vec::<u8>::new();
    loop {
        let (data, last) = chunk(&mut ws).await;
        assert!(data.as_bytes().len() <= 128 << 10);
        received.extend(data.as_bytes());
        if last {
            break;
        }
    }
    assert_eq!(received, noise(400_000));
    peer.expect(PONG, "p").await;
}

#[tokio::test(start_paused = true)]
async fn whole_and_chunked_reading_can_alternate_without_losing_a_byte() {
    let (mut ws, mut peer) = server().await;
    peer.send(TEXT_START, "one ").await;
    stays_pending(ws.recv()).await;
    assert_eq!(chunk(&mut ws).await, ("one ".into(), false));
    peer.send(MORE, "two ").await;
    peer.send(LAST, "three").await;
    assert_eq!(message(&mut ws).await, "two three".into());
}

#[tokio::test(start_paused = true)]
async fn a_message_of_unknown_length_leaves_in_fragments_with_pongs_between() {
    let (ws, mut peer) = client().await;
    let (mut writer, reader) = ws.split();
    tokio::spawn(reader.drain());
    let mut message = writer.stream_text();
    message.write(&b"a\xE6"[..]).await.unwrap();
    peer.expect(TEXT_START, b"a\xE6").await;
    peer.send(PING, "p").await;
    peer.expect(PONG, "p").await;
    assert!(matches!(message.write("x").await, Err(Error::Misuse(Misuse::InvalidUtf8))));
    message.write(&b"\x95\xB0"[..]).await.unwrap();
    message.finish().await.unwrap();
    writer.stream_binary().finish().await.unwrap();
    peer.expect(MORE, b"\x95\xB0").await;
    peer.expect(LAST, "").await;
    peer.expect(BINARY, "").await;
}

#[tokio::test(start_paused = true)]
async fn an_abandoned_message_is_never_finished() {
    for how in ["dropped", "leaked", "cut inside a character"] {
        let (mut ws, mut peer) = server().await;
        let mut message = ws.stream_text();
        message.write(&b"half\xE6"[..]).await.unwrap();
        peer.expect(TEXT_START, b"half\xE6").await;
        match how {
            "dropped" => drop(message),
            "leaked" => std::mem::forget(message),
            _ => assert!(matches!(message.finish().await, Err(Error::Misuse(Misuse::InvalidUtf8)))),
        }
        assert!(matches!(ws.send("next").await, Err(Error::Misuse(Misuse::AbandonedMessage))), "{how}");
        peer.expect_close(1011).await;
        peer.expect_end().await;
        assert!(matches!(failure(&mut ws).await, Error::Misuse(Misuse::AbandonedMessage)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_wrote_nothing_can_be_dropped() {
    let (mut ws, mut peer) = server().await;
    ws.stream_binary().write("").await.unwrap();
    ws.send("fine").await.unwrap();
    peer.expect(TEXT, "fine").await;
}

#[tokio::test(start_paused = true)]
async fn a_close_in_the_middle_of_a_message_that_was_partly_handed_over_is_an_error() {
    for first in [BINARY_START, TEXT_START] {
        for goes_on_in_chunks in [true, false] {
            for (mut ws, mut peer) in [server().await, client().await] {
                peer.send(first, "half").await;
                assert!(!chunk(&mut ws).await.1);
                peer.send_close(1000, "").await;
                let is_error = if goes_on_in_chunks {
                    matches!(ws.recv_chunk().await, Some(Err(_)))
                } else {
                    matches!(ws.recv().await, Some(Err(_)))
                };
                assert!(is_error, "half a message passed for a clean end");
                assert!(ws.recv_chunk().await.is_none());
            }
        }
    }
}
