//! How much is queued, and when it leaves.

use std::pin::pin;

use futures_util::SinkExt;
use halyard_ws::broadcast::Hub;
use halyard_ws::{Client, Event, Message, Prepared, Server};

use crate::harness::*;

/// With its header, this takes 10 bytes.
const SHORT: &str = "12345678";

fn blocked_with_a_queue_of_100() -> (wire::Ws, wire::Peer) {
    let (ws, peer) = wire::server_with(Server::builder().write_queue_size(100));
    peer.block();
    (ws, peer)
}

/// How many more of `message` are taken before feeding waits.
fn room_for(ws: &mut wire::Ws, message: &'static str) -> usize {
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
    let (mut ws, peer) = wire::client_with(Client::builder().write_queue_size(71_000));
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
    (0..4).for_each(|_| _ = hub.publish("news", SHORT));
    // What was published before a message goes first, and takes up its share.
    let prepared = Prepared::from(SHORT);
    assert_eq!((0..20).take_while(|_| is_ready(ws.feed_prepared(&prepared))).count(), 6);
    assert_eq!(room_for(&mut ws, SHORT), 0);
    peer.take_only(100);
    assert_eq!(room_for(&mut ws, SHORT), 0);
}

/// Has `ws` take 200 numbered pings, whose pongs are 64 bytes each.
fn take_many_pings(ws: &mut wire::Ws, peer: &wire::Peer) {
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
    let (mut ws, peer) = wire::server();
    peer.state().holds_flushes = true;
    peer.send(PING, "");
    waits(ws.recv());
    at_once(ws.flush()).unwrap();
    waits(ws.send("mine"));
    peer.unblock();
    at_once(ws.flush()).unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_write_that_was_blocked_goes_on_while_messages_are_still_at_hand() {
    let (mut ws, peer) = wire::server();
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
    let (mut ws, peer) = wire::server();
    at_once(ws.feed("reply")).unwrap();
    peer.send(TEXT, "at hand");
    at_once(ws.recv()).unwrap().unwrap();
    assert_eq!(peer.first_bytes(), b"");
}

#[tokio::test(start_paused = true)]
async fn feeding_waits_once_the_queue_is_full() {
    let (mut ws, mut peer) = pipe::server_with(Server::builder().write_queue_size(1000), 100, "");
    let mut taken = 0;
    while poll_once(pin!(SinkExt::feed(&mut ws, Message::from(vec![taken; 98])))).await.is_ready() {
        taken += 1;
    }
    assert_eq!(taken, 11, "ten in the queue and one in the transport");
    let (flushed, ()) = tokio::join!(ws.flush(), async {
        for index in 0..taken {
            peer.expect(BINARY, [index; 98]).await;
        }
    });
    flushed.unwrap();
}

/// Publishes to `ws` when it has already found room for a message, so that the broadcast has to precede that.
fn feed_behind_a_broadcast(ws: &mut wire::Ws, hub: &Hub) {
    at_once(std::future::poll_fn(|cx| ws.poll_ready_unpin(cx))).unwrap();
    hub.publish("news", SHORT);
    ws.start_send_unpin(SHORT.into()).unwrap();
}

#[tokio::test(start_paused = true)]
async fn one_broadcast_in_the_round_holds_the_application_to_its_share() {
    for (precedes_a_message, room) in [(false, 10), (true, 8)] {
        let ((mut ws, peer), hub) = (blocked_with_a_queue_of_100(), Hub::new());
        let _subscription = ws.subscribe(&hub, "news");
        if precedes_a_message {
            feed_behind_a_broadcast(&mut ws, &hub);
        } else {
            hub.publish("news", SHORT);
            waits(ws.recv());
        }
        assert_eq!(room_for(&mut ws, SHORT), room);
        peer.take_only(50);
        assert_eq!(room_for(&mut ws, SHORT), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_broadcast_that_precedes_a_fed_message_leaves_before_the_next_message_at_hand() {
    let ((mut ws, peer), hub) = (wire::server(), Hub::new());
    let _subscription = ws.subscribe(&hub, "news");
    peer.write(peer.frame(TEXT, "at hand").repeat(2));
    at_once(ws.recv()).unwrap().unwrap();
    feed_behind_a_broadcast(&mut ws, &hub);
    at_once(ws.recv()).unwrap().unwrap();
    assert_eq!(peer.first_bytes(), [TEXT, TEXT]);
}
