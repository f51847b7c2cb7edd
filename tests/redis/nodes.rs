//! Hubs and their subscribers.

use std::time::Duration;

use halyard_ws::broadcast::{Hub, HubEvent, HubEvents, Redis};
use halyard_ws::error::RedisErrorKind;
use halyard_ws::{Error, Message, WebSocket};
use tokio::time::{sleep, timeout};

use crate::programs::PATIENCE;

pub(crate) const ODD_TOPICS: [&str; 12] =
    ["", " ", "*", "a\r\nPING\r\n", "\0", "#", "größe", "{a}", "x{a}{b}", "{}{a}", "}{", "{{a}}"];

/// Settings under which a busy machine does not look like an outage.
pub(crate) fn patient(url: impl Into<String>) -> Redis {
    Redis::new(url).timeout(PATIENCE / 3)
}

pub(crate) fn hub(redis: Redis) -> Hub {
    Hub::builder().redis(redis).build().unwrap()
}

pub(crate) async fn connected(redis: Redis) -> Hub {
    let hub = hub(redis);
    eventually("the hub connects", async || hub.stats().is_connected).await;
    hub
}

/// The client's end of a connection whose subscriptions are in force. They last until it is dropped.
pub(crate) async fn subscriber(hub: &Hub, topics: &[&str]) -> WebSocket {
    let (client, mut server) = WebSocket::pair();
    let subscriptions: Vec<_> = topics.iter().map(|topic| server.subscribe(hub, topic)).collect();
    for subscription in &subscriptions {
        subscription.ready().await.unwrap();
    }
    tokio::spawn(async move {
        let _subscriptions = subscriptions;
        server.drain().await
    });
    client
}

pub(crate) async fn next(ws: &mut WebSocket) -> Message {
    timeout(PATIENCE, ws.recv()).await.expect("no message came").unwrap().unwrap()
}

/// Publishes, and waits until Redis has taken the message.
pub(crate) async fn confirm(hub: &Hub, topic: &str, message: impl Into<Message>) -> Result<(), Error> {
    hub.publish_wait(topic, message.into()).await?.await
}

pub(crate) async fn expect_to_work(redis: Redis) {
    let mut ws = subscriber(&hub(redis.clone()), &["room"]).await;
    confirm(&hub(redis), "room", "hello").await.unwrap();
    assert_eq!(next(&mut ws).await, "hello".into());
}

/// Checks that a hub is turned away, with an error that holds `cause`.
pub(crate) async fn expect_refusal(redis: Redis, cause: &str) {
    let hub = hub(redis);
    let first = event(&mut hub.events()).await;
    let Some(HubEvent::Interrupted(error)) = first else { panic!("{first:?} instead of {cause:?}") };
    assert!(error.to_string().contains(cause), "\"{error}\" lacks {cause:?}");
    assert!(!format!("{error} {error:?}").contains("hunter2"), "{error:?}");
}

pub(crate) async fn event(events: &mut HubEvents) -> Option<HubEvent> {
    timeout(PATIENCE, events.recv()).await.expect("no event came")
}

pub(crate) fn kind<T: std::fmt::Debug>(outcome: Result<T, Error>) -> RedisErrorKind {
    match outcome {
        Err(Error::Redis(error)) => error.kind(),
        other => panic!("{other:?}"),
    }
}

pub(crate) async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !holds().await {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(PATIENCE, waiting).await.unwrap_or_else(|_| panic!("never true: {what}"));
}

pub(crate) fn numbered(number: usize, len: usize) -> Message {
    format!("{number:0len$}").into()
}

pub(crate) async fn expect_numbers(mut ws: WebSocket, count: usize, len: usize) {
    for number in 0..count {
        assert_eq!(next(&mut ws).await, numbered(number, len));
    }
}
