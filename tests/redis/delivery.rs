//! What passes between nodes while all is well.

use futures_util::StreamExt;
use halyard_ws::broadcast::HubEvent;
use halyard_ws::{Message, WebSocket};

use crate::nodes::*;
use crate::servers::Server;
use crate::traffic::Traffic;

#[tokio::test]
async fn three_nodes_get_every_message_once_and_in_order() {
    let Some(server) = Server::start(&[]).await else { return };
    let mut traffic = Traffic::start(patient(server.url()), &["a", "b"]).await;
    traffic.go_on_for(100).await;
    traffic.expect_no_loss().await;
    assert!(traffic.hubs.iter().all(|hub| hub.stats().interruptions == 0 && hub.stats().skipped == 0));
}

#[tokio::test]
async fn messages_pass_unchanged_on_topics_of_any_name() {
    let Some(server) = Server::start(&[]).await else { return };
    let listener = hub(patient(server.url()));
    let mut subscribers = Vec::new();
    for topic in ODD_TOPICS {
        subscribers.push(subscriber(&listener, &[topic]).await);
    }
    // This one has not connected yet when it publishes.
    let publisher = hub(patient(server.url()));
    let messages = |topic: &str| -> [Message; 5] {
        [
            "".into(),
            vec![].into(),
            topic.to_owned().into(),
            topic.as_bytes().to_vec().into(),
            vec![0xff; 200_000].into(),
        ]
    };
    for topic in ODD_TOPICS {
        messages(topic).into_iter().for_each(|message| assert_eq!(publisher.publish(topic, message), 0));
    }
    for (topic, ws) in ODD_TOPICS.iter().zip(&mut subscribers) {
        for message in messages(topic) {
            assert!(next(ws).await == message, "on {topic:?}");
        }
    }
}

#[tokio::test]
async fn prefixes_keep_applications_apart() {
    let Some(server) = Server::start(&[]).await else { return };
    let [ours, ours_too, theirs] = ["a", "a", "a:b"].map(|prefix| hub(patient(server.url()).prefix(prefix)));
    let mut ws = subscriber(&ours, &["c", "b:c", ":bc", ":b#c"]).await;
    confirm(&theirs, "c", "theirs").await.unwrap();
    confirm(&ours_too, "c", "ours").await.unwrap();
    assert_eq!(next(&mut ws).await, "ours".into());
}

#[tokio::test]
async fn a_node_listens_only_while_a_topic_has_a_subscriber() {
    let Some(server) = Server::start(&[]).await else { return };
    let (listener, publisher) = (hub(patient(server.url())), hub(patient(server.url())));
    let channels = async || server.channels().await;
    let (mut client, mut ws) = WebSocket::pair();
    for number in 0..50 {
        let (first, second) = (ws.subscribe(&listener, "room"), ws.subscribe(&listener, "room"));
        drop(first);
        second.ready().await.unwrap();
        confirm(&publisher, "room", numbered(number, 1)).await.unwrap();
        tokio::select! {
            message = next(&mut client) => assert_eq!(message, numbered(number, 1)),
            ended = ws.recv() => panic!("{ended:?}"),
        }
        assert_eq!(channels().await, ["halyard#room"]);
        drop(second);
        // The next subscription meets this one's end at different stages.
        for _ in 0..number % 4 {
            tokio::task::yield_now().await;
        }
    }
    eventually("the channel is left", async || channels().await.is_empty()).await;
    assert_eq!(listener.stats().interruptions, 0);
}

#[tokio::test]
async fn more_topics_than_one_round_holds_all_come_into_force() {
    let Some(server) = Server::start(&[]).await else { return };
    let (hub, (_client, mut ws)) = (hub(patient(server.url())), WebSocket::pair());
    let subscriptions: Vec<_> = (0..5000).map(|topic| ws.subscribe(&hub, &topic.to_string())).collect();
    for subscription in &subscriptions {
        subscription.ready().await.unwrap();
    }
    assert_eq!(server.channels().await.len(), 5000);
}

#[tokio::test]
async fn foreign_damaged_and_overtaken_payloads_are_counted_and_skipped() {
    let Some(server) = Server::start(&[]).await else { return };
    let (listener, publisher) = (hub(patient(server.url())), hub(patient(server.url())));
    let mut tap = server.client().get_async_pubsub().await.unwrap();
    tap.subscribe("halyard#room").await.unwrap();
    let mut capture = async |text| {
        confirm(&publisher, "room", text).await.unwrap();
        tap.on_message().next().await.unwrap().get_payload_bytes().to_vec()
    };
    let overtaken = capture("overtaken").await;
    let mut ws = subscriber(&listener, &["room"]).await;
    let good = capture("first").await;

    let (cut, next_version) = (&good[..good.len() - 1], [b"HWS\x02", &good[4..]].concat());
    for payload in [&b""[..], b"hello", cut, &next_version, &good, &overtaken] {
        server.query::<()>(redis::cmd("PUBLISH").arg("halyard#room").arg(payload)).await.unwrap();
    }
    capture("second").await;
    assert_eq!([next(&mut ws).await, next(&mut ws).await], ["first".into(), "second".into()]);
    assert_eq!((listener.stats().skipped, listener.stats().interruptions), (6, 0));
}

#[tokio::test]
async fn a_dropped_hub_sends_its_queue_and_hangs_up() {
    let Some(server) = Server::start(&[]).await else { return };
    let listener = hub(patient(server.url()));
    let ws = subscriber(&listener, &["room"]).await;
    let publisher = hub(patient(server.url()));
    let mut events = publisher.events();
    (0..100).for_each(|number| _ = publisher.publish("room", numbered(number, 1)));
    drop((listener, publisher));
    expect_numbers(ws, 100, 1).await;
    while let Some(event) = event(&mut events).await {
        assert!(matches!(event, HubEvent::Connected), "{event:?}");
    }
    eventually("only we are left", async || server.run::<String>("CLIENT LIST").await.lines().count() == 1).await;
}
