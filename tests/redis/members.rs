//! Members who publish through their subscriptions.

use std::time::Duration;

use halyard_ws::WebSocket;
use halyard_ws::broadcast::Hub;
use tokio::io::AsyncReadExt;
use tokio::time::sleep;

use crate::nodes::*;
use crate::servers::Server;

#[tokio::test]
async fn a_subscription_reaches_the_others_on_every_node_at_the_pace_of_redis() {
    const BURST: usize = 3000;
    let Some(server) = Server::start(&[]).await else { return };
    let (node, (mut member, mut served)) =
        (connected(patient(server.url()).queue_messages(16)).await, WebSocket::pair());
    let (far_node, subscription) = (hub(patient(server.url())), served.subscribe(&node, "room"));
    let listeners = [subscriber(&node, &["room"]).await, subscriber(&far_node, &["room"]).await];
    assert_eq!([node.subscribers("room"), far_node.subscribers("room")], [2, 1]);
    for number in 0..BURST {
        member.feed(numbered(number, 10)).await.unwrap();
    }
    member.flush().await.unwrap();
    let listeners = listeners.map(|ws| tokio::spawn(expect_numbers(ws, BURST, 10)));
    for _ in 0..BURST {
        assert_eq!(subscription.publish(next(&mut served).await), 1);
    }
    assert_eq!(node.stats().unpublished, 0);
    for listener in listeners {
        listener.await.unwrap();
    }
    tokio::spawn(served.drain());
    confirm(&far_node, "room", "the first that it hears").await.unwrap();
    assert_eq!(next(&mut member).await, "the first that it hears".into());
}

#[tokio::test]
async fn with_max_delay_a_slow_member_beside_the_speaker_does_not_set_the_pace_of_other_nodes() {
    const LINES: usize = 1000;
    let Some(server) = Server::start(&[]).await else { return };
    let settings = Hub::builder().backlog_messages(16).max_delay(Duration::from_millis(100));
    let node = settings.redis(patient(server.url())).build().unwrap();
    let healthy = subscriber(&hub(patient(server.url())), &["room"]).await;
    // The transport of `WebSocket::pair` would hold all the lines.
    let (mut slow_peer, transport) = tokio::io::duplex(4096);
    let mut slow = halyard_ws::Server::default().adopt(transport, &Default::default(), []).unwrap();
    let slow_subscription = slow.subscribe(&node, "room");
    slow_subscription.ready().await.unwrap();
    tokio::spawn(slow.drain());
    tokio::spawn(async move {
        while slow_peer.read_exact(&mut [0; 2000]).await.is_ok() {
            sleep(Duration::from_millis(10)).await;
        }
    });
    let (mut speaker, mut served) = WebSocket::pair();
    let subscription = served.subscribe(&node, "room");
    let healthy = tokio::spawn(expect_numbers(healthy, LINES, 2000));
    for number in 0..LINES {
        speaker.send(numbered(number, 2000)).await.unwrap();
        subscription.publish(next(&mut served).await);
    }
    healthy.await.unwrap();
    assert_eq!(node.stats().lagged, 1);
}
