//! Frames on the wire.

mod codec;
mod fast_paths;
#[cfg(feature = "hixie")]
mod hixie;

use halyard_ws::error::Misuse;
use halyard_ws::{Client, Error, Server};

use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn a_whole_message_inside_another_is_a_violation() {
    let (mut ws, peer) = wire::server();
    peer.send(TEXT ^ FIN, "outer");
    waits(ws.recv());
    peer.send(TEXT, "inner");
    peer.end();
    assert!(matches!(at_once(ws.recv()), Some(Err(Error::Protocol(_)))));
}

#[tokio::test(start_paused = true)]
async fn a_message_of_two_whole_fragments_has_no_third() {
    for (mut ws, peer) in
        [wire::client_with(Client::builder().fragment_size(4)), wire::server_with(Server::builder().fragment_size(4))]
    {
        at_once(ws.send("12345678")).unwrap();
        at_once(ws.send_prepared(&"12345678".into())).unwrap();
        assert_eq!(peer.first_bytes(), [TEXT ^ FIN, FIN].repeat(2));
    }
}

#[tokio::test(start_paused = true)]
async fn a_ping_carries_up_to_125_bytes() {
    let (mut ws, peer) = wire::server();
    at_once(ws.ping(vec![0; 125])).unwrap();
    assert!(matches!(at_once(ws.ping(vec![0; 126])), Err(Error::Misuse(Misuse::ControlTooLong))));
    assert_eq!(peer.first_bytes(), [PING]);
}
