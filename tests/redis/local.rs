//! What came with Redis, on a hub without it.

use std::time::Duration;

use halyard_ws::WebSocket;
use halyard_ws::broadcast::Hub;
use tokio::time::Instant;

use crate::nodes::*;

#[tokio::test(start_paused = true)]
async fn many_publishers_that_wait_close_only_the_subscriber_that_has_stalled() {
    let (hub, (_client, mut stalled)) = (Hub::builder().backlog_messages(4).build().unwrap(), WebSocket::pair());
    let _subscription = stalled.subscribe(&hub, "room");
    let (mut ws, started) = (subscriber(&hub, &["room"]).await, Instant::now());
    for number in 0..1000 {
        let hub = hub.clone();
        tokio::spawn(async move { confirm(&hub, "room", numbered(number, 1)).await });
    }
    for _ in 0..1000 {
        next(&mut ws).await;
    }
    assert_eq!(started.elapsed(), Duration::from_millis(3500));
    let stats = hub.stats();
    assert!((stats.topics, stats.lagged, stats.is_connected) == (1, 1, true) && stats.congested > 0, "{stats:?}");
    assert!(hub.events().recv().await.is_none());
}

#[tokio::test]
async fn dropped_messages_are_counted() {
    let hub = Hub::builder().backlog_bytes(4).drop_oldest().build().unwrap();
    let (_client, mut ws) = WebSocket::pair();
    let subscription = ws.subscribe(&hub, "room");
    assert_eq!(["a", "b", "c", "defg", "h"].map(|text| hub.publish("room", text)), [1; 5]);
    assert_eq!((hub.stats().dropped, subscription.dropped(), hub.stats().lagged), (4, 4, 0));
}
