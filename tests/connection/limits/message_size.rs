//! The limit on the size of a message.

use halyard_ws::{Error, Server};

use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn the_size_limit_is_exact_for_a_message_in_fragments() {
    let (mut ws, peer) = wire::server_with(Server::builder().max_message_size(4));
    for rest in ["cd", "cde"] {
        peer.send(TEXT ^ FIN, "ab");
        peer.send(FIN, rest);
    }
    peer.end();
    assert_eq!(at_once(ws.recv()).unwrap().unwrap(), "abcd".into());
    assert!(matches!(at_once(ws.recv()), Some(Err(Error::MessageTooBig { limit: 4, .. }))));
}

#[cfg(feature = "hixie")]
#[tokio::test(start_paused = true)]
async fn the_size_limit_is_exact_over_hixie() {
    let (mut ws, peer) = wire::hixie().await;
    peer.write(&b"\x80\x04skip\x00text\xFF\x00texts\xFF"[..]);
    peer.end();
    assert_eq!(at_once(ws.recv()).unwrap().unwrap(), "text".into());
    assert!(matches!(at_once(ws.recv()), Some(Err(Error::MessageTooBig { .. }))));
}
