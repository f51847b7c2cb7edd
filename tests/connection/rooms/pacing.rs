//! One member's burst slows that member down, and costs nobody their connection.

use std::time::Duration;

use futures_util::StreamExt;
use halyard_ws::broadcast::Hub;
use tokio::time::{Instant, sleep};

use super::members::*;
use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn a_burst_through_a_receiver_does_not_empty_the_room() {
    let (hub, (mut member, mut theirs), (mut flooder, ours)) = (Hub::new(), pair(), pair());
    let _subscription = theirs.subscribe(&hub, "t");
    tokio::spawn(theirs.drain());
    tokio::spawn(ours.spawn().1.map(move |message| hub.publish("t", message.unwrap())).count());
    tokio::spawn(async move { while flooder.feed(vec![0; 100]).await.is_ok() {} });
    for _ in 0..4000 {
        message(&mut member).await;
        sleep(millis(1)).await;
    }
}

async fn a_burst_on_tcp_reaches_everyone() {
    for count in [1100, 10_000] {
        let (hub, mut members) = (Hub::new(), Vec::new());
        for _ in 0..5 {
            members.push(listen(enter(&hub, Way::Hub, join(sockets().await)), count, secs(0)));
        }
        flood(enter(&hub, Way::Hub, join(sockets().await)), count, 5);
        for member in members {
            assert_eq!(member.await.unwrap(), count);
        }
    }
}

#[tokio::test]
async fn a_burst_reaches_everyone_on_one_thread() {
    a_burst_on_tcp_reaches_everyone().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_burst_reaches_everyone_on_several_threads() {
    a_burst_on_tcp_reaches_everyone().await;
}

/// How many of `count` lines each member gets, if they take these pauses, and how long the first of them needs.
async fn room(hub: Hub, pauses: &[u64], count: usize, len: usize) -> (Vec<usize>, Duration) {
    let members: Vec<_> =
        pauses.iter().map(|pause| listen(enter(&hub, Way::Hub, pair()), count, millis(*pause))).collect();
    flood(enter(&hub, Way::Hub, pair()), count, len);
    let (start, mut received, mut first) = (Instant::now(), Vec::new(), None);
    for member in members {
        received.push(member.await.unwrap());
        first.get_or_insert(start.elapsed());
    }
    (received, first.unwrap())
}

#[tokio::test(start_paused = true)]
async fn a_burst_goes_at_the_pace_of_the_slowest_member() {
    assert_eq!(room(Hub::new(), &[0, 2, 3, 8], 5000, 100).await.0, [5000; 4]);
    assert_eq!(room(Hub::new(), &[5], 4000, 100).await.0, [4000]);
    let few_bytes = Hub::builder().backlog_bytes(200_000).build().unwrap();
    assert_eq!(room(few_bytes, &[100, 100], 100, 20_000).await.0, [100; 2]);
}

#[tokio::test(start_paused = true)]
async fn members_who_hardly_read_hold_a_burst_once_and_are_closed() {
    let (received, took) = room(Hub::new(), &[0, 1000, 1000], 5000, 100).await;
    assert!(received[0] == 5000 && received[1] < 5000 && received[2] < 5000, "{received:?}");
    assert_eq!(took.as_millis(), PATIENCE);
}

#[tokio::test(start_paused = true)]
async fn a_member_who_has_stopped_reading_never_holds_ordinary_talk() {
    let hub = Hub::new();
    let (mut talker, mut stalled) = (enter(&hub, Way::Hub, pair()), enter(&hub, Way::Hub, pair()));
    for number in 0..1200 {
        let start = Instant::now();
        talker.send(line(number, 100)).await.unwrap();
        message(&mut talker).await;
        assert_eq!(start.elapsed(), secs(0));
        sleep(millis(10)).await;
    }
    while let Some(Ok(_)) = stalled.recv().await {}
    assert_eq!(stalled.close_frame().unwrap().code(), halyard_ws::CloseCode::TRY_AGAIN_LATER);
}

#[tokio::test(start_paused = true)]
async fn a_feed_that_a_client_reads_is_not_slowed_down_to_a_subscribers_pace() {
    let (hub, (mut feed, upstream)) = (Hub::new(), pair());
    let [quick, slow] = [0, 2].map(|pause| listen(enter(&hub, Way::Hub, pair()), 5000, millis(pause)));
    flood(upstream, 5000, 100);
    let start = Instant::now();
    for _ in 0..5000 {
        hub.publish("room", message(&mut feed).await);
    }
    assert!((millis(250)..millis(500)).contains(&start.elapsed()), "{:?}", start.elapsed());
    assert!(quick.await.unwrap() == 5000 && slow.await.unwrap() < 5000);
}

#[tokio::test(start_paused = true)]
async fn a_hub_that_drops_the_oldest_holds_nobody() {
    let hub = Hub::builder().drop_oldest().build().unwrap();
    let (quick, _stalled) = (listen(enter(&hub, Way::Hub, pair()), 1000, secs(0)), enter(&hub, Way::Hub, pair()));
    let (start, mut publisher) = (Instant::now(), enter(&hub, Way::Hub, pair()));
    for number in 0..1000 {
        publisher.send(line(number, 200)).await.unwrap();
    }
    assert_eq!((quick.await.unwrap(), start.elapsed()), (1000, secs(0)));
}

#[tokio::test(start_paused = true)]
async fn a_large_message_fits_a_backlog_that_nobody_could_have_waited_for() {
    let hub = Hub::builder().backlog_bytes(100_000).build().unwrap();
    let (mut member, (mut sender, own)) = (enter(&hub, Way::Hub, pair()), enter(&hub, Way::Hub, pair()).split());
    tokio::spawn(own.drain());
    let lens = [400_000, 5, 170_000, 5, 99_999];
    tokio::spawn(async move {
        for len in lens {
            sender.send(vec![0; len]).await.unwrap();
        }
    });
    for len in lens {
        sleep(secs(1)).await;
        assert_eq!(message(&mut member).await.as_bytes().len(), len);
    }
}

#[tokio::test(start_paused = true)]
async fn a_burst_from_a_task_that_never_yields_spares_those_who_only_await_their_turn() {
    let chosen = Hub::builder().backlog_messages(1024).build().unwrap();
    for (hub, count, expected) in [(Hub::new(), 16_384, 16_384), (Hub::new(), 16_385, 0), (chosen, 1025, 0)] {
        let member = listen(enter(&hub, Way::Hub, pair()), count, secs(0));
        sleep(secs(5)).await;
        (0..count).for_each(|number| _ = hub.publish("room", line(number, 5)));
        assert_eq!(member.await.unwrap(), expected);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn a_slow_member_on_tcp_gets_a_whole_flood() {
    let (hub, ends) = (Hub::new(), join(sockets().await));
    clock::pace_quickly();
    let member = listen(enter(&hub, Way::Hub, ends), 3000, millis(10));
    flood(enter(&hub, Way::Hub, pair()), 10_000, 2000);
    assert_eq!(member.await.unwrap(), 3000);
}
