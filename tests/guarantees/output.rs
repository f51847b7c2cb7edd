//! How much is queued, in which order it leaves, and in which writes.

use std::io::ErrorKind;

use futures_util::SinkExt;
use halyard_ws::broadcast::Hub;
use halyard_ws::error::Misuse;
use halyard_ws::{Bytes, Client, Error, Event, Message, Prepared, Server};

use crate::task::*;
use crate::wire::*;

/// With its header, this takes 10 bytes.
const SHORT: &str = "12345678";

fn blocked_with_a_queue_of_100() -> (Ws, Peer) {
    let (ws, peer) = server_with(Server::builder().write_queue_size(100));
    peer.block();
    (ws, peer)
}

/// How many more of `message` are taken before feeding waits.
fn room_for(ws: &mut Ws, message: &'static str) -> usize {
    (0..2000).take_while(|_| is_ready(ws.feed(message))).count()
}

#[tokio::test(start_paused = true)]
async fn the_queue_takes_its_size_and_then_as_much_as_the_transport_has_taken() {
    let (mut ws, peer) = blocked_with_a_queue_of_100();
    assert_eq!(room_for(&mut ws, SHORT), 10);
    peer.take_only(20);
    assert_eq!(room_for(&mut ws, SHORT), 2);
    assert_eq!(room_for(&mut blocked_with_a_queue_of_100().0, ""), 50);
}

#[tokio::test(start_paused = true)]
async fn every_way_to_feed_has_the_same_bound() {
    let (mut ws, _peer) = blocked_with_a_queue_of_100();
    let prepared = Prepared::from(SHORT);
    assert_eq!((0..20).take_while(|_| is_ready(ws.feed_prepared(&prepared))).count(), 10);
    let (mut ws, _peer) = blocked_with_a_queue_of_100();
    assert_eq!((0..20).take_while(|_| is_ready(SinkExt::feed(&mut ws, SHORT.into()))).count(), 10);
    let (mut writer, _reader) = blocked_with_a_queue_of_100().0.split();
    assert_eq!((0..20).take_while(|_| is_ready(SinkExt::feed(&mut writer, SHORT.into()))).count(), 10);
    waits(SinkExt::flush(&mut writer));
    let mut events = blocked_with_a_queue_of_100().0.into_events();
    assert_eq!((0..20).take_while(|_| is_ready(events.feed(Event::Message(SHORT.into())))).count(), 10);
}

#[tokio::test(start_paused = true)]
async fn empty_messages_behind_a_large_one_count_for_the_memory_that_they_take() {
    let (mut ws, peer) = client_with(Client::builder().write_queue_size(71_000));
    peer.block();
    at_once(ws.feed(vec![0; 70_000])).unwrap();
    assert!((10..50).contains(&room_for(&mut ws, "")));
}

#[tokio::test(start_paused = true)]
async fn the_application_has_its_share_and_no_more_while_broadcasts_wait() {
    let ((mut ws, peer), hub) = (blocked_with_a_queue_of_100(), Hub::new());
    let _subscription = ws.subscribe(&hub, "news");
    hub.publish("news", "in this round");
    waits(ws.recv());
    (0..100).for_each(|_| _ = hub.publish("news", SHORT));
    let prepared = Prepared::from(SHORT);
    assert_eq!((0..20).take_while(|_| is_ready(ws.feed_prepared(&prepared))).count(), 10);
    // Broadcasts have matched those bytes. What this leaves of both is less than the queue's size.
    assert_eq!(room_for(&mut ws, SHORT), 0);
    peer.take_only(200);
    assert_eq!(room_for(&mut ws, SHORT), 0);
}

