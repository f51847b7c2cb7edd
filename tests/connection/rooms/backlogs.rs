//! What waits in a backlog, and when a publisher is made to wait for it.

use halyard_ws::broadcast::{Hub, HubBuilder, Subscription};
use halyard_ws::{Bytes, Error, Prepared, Server};
#[cfg(target_os = "linux")]
use tokio::net::TcpListener;

use super::members::PATIENCE;
use crate::harness::*;

struct Member {
    ws: wire::Ws,
    peer: wire::Peer,
    subscription: Subscription,
}

fn subscriber(hub: &Hub, topic: &str) -> Member {
    let (mut ws, peer) = wire::server();
    Member { subscription: ws.subscribe(hub, topic), ws, peer }
}

fn small_hub() -> Hub {
    Hub::builder().backlog_messages(4).build().unwrap()
}

/// Fills more than half of each backlog of a [`small_hub`].
fn congest(hub: &Hub, topic: &str) {
    (0..3).for_each(|_| _ = hub.publish(topic, "burst"));
}

/// Gives this task one message, so that it may have published, and leaves the next at hand.
fn served((mut ws, peer): (wire::Ws, wire::Peer)) -> (wire::Ws, wire::Peer) {
    peer.write(peer.frame(TEXT, "next").repeat(2));
    at_once(ws.recv()).unwrap().unwrap();
    (ws, peer)
}

/// How long this task is kept from a message that has arrived.
async fn pause_of(ends: (wire::Ws, wire::Peer)) -> u128 {
    let (mut ws, _peer) = served(ends);
    timed(ws.recv()).await.1
}

