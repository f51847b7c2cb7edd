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
