//! A pause goes to the connection that published, whatever else its task reads.

use std::sync::Arc;

use futures_util::FutureExt;
use halyard_ws::broadcast::Hub;
use halyard_ws::{Message, Prepared};
use tokio::task::yield_now;

use super::members::*;
use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn a_subscription_publishes_to_the_others_in_order_whoever_speaks() {
    let hub = Hub::new();
    let mut members: Vec<_> = (0..6).map(|_| wire::server()).collect();
    let mut subscriptions: Vec<_> = members.iter_mut().map(|(ws, _)| ws.subscribe(&hub, "room")).collect();
    // Runs of one speaker go to a shared log. Nobody is speaker 6, who publishes to the hub.
    let speakers = [0, 0, 0, 0, 1, 1, 1, 1, 6, 6, 6, 6, 0, 0, 0, 1, 0, 6, 2, 2, 2];
    for (number, speaker) in (0..).zip(speakers) {
        match subscriptions.get(speaker) {
            Some(subscription) => assert_eq!(subscription.publish(vec![number]), 5),
            None => assert_eq!(hub.publish("room", vec![number]), 6),
        }
    }
    for (index, (ws, peer)) in members.iter_mut().enumerate() {
        waits(ws.recv());
        let heard = (0..).zip(speakers).filter(|(_, speaker)| *speaker != index).map(|(number, _)| vec![number]);
        assert_eq!(peer.payloads(), heard.collect::<Vec<_>>());
    }
    assert_eq!([hub.subscribers("room"), hub.subscribers("other")], [6, 0]);
    subscriptions.truncate(1);
    assert_eq!((hub.subscribers("room"), subscriptions[0].publish("alone")), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn a_subscription_slows_its_own_connection_and_no_other_from_any_thread() {
    in_each(Form::ALL, async |form| {
        let hub = Hub::builder().backlog_messages(4).build().unwrap();
        let [(mut own, own_peer), (mut other, other_peer), (mut stalled, _peer)] = [(); 3].map(|()| wire::server());
        let (subscription, _stalled) = (own.subscribe(&hub, "room"), stalled.subscribe(&hub, "room"));
        let mut own = form.of(own);
        for peer in [&own_peer, &other_peer] {
            peer.write(peer.frame(TEXT, "at hand").repeat(3));
        }
        own.recv().await.unwrap().unwrap();
        other.recv().await.unwrap().unwrap();
        let runtime = tokio::runtime::Handle::current();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let _clock = runtime.enter();
                (0..3).for_each(|_| _ = subscription.publish("burst"));
            });
        });
        assert_eq!([timed(other.recv()).await.1, timed(own.recv()).await.1], [0, PATIENCE]);
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn an_idle_connection_does_not_take_the_pause_of_a_busy_one() {
    in_each([Form::Whole, Form::Halves, Form::Spawned], async |form| {
        for (way, is_written_to) in [(Way::Hub, false), (Way::Hub, true), (Way::Subscription, true)] {
            let (hub, (mut idle_peer, idle), (flooder, mut busy)) = (Hub::new(), pair(), pair());
            let member = listen(enter(&hub, way, pair()), 2500, millis(1));
            let subscription = busy.subscribe(&hub, if way == Way::Hub { "other" } else { "room" });
            let (mut idle, mut busy) = (form.of(idle), form.of(busy));
            idle_peer.send("its only message").await.unwrap();
            idle.recv().await.unwrap().unwrap();
            tokio::spawn(idle_peer.drain());
            flood(flooder, 2500, 100);
            for _ in 0..2500 {
                let message = tokio::select! {
                    biased;
                    _ = idle.recv() => panic!("it has nothing to say"),
                    message = busy.recv() => message.unwrap().unwrap(),
                };
                way.publish(&hub, &subscription, message);
                if is_written_to {
                    idle.send("").await.unwrap();
                }
            }
            assert_eq!(member.await.unwrap(), 2500);
        }
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn two_busy_connections_in_one_task_are_both_slowed() {
    let (hub, (first, mut one), (second, mut two)) = (Hub::new(), pair(), pair());
    let member = listen(enter(&hub, Way::Hub, pair()), 3000, millis(1));
    [first, second].into_iter().for_each(|flooder| flood(flooder, 3000, 100));
    for number in 0..3000 {
        tokio::select! {
            biased;
            _ = one.recv() => {}
            _ = two.recv() => {}
        }
        hub.publish("room", line(number, 100));
    }
    assert_eq!(member.await.unwrap(), 3000);
}

#[tokio::test(start_paused = true)]
async fn pauses_do_not_pile_up_on_a_read_that_is_cancelled_again_and_again() {
    for form in [Form::Whole, Form::Spawned] {
        for way in Way::BOTH {
            let hub = Hub::builder().backlog_messages(100_000).build().unwrap();
            let ((mut ws, peer), (mut slow, _slow_peer)) = (wire::server(), wire::server());
            let subscription = ws.subscribe(&hub, if way == Way::Hub { "other" } else { "room" });
            let (_slow, mut ws) = (slow.subscribe(&hub, "room"), form.of(ws));
            peer.send(TEXT, "hello");
            ws.recv().await.unwrap().unwrap();
            let (item, waker) = (Prepared::from("item"), Task::default());
            (0..50_000).for_each(|_| _ = way.publish(&hub, &subscription, item.clone()));
            for _ in 0..25_000 {
                assert_eq!(way.publish(&hub, &subscription, item.clone()), 1);
                assert!(waker.poll(ws.recv()).is_pending());
                // A write wakes the reading side.
                assert!(form == Form::Spawned || waker.run(ws.feed("")).is_ready());
            }
            peer.send(TEXT, "next");
            assert!(timed(ws.recv()).await.1 <= PATIENCE);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_waits_for_many_topics_overlap() {
    let hub = Hub::builder().backlog_messages(2).build().unwrap();
    let ((mut ws, peer), (mut stalled, _peer)) = (wire::server(), wire::server());
    let topics = (0..200).map(|topic| topic.to_string());
    let rooms: Vec<_> = topics.map(|topic| (ws.subscribe(&hub, &topic), stalled.subscribe(&hub, &topic))).collect();
    for (subscription, _) in &rooms {
        (0..2).for_each(|_| _ = subscription.publish(""));
        assert!(ws.recv().now_or_never().is_none());
        yield_now().await;
    }
    peer.send(TEXT, "next");
    assert_eq!(timed(ws.recv()).await.1, PATIENCE);
}

#[tokio::test(start_paused = true)]
async fn a_member_closes_in_good_order_after_a_burst_beside_stalled_members() {
    for way in Way::BOTH {
        for (lines, capacities) in [(600, &[1][..]), (3000, &[1, 300, 1000])] {
            let hub = Hub::new();
            let stall = |capacity: &usize| enter(&hub, way, join(tokio::io::duplex(*capacity)));
            let _stalled: Vec<_> = capacities.iter().map(stall).collect();
            let mut member = enter(&hub, way, join(tokio::io::duplex(1 << 20)));
            member.send("this fills a transport").await.unwrap();
            pass(1).await;
            for number in 0..lines {
                member.feed(line(number, 5)).await.unwrap();
            }
            let (closed, took) = timed(member.close()).await;
            assert!(closed.is_ok() && (PATIENCE - 1..=PATIENCE + 1).contains(&took), "{closed:?} after {took} ms");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_is_waited_for_while_it_takes_one_long_message_slowly() {
    let hub = Hub::builder().backlog_messages(4).build().unwrap();
    let (mut ws, peer) = wire::server();
    let _subscription = ws.subscribe(&hub, "room");
    let (peer, message) = (Arc::new(peer), Message::from(vec![0; 200_000]));
    peer.block();
    tokio::spawn(ws.drain());
    let reader = Arc::clone(&peer);
    tokio::spawn(async move {
        loop {
            pass(1000).await;
            reader.take_only(10_000);
        }
    });
    for _ in 0..8 {
        hub.publish_wait("room", message.clone()).await.unwrap();
    }
    assert_eq!(hub.stats().lagged, 0);
}

#[tokio::test(start_paused = true)]
async fn a_member_that_is_behind_is_waited_for_although_it_speaks() {
    let hub = Hub::builder().backlog_messages(8).build().unwrap();
    let (client, mut ws) = pair();
    let subscription = ws.subscribe(&hub, "room");
    tokio::spawn(ws.drain());
    let member = listen(client, 1000, millis(10));
    for number in 0..1000 {
        hub.publish_wait("room", line(number, 1000)).await.unwrap();
        subscription.publish("to the others");
        pass(1).await;
    }
    assert_eq!(member.await.unwrap(), 1000);
}
