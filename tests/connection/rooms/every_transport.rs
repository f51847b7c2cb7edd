//! Prepared messages and the hub.

use halyard_ws::broadcast::Hub;
use halyard_ws::{Client, Error, Prepared, Server};

use super::*;

#[tokio::test(start_paused = true)]
async fn a_prepared_message_suits_each_role_and_fragment_size() {
    for len in [0, 100, 5000, 100_000] {
        let prepared = Prepared::from(noise(len));
        for (mut ws, mut peer) in [server().await, client().await] {
            ws.send_prepared(&prepared).await.unwrap();
            peer.expect(BINARY, noise(len)).await;
        }
    }
    let prepared = Prepared::from("abcd");
    let sides = [
        server_with(Server::builder().fragment_size(3), ROOMY, "").await,
        client_with(Client::builder().fragment_size(3), ROOMY, "").await,
    ];
    for (mut ws, mut peer) in sides {
        ws.send_prepared(&prepared).await.unwrap();
        peer.expect(TEXT_START, "abc").await;
        peer.expect(LAST, "d").await;
    }
}

#[tokio::test(start_paused = true)]
async fn subscribers_get_their_topics_in_order_go_on_reading_and_leave_on_drop() {
    let (hub, (mut ws, mut peer)) = (Hub::new(), server().await);
    let (a, _b) = (ws.subscribe(&hub, "a"), ws.subscribe(&hub, "b"));
    tokio::spawn(echo(ws));
    tokio::task::yield_now().await;
    let taken = ["a", "b", "c", "a"].map(|topic| hub.publish(topic, topic));
    assert_eq!(taken, [1, 1, 0, 1]);
    for topic in ["a", "b", "a"] {
        peer.expect(TEXT, topic).await;
    }
    peer.send(TEXT, "own").await;
    peer.expect(TEXT, "own").await;
    drop(a);
    assert_eq!([hub.publish("a", "gone"), hub.publish("b", "still")], [0, 1]);
    peer.expect(TEXT, "still").await;
    assert_eq!(format!("{hub:?}"), "Hub { topics: 1, .. }");
}

#[tokio::test(start_paused = true)]
async fn a_subscription_does_not_outlive_its_connection() {
    let (hub, (mut ws, _peer)) = (Hub::new(), server().await);
    let _subscription = ws.subscribe(&hub, "a");
    drop(ws);
    assert_eq!(hub.publish("a", "nobody"), 0);
}

#[tokio::test(start_paused = true)]
async fn dropping_the_oldest_is_counted_and_spares_other_subscriptions() {
    let (lossy, lossless) = (Hub::builder().backlog_messages(2).drop_oldest().build().unwrap(), Hub::new());
    let (mut ws, mut peer) = server().await;
    let (prices, orders) = (ws.subscribe(&lossy, "t"), ws.subscribe(&lossless, "t"));
    lossless.publish("t", "order");
    for price in 1..=5 {
        lossy.publish("t", price.to_string());
    }
    stays_pending(ws.recv()).await;
    for text in ["order", "4", "5"] {
        peer.expect(TEXT, text).await;
    }
    assert_eq!([prices.dropped(), orders.dropped()], [3, 0]);
}

#[tokio::test(start_paused = true)]
async fn broadcasts_wait_for_a_streamed_message_and_go_before_a_close() {
    let (hub, (ws, mut peer)) = (Hub::new(), server().await);
    let (mut writer, mut reader) = ws.split();
    let _subscription = reader.subscribe(&hub, "t");
    tokio::spawn(reader.drain());
    let mut message = writer.stream_text();
    message.write("part").await.unwrap();
    hub.publish("t", "held");
    peer.expect(TEXT_START, "part").await;
    peer.expect_nothing().await;
    message.finish().await.unwrap();
    peer.expect(LAST, "").await;
    peer.expect(TEXT, "held").await;
    hub.publish("t", "last");
    writer.close().await.unwrap();
    peer.expect(TEXT, "last").await;
    peer.expect_close(1000).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn publishers_on_other_threads_are_seen_in_one_order() {
    let hub = Hub::new();
    let mut subscribers = [pair(500).await, pair(90).await].map(|(client, mut server)| {
        let subscription = server.subscribe(&hub, "t");
        (client, subscription, tokio::spawn(server.drain()))
    });
    for publisher in 0..2 {
        let hub = hub.clone();
        std::thread::spawn(move || (0..250).for_each(|index| _ = hub.publish("t", vec![publisher, index])));
    }
    let mut orders = [Vec::new(), Vec::new()];
    for ((client, ..), order) in subscribers.iter_mut().zip(&mut orders) {
        for _ in 0..500 {
            order.push(message(client).await.into_bytes());
        }
    }
    assert_eq!(orders[0], orders[1]);
    assert!(orders[0].iter().filter(|bytes| bytes[0] == 1).map(|bytes| bytes[1]).eq(0..250));
}

#[test]
fn a_hub_needs_a_backlog() {
    assert!(
        matches!(Hub::builder().backlog_messages(0).build(), Err(Error::Config(error)) if error.setting() == "backlog_messages")
    );
}
