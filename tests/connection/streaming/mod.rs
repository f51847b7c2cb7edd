//! Messages in parts.

use halyard_ws::Error;
use halyard_ws::error::Misuse;

use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn a_leaked_message_writer_fails_the_next_send_and_the_close_leaves_at_once() {
    let (mut ws, peer) = wire::server();
    let mut message = ws.stream_text();
    at_once(message.write("half")).unwrap();
    std::mem::forget(message);
    assert!(matches!(at_once(ws.feed("next")), Err(Error::Misuse(Misuse::AbandonedMessage))));
    assert_eq!(peer.first_bytes(), [TEXT ^ FIN, CLOSE]);
}

#[tokio::test(start_paused = true)]
async fn a_reader_takes_a_close_for_an_error_only_between_the_parts_of_a_message() {
    for (first, is_cut_short) in [(BINARY, false), (BINARY_START, true)] {
        let (ws, peer) = wire::server();
        let (_writer, mut reader) = ws.split();
        peer.send(first, "part");
        assert_eq!(at_once(reader.recv_chunk()).unwrap().unwrap().is_last(), !is_cut_short);
        peer.send(CLOSE, NORMAL);
        assert_eq!(timed(reader.recv_chunk()).await.0.map(|chunk| chunk.is_err()), is_cut_short.then_some(true));
    }
}

#[tokio::test(start_paused = true)]
async fn a_close_inside_a_message_is_a_clean_end_to_a_reader_of_whole_messages() {
    let (mut ws, peer) = wire::server();
    peer.write([peer.frame(BINARY_START, "part"), peer.frame(CLOSE, NORMAL)].concat());
    assert!(at_once(ws.recv()).is_none());
}
