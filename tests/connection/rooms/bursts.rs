//! Bursts from many tasks at once arrive whole and in order, and leave nothing behind.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use futures_util::FutureExt;
use halyard_ws::broadcast::Hub;
use rand::prelude::*;
use tokio::task::yield_now;

use crate::harness::*;

const MEMBERS: usize = 5;

const PUBLISHERS: usize = 3;

const MESSAGES: usize = 1500;

const TOPICS: [&str; 2] = ["a", "b"];

/// A message's topic, its publisher, and how many that publisher sent before it.
type Stamp = [usize; 3];

fn stamped([topic, publisher, number]: Stamp) -> String {
    format!("{topic} {publisher} {number}")
}

/// The messages up to the peer's Close.
async fn stamps(mut ws: Ws) -> Vec<Stamp> {
    let mut stamps = Vec::new();
    while let Some(message) = ws.recv().await {
        let fields: Vec<_> = message.unwrap().as_text().unwrap().split(' ').map(|it| it.parse().unwrap()).collect();
        stamps.push(fields.try_into().unwrap());
    }
    stamps
}

fn on_topic(stamps: &[Stamp], topic: usize) -> Vec<Stamp> {
    stamps.iter().copied().filter(|stamp| stamp[0] == topic).collect()
}

async fn publish_bursts(hub: Hub, publisher: usize, mut rng: StdRng) {
    let mut topic = 0;
    for number in 0..MESSAGES {
        let taken = hub.publish(TOPICS[topic], stamped([topic, publisher, number]));
        assert!((MEMBERS..=MEMBERS + 1).contains(&taken), "{taken} took a message");
        match rng.random_range(0..40) {
            0 => topic = 1 - topic,
            1 | 2 => yield_now().await,
            _ => {}
        }
    }
}

/// Joins the first topic, speaks and closes, again and again. Gives what each visit received.
async fn visit(hub: Hub, is_over: Arc<AtomicBool>) -> Vec<Vec<Stamp>> {
    let mut visits = Vec::new();
    while !is_over.load(Ordering::Relaxed) {
        let ((peer, mut ws), own) = (pair(), [0, PUBLISHERS, visits.len()]);
        let _subscription = ws.subscribe(&hub, TOPICS[0]);
        assert_eq!(hub.publish(TOPICS[0], stamped(own)), MEMBERS + 1);
        let (closed, received) = tokio::join!(ws.close(), stamps(peer));
        closed.unwrap();
        assert!(received.contains(&own));
        visits.push(received);
        yield_now().await;
    }
    visits
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn concurrent_publishers_reach_every_subscriber_in_one_order() {
    for seed in 0..4 {
        let (hub, is_over) = (Hub::builder().backlog_messages(1 << 20).build().unwrap(), Arc::default());
        let member = |_| {
            let (peer, ws) = pair();
            let (sender, _) = ws.spawn();
            (TOPICS.map(|topic| sender.subscribe(&hub, topic)), sender, tokio::spawn(stamps(peer)))
        };
        let members: Vec<_> = (0..MEMBERS).map(member).collect();
        let visitor = tokio::spawn(visit(hub.clone(), Arc::clone(&is_over)));
        let rng = &mut StdRng::seed_from_u64(seed);
        let publisher = |index| tokio::spawn(publish_bursts(hub.clone(), index, StdRng::from_rng(rng)));
        for publisher in (0..PUBLISHERS).map(publisher).collect::<Vec<_>>() {
            publisher.await.unwrap();
        }
        is_over.store(true, Ordering::Relaxed);
        let visits = visitor.await.unwrap();

        let mut orders = Vec::new();
        for (_subscriptions, sender, peer) in members {
            sender.close().await.unwrap();
            let received = peer.await.unwrap();
            for publisher in 0..=PUBLISHERS {
                let numbers = received.iter().filter(|stamp| stamp[1] == publisher).map(|stamp| stamp[2]);
                let sent = if publisher == PUBLISHERS { visits.len() } else { MESSAGES };
                assert!(numbers.eq(0..sent), "seed {seed}, publisher {publisher}");
            }
            orders.push([on_topic(&received, 0), on_topic(&received, 1)]);
        }
        assert!(orders.iter().all(|order| *order == orders[0]), "seed {seed}");
        for visit in visits {
            assert!(orders[0][0].windows(visit.len()).any(|run| run == visit), "seed {seed}: a visit has a gap");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_burst_is_freed_when_its_subscribers_have_left_or_ended() {
    let (hub, payload) = (Hub::new(), Bytes::from(vec![0; 10]));
    let mut pairs: Vec<_> = (0..MEMBERS).map(|_| pair()).collect();
    let mut subscriptions: Vec<_> = pairs.iter_mut().map(|(_, ws)| ws.subscribe(&hub, TOPICS[0])).collect();
    (0..8).for_each(|_| assert_eq!(hub.publish(TOPICS[0], payload.clone()), MEMBERS));
    subscriptions.truncate(2);
    pairs.drain(..2);
    assert!(payload.is_unique());
    assert_eq!(hub.publish(TOPICS[0], payload.clone()), 0);
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_that_ends_in_a_burst_is_no_longer_counted() {
    let hub = Hub::new();
    let mut pairs: Vec<_> = (0..MEMBERS).map(|_| pair()).collect();
    let _subscriptions: Vec<_> = pairs.iter_mut().map(|(_, ws)| ws.subscribe(&hub, TOPICS[0])).collect();
    // A connection that is blocked on a broadcast ends without taking more of its backlog.
    let (_peer, mut blocked) = pairs.remove(0);
    hub.publish(TOPICS[0], vec![0; 10_000]);
    assert!(blocked.recv().now_or_never().is_none());
    (0..4).for_each(|_| assert_eq!(hub.publish(TOPICS[0], "before"), MEMBERS));
    drop(blocked);
    assert_eq!(hub.publish(TOPICS[0], "after"), MEMBERS - 1);
}

#[tokio::test(start_paused = true)]
async fn what_a_task_publishes_from_a_burst_shares_one_write_for_up_to_10_ms() {
    for (pause, is_another_publishing, has_left) in [(9, false, false), (10, false, true), (0, true, true)] {
        // Only a spawned task can be told from another.
        let task = tokio::spawn(async move {
            let (hub, (mut ws, peer)) = (Hub::new(), wire::server());
            let _subscription = ws.subscribe(&hub, "room");
            peer.write(peer.frame(TEXT, "at hand").repeat(3));
            at_once(ws.recv()).unwrap().unwrap();
            (0..2).for_each(|_| _ = hub.publish("room", "own"));
            if is_another_publishing {
                tokio::spawn(async move { hub.publish("room", "other") }).await.unwrap();
            }
            tokio::time::advance(millis(pause)).await;
            at_once(ws.recv()).unwrap().unwrap();
            !peer.frames().is_empty()
        });
        assert_eq!(task.await.unwrap(), has_left, "after {pause} ms");
    }
}