#[tokio::test(start_paused = true)]
async fn a_publisher_waits_once_a_backlog_is_more_than_half_full() {
    let (by_count, by_bytes) = (Hub::builder().backlog_messages(8), Hub::builder().backlog_bytes(100));
    let cases: [(HubBuilder, &[usize], u128); 7] = [
        (by_count.clone(), &[1; 4], 0),
        (by_count.clone(), &[1; 5], PATIENCE),
        (by_count.drop_oldest(), &[1; 5], 0),
        (by_bytes.clone(), &[20, 30], 0),
        (by_bytes.clone(), &[20, 31], PATIENCE),
        (by_bytes.clone(), &[50, 50], PATIENCE),
        // The subscriber is closed, so there is nobody to wait for.
        (by_bytes, &[51, 50], 0),
    ];
    for (builder, lengths, pause) in cases {
        let hub = builder.build().unwrap();
        let _member = subscriber(&hub, "room");
        lengths.iter().for_each(|len| _ = hub.publish("room", vec![0; *len]));
        assert_eq!(pause_of(wire::server()).await, pause, "{lengths:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_that_does_not_fit_is_refused_only_by_a_congested_backlog() {
    for (waiting, len, takers) in [(50, 500, 1), (51, 49, 1), (51, 50, 0)] {
        let hub = Hub::builder().backlog_bytes(100).build().unwrap();
        let _member = subscriber(&hub, "room");
        hub.publish("room", vec![0; waiting]);
        assert_eq!(hub.publish("room", vec![0; len]), takers);
    }
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_that_only_waits_for_its_turn_has_a_longer_backlog_until_it_has_stalled() {
    let cases = [(true, false, 3499, 1), (true, false, 3500, 0), (true, true, 0, 0), (false, false, 0, 0)];
    for (has_waited, is_blocked, delay, takers) in cases {
        let hub = Hub::new();
        let mut member = subscriber(&hub, "room");
        if is_blocked {
            member.peer.block();
        }
        at_once(member.ws.feed("earlier")).unwrap();
        if has_waited {
            waits(member.ws.recv());
        }
        let message = Prepared::from("");
        (0..1024).for_each(|_| assert_eq!(hub.publish("room", message.clone()), 1));
        pass(delay).await;
        assert_eq!(hub.publish("room", message), takers, "after {delay} ms");
    }
}

#[tokio::test(start_paused = true)]
async fn the_longer_backlog_ends_at_16384_messages_or_16_mib() {
    for (len, count) in [(0, 16_384), (8 << 10, 2048)] {
        let (hub, message) = (Hub::new(), Prepared::from(vec![0; len]));
        let mut member = subscriber(&hub, "room");
        waits(member.ws.recv());
        assert_eq!((0..20_000).take_while(|_| hub.publish("room", message.clone()) == 1).count(), count);
    }
}

#[tokio::test(start_paused = true)]
async fn dropping_the_oldest_makes_just_enough_room() {
    let hub = Hub::builder().backlog_bytes(6).drop_oldest().build().unwrap();
    let mut member = subscriber(&hub, "room");
    ["a", "bb", "cc", "dd"].into_iter().for_each(|text| _ = hub.publish("room", text));
    waits(member.ws.recv());
    assert_eq!(member.peer.payloads(), [b"bb", b"cc", b"dd"]);
}

#[tokio::test(start_paused = true)]
async fn behind_a_blocked_write_broadcasts_match_the_bytes_that_the_application_queues() {
    let hub = Hub::builder().backlog_messages(20).build().unwrap();
    let mut member = subscriber(&hub, "room");
    member.peer.block();
    hub.publish("room", "the first batch");
    waits(member.ws.recv());
    at_once(member.ws.feed(vec![0; 48])).unwrap();
    for _ in 0..10 {
        hub.publish("room", "12345678");
        waits(member.ws.recv());
    }
    // What has not been queued by now is withdrawn.
    drop(member.subscription);
    member.peer.unblock();
    waits(member.ws.recv());
    // The first batch has 17 bytes, and it takes four of 10 to reach the application's 50.
    assert_eq!(member.peer.first_bytes(), [TEXT, BINARY, TEXT, TEXT, TEXT, TEXT]);
}

#[tokio::test(start_paused = true)]
async fn a_client_waits_a_quarter_of_a_second_even_with_messages_at_hand() {
    let ((mut ws, peer), hub) = (wire::client(), small_hub());
    let _member = subscriber(&hub, "room");
    peer.write(peer.frame(TEXT, "at hand").repeat(2));
    at_once(ws.recv()).unwrap().unwrap();
    congest(&hub, "room");
    assert_eq!(timed(ws.recv()).await.1, 250);
}

#[tokio::test(start_paused = true)]
async fn a_publisher_waits_for_each_topic_that_it_has_congested() {
    for catches_up in 0..2 {
        let hub = small_hub();
        let mut members = ["one", "two"].map(|topic| subscriber(&hub, topic));
        congest(&hub, "one");
        congest(&hub, "two");
        at_once(members[catches_up].ws.send("with the backlog")).unwrap();
        assert_eq!(pause_of(wire::server()).await, PATIENCE);
    }
}

#[tokio::test(start_paused = true)]
async fn every_waiting_publisher_goes_on_when_the_subscriber_catches_up() {
    let hub = Hub::builder().backlog_messages(10).build().unwrap();
    let mut member = subscriber(&hub, "room");
    congest(&hub, "room");
    let publishers = [hub.clone(), hub].map(|hub| {
        tokio::spawn(async move {
            congest(&hub, "room");
            pause_of(wire::server()).await
        })
    });
    pass(300).await;
    waits(member.ws.recv());
    for publisher in publishers {
        assert_eq!(publisher.await.unwrap(), 300);
    }
}

/// Congests a topic, lets another task publish `burst` messages to it and read after `delay`, and then reads.
async fn pause_after_another_task(burst: usize, delay: u64) -> u128 {
    let hub = Hub::builder().backlog_messages(200).build().unwrap();
    let _member = subscriber(&hub, "room");
    (0..101).for_each(|_| _ = hub.publish("room", ""));
    let other = tokio::spawn(async move {
        (0..burst).for_each(|_| _ = hub.publish("room", ""));
        pass(delay).await;
        let (mut ws, _peer) = served(wire::server());
        is_ready(ws.recv())
    });
    assert_eq!(other.await.unwrap(), burst == 0, "only a task that publishes waits");
    pause_of(wire::server()).await
}

#[tokio::test(start_paused = true)]
async fn the_signal_to_wait_belongs_to_one_task_and_lasts_a_second() {
    assert_eq!(pause_after_another_task(0, 999).await, PATIENCE - 999);
    assert_eq!(pause_after_another_task(0, 1000).await, 0);
    assert_eq!(pause_after_another_task(90, 10).await, PATIENCE - 10);
}

#[tokio::test(start_paused = true)]
async fn a_subscription_that_ends_withdraws_only_its_own_messages() {
    let hub = Hub::new();
    let (mut member, other) = (subscriber(&hub, "one"), subscriber(&hub, "one"));
    let kept = member.ws.subscribe(&hub, "two");
    ["one", "two", "one"].into_iter().for_each(|topic| _ = hub.publish(topic, topic));
    drop(member.subscription);
    waits(member.ws.recv());
    assert_eq!(member.peer.payloads(), [b"two"]);
    assert_eq!(hub.publish("one", "for the other"), 1);
    assert_eq!(format!("{hub:?}"), "Hub { topics: 2, .. }");
    drop((kept, other));
    assert_eq!(format!("{hub:?}"), "Hub { topics: 0, .. }");
}

#[tokio::test(start_paused = true)]
async fn a_blocked_connection_takes_one_batch_and_leaves_the_rest_in_its_backlog() {
    let hub = Hub::builder().backlog_messages(4).drop_oldest().build().unwrap();
    let mut member = subscriber(&hub, "room");
    let gone = member.ws.subscribe(&hub, "gone");
    hub.publish("gone", "withdrawn");
    (0..5).for_each(|number| _ = hub.publish("room", vec![number; 64 << 10]));
    drop(gone);
    member.peer.block();
    waits(member.ws.recv());
    (5..9).for_each(|number| _ = hub.publish("room", vec![number; 64 << 10]));
    member.peer.unblock();
    waits(member.ws.recv());
    assert_eq!(member.peer.payloads().iter().map(|payload| payload[0]).collect::<Vec<_>>(), [1, 2, 5, 6, 7, 8]);
    assert_eq!(member.subscription.dropped(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_backlog_has_all_its_room_again_once_it_has_been_taken() {
    for len in [10, 100_000] {
        let hub = Hub::builder().backlog_messages(3).backlog_bytes(3 * len).build().unwrap();
        let mut member = subscriber(&hub, "room");
        for _ in 0..3 {
            (0..3).for_each(|_| assert_eq!(hub.publish("room", vec![0; len]), 1));
            run_for(1, member.ws.recv()).await;
            assert_eq!(member.peer.first_bytes(), [BINARY; 3]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_backlog_of_a_connection_that_sends_no_more_is_freed() {
    let endings: [fn(wire::Ws, &Hub) -> Option<wire::Ws>; 2] = [
        |_, _| None,
        |ws, hub| {
            (0..4).for_each(|_| _ = hub.publish("room", "too much"));
            Some(ws)
        },
    ];
    for end in endings {
        let (hub, payload) = (small_hub(), Bytes::from(vec![0; 2000]));
        let Member { mut ws, peer, subscription: _subscription } = subscriber(&hub, "room");
        peer.block();
        hub.publish("room", "in this round");
        waits(ws.recv());
        hub.publish("room", payload.clone());
        assert!(!payload.is_unique());
        let _ws = end(ws, &hub);
        assert!(payload.is_unique());
        assert_eq!(hub.publish("room", "late"), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_closing_connection_takes_no_broadcasts_even_on_a_new_subscription() {
    let (hub, (mut ws, _peer)) = (Hub::new(), wire::server());
    at_once(ws.start_close(1000, "")).unwrap();
    let _subscription = ws.subscribe(&hub, "room");
    assert_eq!(hub.publish("room", "late"), 0);
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_that_takes_part_of_its_backlog_is_waited_for_afresh() {
    let (hub, message) = (Hub::builder().backlog_messages(8).build().unwrap(), Prepared::from(vec![0; 200_000]));
    let mut member = subscriber(&hub, "room");
    member.peer.block();
    (0..8).for_each(|_| _ = hub.publish("room", message.clone()));
    pass(500).await;
    waits(member.ws.recv());
    assert_eq!(pause_of(wire::server()).await, PATIENCE);
}

#[tokio::test(start_paused = true)]
async fn another_tasks_signal_does_not_end_a_receivers_pause() {
    let ((ws, peer), hub) = (wire::server(), small_hub());
    let (_members, (_sender, mut receiver)) = (["one", "two"].map(|topic| subscriber(&hub, topic)), ws.spawn());
    peer.write(peer.frame(TEXT, "next").repeat(2));
    receiver.recv().await.unwrap().unwrap();
    congest(&hub, "one");
    run_for(100, receiver.recv()).await;
    tokio::spawn(async move { congest(&hub, "two") }).await.unwrap();
    assert_eq!(timed(receiver.recv()).await.1, PATIENCE - 100);
}

#[tokio::test(start_paused = true)]
async fn a_hub_counts_its_topics_and_what_became_of_its_messages() {
    let counts = |hub: &Hub| {
        let stats = hub.stats();
        (stats.topics, stats.is_connected, [stats.congested, stats.lagged, stats.dropped])
    };
    let hub = small_hub();
    let _members = [subscriber(&hub, "room"), subscriber(&hub, "room"), subscriber(&hub, "other")];
    assert_eq!([(); 6].map(|()| hub.publish("room", "")), [2, 2, 2, 2, 0, 0]);
    assert_eq!(counts(&hub), (2, true, [2, 2, 0]));

    let hub = Hub::builder().backlog_bytes(3).drop_oldest().build().unwrap();
    let _members = [subscriber(&hub, "room"), subscriber(&hub, "room")];
    ["a", "b", "c", "d", "ef"].into_iter().for_each(|text| _ = hub.publish("room", text));
    assert_eq!(counts(&hub), (1, true, [0, 0, 6]));
}

#[tokio::test(start_paused = true)]
async fn publishing_with_a_wait_holds_back_only_behind_a_congested_backlog() {
    let hub = small_hub();
    let mut member = subscriber(&hub, "room");
    at_once(member.subscription.ready()).unwrap();
    for wait in [0, 0, 0, PATIENCE] {
        let (receipt, took) = timed(hub.publish_wait("room", "patient")).await;
        assert!(at_once(receipt.unwrap()).is_ok() && took == wait, "{took} ms");
    }
    at_once(member.ws.send("with the backlog")).unwrap();
    assert_eq!(member.peer.frames().len(), 5);
}

#[tokio::test(start_paused = true)]
async fn an_empty_broadcast_is_matched_by_its_header() {
    let hub = Hub::new();
    let mut member = subscriber(&hub, "room");
    member.peer.block();
    hub.publish("room", "");
    waits(member.ws.recv());
    (0..2).for_each(|_| at_once(member.ws.feed("")).unwrap());
    for _ in 0..3 {
        hub.publish("room", "");
        waits(member.ws.recv());
    }
    drop(member.subscription);
    member.peer.unblock();
    waits(member.ws.recv());
    assert_eq!(member.peer.frames().len(), 4);
}

#[tokio::test(start_paused = true)]
async fn a_slow_subscriber_is_closed_with_1013_and_holds_nobody_up() {
    for builder in [Hub::builder().backlog_messages(4), Hub::builder().backlog_bytes(4000)] {
        let hub = builder.build().unwrap();
        let ((mut slow, mut slow_peer), (mut quick, mut quick_peer)) =
            (pipe::server_with(Server::builder(), 10, ""), pipe::server());
        let _subscriptions = [slow.subscribe(&hub, "t"), quick.subscribe(&hub, "t")];
        let slow = tokio::spawn(slow.drain());
        tokio::spawn(quick.drain());
        for index in 0..8 {
            assert_eq!(hub.publish("t", vec![index; 1000]), if index < 5 { 2 } else { 1 });
            quick_peer.expect(BINARY, [index; 1000]).await;
        }
        slow_peer.expect(BINARY, [0; 1000]).await;
        slow_peer.expect_close(1013).await;
        assert!(matches!(slow.await.unwrap(), Err(Error::Lagged)));
    }
}

#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn a_publishers_patience_starts_again_when_a_subscribers_socket_is_sampled_as_moving() {
    for builder in [Server::builder(), Server::builder().write_timeout(None)] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let _peer = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let socket = listener.accept().await.unwrap().0;
        socket.writable().await.unwrap();
        let hub = Hub::builder().backlog_bytes(usize::MAX).backlog_messages(4).build().unwrap();
        let mut ws = adopt_server(builder, socket);
        let (_subscription, message) = (ws.subscribe(&hub, "room"), Prepared::from(vec![0; 32 << 20]));
        (0..4).for_each(|_| _ = hub.publish("room", message.clone()));
        tokio::spawn(ws.drain());
        // The first sample comes after a second.
        let pause = pause_of(wire::server()).await;
        assert!(pause >= 1000 + PATIENCE, "{pause} ms");
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_waits_for_each_topic_that_its_subscriptions_have_congested() {
    for catches_up in 0..2 {
        let (hub, (mut ws, peer)) = (small_hub(), wire::server());
        let mut members = ["one", "two"].map(|topic| subscriber(&hub, topic));
        let subscriptions = ["one", "two"].map(|topic| ws.subscribe(&hub, topic));
        for subscription in &subscriptions {
            (0..3).for_each(|_| _ = subscription.publish("burst"));
        }
        waits(members[catches_up].ws.recv());
        peer.send(TEXT, "next");
        assert_eq!(timed(ws.recv()).await.1, PATIENCE);
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_that_never_reads_remembers_a_congested_topic_once_and_only_while_it_exists() {
    let hub = Hub::builder().backlog_messages(1000).build().unwrap();
    let (mut speaker, _listener) = (subscriber(&hub, "room"), subscriber(&hub, "room"));
    let message = Prepared::from("");
    let speak = |count| (0..count).for_each(|_| _ = speaker.subscription.publish(message.clone()));
    // The listener's backlog has then grown for the last time.
    speak(600);
    assert_eq!(growth(|| speak(300)), 0);

    let hub = small_hub();
    let mut visit = |_| {
        let (_listener, subscription) = (subscriber(&hub, "brief"), speaker.ws.subscribe(&hub, "brief"));
        (0..3).for_each(|_| _ = subscription.publish("burst"));
    };
    (0..3).for_each(&mut visit);
    assert_eq!(growth(|| (0..100).for_each(visit)), 0);
}
