//! More messages than the queues hold.

use futures_util::FutureExt;
use halyard_ws::broadcast::{Hub, HubEvent};
use halyard_ws::error::RedisErrorKind;
use halyard_ws::{Error, WebSocket};

use crate::nodes::*;
use crate::servers::Server;

const BURST: usize = 5000;

#[tokio::test]
async fn a_burst_from_redis_closes_only_the_subscriber_that_has_stalled() {
    let Some(server) = Server::start(&[]).await else { return };
    let listener = Hub::builder().backlog_messages(16).redis(patient(server.url())).build().unwrap();
    let (_client, mut stalled) = WebSocket::pair();
    let _subscription = stalled.subscribe(&listener, "even");
    let (ws, publisher) = (subscriber(&listener, &["even", "odd"]).await, hub(patient(server.url())));
    for number in 0..BURST {
        publisher.publish(["even", "odd"][number % 2], numbered(number, 100));
    }
    expect_numbers(ws, BURST, 100).await;
    assert_eq!((listener.stats().lagged, listener.stats().interruptions), (1, 0));
    assert!(matches!(stalled.recv().await, Some(Err(Error::Lagged))));
}

#[tokio::test]
async fn a_member_who_outruns_redis_is_slowed_down() {
    let Some(server) = Server::start(&[]).await else { return };
    let ws = subscriber(&hub(patient(server.url())), &["room"]).await;
    let (node, (mut member, mut served)) =
        (connected(patient(server.url()).queue_messages(16)).await, WebSocket::pair());
    for number in 0..BURST {
        member.feed(numbered(number, 10)).await.unwrap();
    }
    member.flush().await.unwrap();
    let receiving = tokio::spawn(expect_numbers(ws, BURST, 10));
    for _ in 0..BURST {
        node.publish("room", next(&mut served).await);
    }
    assert_eq!(node.stats().unpublished, 0);
    receiving.await.unwrap();
}

#[tokio::test]
async fn a_full_queue_is_reported_by_publish_and_waited_for_by_publish_wait() {
    let Some(server) = Server::start(&[]).await else { return };
    let listener = hub(patient(server.url()));
    for bounded in [patient(server.url()).queue_messages(10), patient(server.url()).queue_bytes(1000)] {
        let (ws, node) = (subscriber(&listener, &["room"]).await, connected(bounded).await);
        let mut events = node.events();
        (0..11).for_each(|number| _ = node.publish("room", numbered(number, 100)));
        assert_eq!((node.stats().queued, node.stats().unpublished), (10, 1));
        assert!(matches!(event(&mut events).await, Some(HubEvent::Connected)));
        let Some(HubEvent::Unpublished { message, error, .. }) = event(&mut events).await else { panic!() };
        assert_eq!((message, error.kind()), (numbered(10, 100), RedisErrorKind::QueueFull));

        assert!(node.publish_wait("room", "cancelled").now_or_never().is_none());
        for number in 10..500 {
            node.publish_wait("room", numbered(number, 100)).await.unwrap();
        }
        expect_numbers(ws, 500, 100).await;
        assert_eq!(node.stats().unpublished, 1);
    }
}