/// Has `ws` take 200 numbered pings, whose pongs are 64 bytes each.
fn take_many_pings(ws: &mut Ws, peer: &Peer) {
    for number in 0..200 {
        peer.send(PING, [number; 62]);
        at_once(ws.recv_event()).unwrap().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_does_not_read_gets_8_kib_of_pongs_and_the_latest() {
    for closes in [false, true] {
        let (mut ws, peer) = blocked_with_a_queue_of_100();
        take_many_pings(&mut ws, &peer);
        let mut expected: Vec<_> = (0..128).chain([199]).map(|number| (PONG, vec![number; 62])).collect();
        if closes {
            waits(ws.close());
            expected.push((CLOSE, NORMAL.into()));
        }
        peer.unblock();
        waits(ws.recv());
        assert_eq!(peer.frames(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn the_application_has_its_share_and_no_more_while_a_pong_waits() {
    let (mut ws, peer) = blocked_with_a_queue_of_100();
    take_many_pings(&mut ws, &peer);
    assert_eq!(room_for(&mut ws, SHORT), 10);
    peer.take_only((8 << 10) + 90);
    assert_eq!(room_for(&mut ws, SHORT), 0);
}

#[tokio::test(start_paused = true)]
async fn a_flush_waits_for_the_applications_messages_and_not_for_pongs() {
    let (mut ws, peer) = server();
    peer.state().holds_flushes = true;
    peer.send(PING, "");
    waits(ws.recv());
    at_once(ws.flush()).unwrap();
    waits(ws.send("mine"));
    peer.unblock();
    at_once(ws.flush()).unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_pong_waits_behind_little_of_a_fragmented_message() {
    let (mut ws, peer) = server_with(Server::builder().fragment_size(10_000));
    peer.block();
    at_once(ws.feed("first")).unwrap();
    at_once(ws.feed(vec![0; 300_000])).unwrap();
    peer.send(PING, "");
    waits(ws.recv());
    peer.unblock();
    at_once(ws.flush()).unwrap();
    assert_eq!(peer.first_bytes().iter().position(|first| *first == PONG), Some(8));
}

#[tokio::test(start_paused = true)]
async fn a_pong_follows_the_frame_that_a_client_is_still_masking() {
    let (mut ws, peer) = client_with(Client::builder().fragment_size(66_000));
    peer.block();
    at_once(ws.feed(vec![1; 66_001])).unwrap();
    peer.send(PING, "");
    waits(ws.recv());
    peer.unblock();
    at_once(ws.flush()).unwrap();
    assert!(peer.frames() == [(BINARY ^ FIN, vec![1; 66_000]), (PONG, vec![]), (FIN, vec![1])]);
}

#[tokio::test(start_paused = true)]
async fn a_message_of_two_whole_fragments_has_no_third() {
    for (mut ws, peer) in
        [client_with(Client::builder().fragment_size(4)), server_with(Server::builder().fragment_size(4))]
    {
        at_once(ws.send(SHORT)).unwrap();
        at_once(ws.send_prepared(&SHORT.into())).unwrap();
        assert_eq!(peer.first_bytes(), [TEXT ^ FIN, FIN].repeat(2));
    }
}

#[tokio::test(start_paused = true)]
async fn a_ping_carries_up_to_125_bytes() {
    let (mut ws, peer) = server();
    at_once(ws.ping(vec![0; 125])).unwrap();
    assert!(matches!(at_once(ws.ping(vec![0; 126])), Err(Error::Misuse(Misuse::ControlTooLong))));
    assert_eq!(peer.first_bytes(), [PING]);
}

#[tokio::test(start_paused = true)]
async fn a_server_copies_less_than_a_kibibyte_and_refers_to_more() {
    for (len, slices) in [(1023, 1), (1024, 4)] {
        let (mut ws, peer) = server();
        at_once(ws.feed(vec![0; len])).unwrap();
        at_once(ws.send_uncompressed(vec![0; len])).unwrap();
        // A prepared message is shared together with its header.
        let prepared = Prepared::from(vec![0; len - 4]);
        at_once(ws.feed_prepared(&prepared)).unwrap();
        at_once(ws.send_prepared(&prepared)).unwrap();
        assert_eq!(peer.state().writes.iter().map(Vec::len).collect::<Vec<_>>(), [slices, slices.min(2)]);
    }
}

#[tokio::test(start_paused = true)]
async fn large_payloads_that_are_fed_together_leave_in_one_write() {
    let large = Message::Binary(Bytes::from(vec![0; 2000]));
    for count in 1..8 {
        let (mut ws, peer) = server();
        (0..count).for_each(|_| at_once(ws.feed(large.clone())).unwrap());
        at_once(ws.send("last")).unwrap();
        assert_eq!(peer.state().writes.len(), 1, "{count} payloads");
    }
}

#[tokio::test(start_paused = true)]
async fn an_interrupted_write_is_tried_again() {
    let (mut ws, peer) = server();
    peer.state().write_error = Some(ErrorKind::Interrupted);
    at_once(ws.send("again")).unwrap();
    assert_eq!(peer.payloads(), [b"again"]);
}

#[tokio::test(start_paused = true)]
async fn a_write_that_was_blocked_goes_on_while_messages_are_still_at_hand() {
    let (mut ws, peer) = server();
    peer.write(peer.frame(TEXT, "backlog").repeat(3));
    at_once(ws.recv_event()).unwrap().unwrap();
    peer.block();
    waits(ws.send("reply"));
    peer.unblock();
    at_once(ws.recv_event()).unwrap().unwrap();
    assert_eq!(peer.payloads(), [b"reply"]);
}

#[tokio::test(start_paused = true)]
async fn what_is_fed_stays_queued_while_messages_are_at_hand() {
    let (mut ws, peer) = server();
    at_once(ws.feed("reply")).unwrap();
    peer.send(TEXT, "at hand");
    at_once(ws.recv()).unwrap().unwrap();
    assert_eq!(peer.first_bytes(), []);
}
