//! Limits on what is read, and how it is read.

use std::io::ErrorKind;

use halyard_ws::{Error, Server};

use crate::task::*;
use crate::wire::*;

#[tokio::test(start_paused = true)]
async fn an_interrupted_read_is_tried_again_and_any_other_error_ends_the_connection() {
    let (mut ws, peer) = server();
    peer.state().read_error = Some(ErrorKind::Interrupted);
    waits(ws.recv());
    peer.send(TEXT, "still here");
    assert_eq!(at_once(ws.recv()).unwrap().unwrap(), "still here".into());
    peer.state().read_error = Some(ErrorKind::ConnectionReset);
    assert!(matches!(at_once(ws.recv()), Some(Err(Error::Io(error))) if error.kind() == ErrorKind::ConnectionReset));
    assert!(at_once(ws.recv()).is_none());
}

#[tokio::test(start_paused = true)]
async fn the_size_limit_is_exact_for_a_message_in_fragments() {
    let (mut ws, peer) = server_with(Server::builder().max_message_size(4));
    for rest in ["cd", "cde"] {
        peer.send(TEXT ^ FIN, "ab");
        peer.send(FIN, rest);
    }
    peer.end();
    assert_eq!(at_once(ws.recv()).unwrap().unwrap(), "abcd".into());
    assert!(matches!(at_once(ws.recv()), Some(Err(Error::MessageTooBig { limit: 4, .. }))));
}

#[tokio::test(start_paused = true)]
async fn a_whole_message_inside_another_is_a_violation() {
    let (mut ws, peer) = server();
    peer.send(TEXT ^ FIN, "outer");
    waits(ws.recv());
    peer.send(TEXT, "inner");
    peer.end();
    assert!(matches!(at_once(ws.recv()), Some(Err(Error::Protocol(_)))));
}

#[tokio::test(start_paused = true)]
async fn the_middle_of_a_long_frame_is_read_straight_into_its_message() {
    let (mut ws, peer) = client();
    peer.send(BINARY, vec![7; (640 << 10) + 1000]);
    let message = at_once(ws.recv()).unwrap().unwrap();
    let (memory, reads) = (addresses(message.as_bytes()), peer.state().reads.clone());
    let reads: Vec<_> = reads.iter().map(|read| (memory.contains(&read.start), read.len() >> 10)).collect();
    assert_eq!(reads, [(false, 128), (true, 256), (true, 256), (false, 128)]);
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_control_frames_pauses_reading_for_a_millisecond_each_within_bounds() {
    for (pings, pause) in [(23, 0), (24, 100), (300, 300), (1100, 1000)] {
        let (mut ws, peer) = client();
        peer.write(peer.frame(PING, "").repeat(pings));
        waits(ws.recv());
        assert_eq!(peer.first_bytes(), vec![PONG; pings]);
        peer.send(TEXT, "after");
        assert_eq!(timed(ws.recv()).await.1, pause);
        peer.send(TEXT, "calm");
        at_once(ws.recv()).unwrap().unwrap();
        let sizes: Vec<_> = peer.state().reads.iter().map(|read| read.len() >> 10).collect();
        assert_eq!(sizes, [128, if pause == 0 { 128 } else { 4 }, 128]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_flood_also_slows_a_drain_but_not_a_closing_handshake() {
    let (mut ws, peer) = server();
    peer.write(peer.frame(PONG, "").repeat(50));
    waits(ws.recv());
    peer.send(CLOSE, NORMAL);
    at_once(ws.close()).unwrap();

    for is_closing in [false, true] {
        let (mut ws, peer) = server();
        peer.write(peer.frame(PONG, "").repeat(50));
        waits(ws.recv());
        peer.send(CLOSE, NORMAL);
        if is_closing {
            at_once(ws.start_close(1000, "")).unwrap();
            assert!(matches!(timed(ws.recv()).await, (None, 100)));
        } else {
            assert!(matches!(timed(ws.drain()).await, (Ok(()), 100)));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn every_one_of_a_run_of_long_pings_is_answered_if_the_peer_reads() {
    let (mut ws, peer) = client();
    peer.write(peer.frame(PING, [0; 125]).repeat(200));
    waits(ws.recv());
    assert_eq!(peer.first_bytes(), [PONG; 200]);
    assert_eq!(peer.state().writes.len(), 4);
}

#[cfg(feature = "hixie")]
pub async fn hixie() -> (Ws, Peer) {
    let (wire, peer) = Wire::to(halyard_ws::Role::Client);
    peer.write("GET / HTTP/1.1\r\nUpgrade: WebSocket\r\nConnection: Upgrade\r\nHost: a\r\nOrigin: http://a\r\n\r\n");
    let server = Server::builder().hixie().max_message_size(4).build().unwrap();
    (server.accept(wire).await.unwrap(), peer)
}

#[cfg(feature = "hixie")]
#[tokio::test(start_paused = true)]
async fn the_size_limit_is_exact_over_hixie() {
    let (mut ws, peer) = hixie().await;
    peer.write(&b"\x80\x04skip\x00text\xFF\x00texts\xFF"[..]);
    peer.end();
    assert_eq!(at_once(ws.recv()).unwrap().unwrap(), "text".into());
    assert!(matches!(at_once(ws.recv()), Some(Err(Error::MessageTooBig { .. }))));
}

#[tokio::test(start_paused = true)]
async fn each_control_frame_of_a_read_is_an_event() {
    let (mut ws, peer) = server();
    peer.write([peer.frame(PING, "one"), peer.frame(PING, "two")].concat());
    for payload in ["one", "two"] {
        assert_eq!(at_once(ws.recv_event()).unwrap().unwrap(), halyard_ws::Event::Ping(payload.into()));
    }
}
