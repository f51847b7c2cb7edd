//! A single Redis that fails in one way or another.

use std::time::Duration;

use futures_util::FutureExt;
use halyard_ws::WebSocket;
use halyard_ws::broadcast::{HubEvent, Redis};
use halyard_ws::error::RedisErrorKind;
use tokio::runtime;

use crate::nodes::*;
use crate::servers::Server;
use crate::traffic::Traffic;

#[tokio::test]
async fn killed_and_restarted() {
    let Some(mut server) = Server::start(&[]).await else { return };
    let mut traffic = Traffic::start(patient(server.url()), &["a", "b"]).await;
    for _ in 0..2 {
        traffic.expect_no_loss().await;
        server.kill().await;
        traffic.all("the outage is noticed", |hub| !hub.stats().is_connected).await;
        traffic.go_on_for(10).await;
        server.restart().await;
        let audit = traffic.audit().await;
        assert!(audit.lost > 0 && audit.unpublished.len() >= 10 * 2 * 3, "{audit:?}");
        assert!(audit.interruptions.iter().all(|kinds| kinds == &[RedisErrorKind::Connection]), "{audit:?}");
    }
    traffic.expect_no_loss().await;
}

#[tokio::test]
async fn frozen_and_thawed() {
    let Some(server) = Server::start(&[]).await else { return };
    let mut traffic = Traffic::start(Redis::new(server.url()).timeout(Duration::from_secs(2)), &["a", "b"]).await;
    traffic.audit().await;
    let idle = connected(Redis::new(server.url()).timeout(Duration::from_secs(2))).await;
    server.signal("STOP").await;
    traffic.all("the outage is noticed", |hub| hub.stats().unpublished > 0).await;
    eventually("a node with nothing to say notices too", async || !idle.stats().is_connected).await;
    server.signal("CONT").await;
    let audit = traffic.audit().await;
    assert!(audit.lost > 0 && audit.interruptions.iter().all(|it| it.contains(&RedisErrorKind::TimedOut)), "{audit:?}");
}

#[tokio::test]
async fn a_listener_is_cut_off_by_the_output_buffer_limit() {
    let Some(server) = Server::start(&["--client-output-buffer-limit", "pubsub 256kb 0 0"]).await else { return };
    let mut traffic = Traffic::start(patient(server.url()), &["a"]).await;
    let _ws = subscriber(&traffic.hubs[1], &["large"]).await;
    traffic.expect_no_loss().await;
    // Many at once, since Valkey lets a single large message through.
    let flood = "for _ = 1, 1000 do redis.call('PUBLISH', 'halyard#large', string.rep('x', 1000)) end";
    server.query::<()>(redis::cmd("EVAL").arg(flood).arg(0)).await.unwrap();
    eventually("the cut is noticed", async || traffic.hubs[1].stats().interruptions > 0).await;
    let audit = traffic.audit().await;
    assert_eq!(audit.interruptions, [vec![], vec![RedisErrorKind::Connection], vec![]]);
    assert_eq!(audit.unpublished.len(), 0);
    traffic.expect_no_loss().await;
}

#[tokio::test]
async fn a_hub_that_starts_before_redis_serves_its_own_subscribers_and_says_what_stayed() {
    let Some(mut server) = Server::start(&[]).await else { return };
    server.kill().await;
    let (node, (mut client, mut ws)) = (hub(patient(server.url())), WebSocket::pair());
    let (mut events, subscription) = (node.events(), ws.subscribe(&node, "room"));
    tokio::spawn(ws.drain());
    assert_eq!(node.publish("room", "early"), 1);
    assert_eq!(kind(subscription.ready().await), RedisErrorKind::Connection);
    assert_eq!(kind(node.publish_wait("room", "late").await), RedisErrorKind::Connection);

    assert!(matches!(event(&mut events).await, Some(HubEvent::Interrupted(_))));
    assert!(matches!(event(&mut node.events()).await, Some(HubEvent::Interrupted(_))));
    for text in ["early", "late"] {
        assert_eq!(next(&mut client).await, text.into());
        let Some(HubEvent::Unpublished { topic, message, .. }) = event(&mut events).await else { panic!() };
        assert_eq!((topic.as_str(), message), ("room", text.into()));
    }
    server.restart().await;
    assert!(matches!(event(&mut events).await, Some(HubEvent::Connected)));
    confirm(&hub(patient(server.url())), "room", "from afar").await.unwrap();
    assert_eq!(next(&mut client).await, "from afar".into());
}

#[tokio::test]
async fn a_receipt_fails_if_redis_dies_before_it_answers() {
    let Some(mut server) = Server::start(&[]).await else { return };
    let hub = connected(patient(server.url())).await;
    server.signal("STOP").await;
    let receipt = hub.publish_wait("room", "unconfirmed").await.unwrap();
    server.kill().await;
    assert_eq!(kind(receipt.await), RedisErrorKind::Connection);
    assert_eq!((hub.stats().unpublished, hub.stats().queued), (1, 0));
}

#[tokio::test]
async fn a_server_that_becomes_a_replica_is_an_outage() {
    let (Some(server), Some(primary)) = (Server::start(&[]).await, Server::start(&[]).await) else { return };
    let hub = connected(patient(server.url())).await;
    server.run::<()>(&format!("REPLICAOF 127.0.0.1 {}", primary.address.port())).await;
    eventually("the hub notices", async || !hub.stats().is_connected).await;
    assert_eq!(kind(confirm(&hub, "room", "unheard").await), RedisErrorKind::Refused);
}

#[tokio::test]
async fn a_hub_that_outlives_its_runtime_fails_and_does_not_hang() {
    let Some(server) = Server::start(&[]).await else { return };
    let runtime = runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let hub = {
        let _inside = runtime.enter();
        hub(patient(server.url()))
    };
    let receipt = hub.publish_wait("room", "before").await.unwrap();
    runtime.shutdown_background();
    assert_eq!(kind(receipt.await), RedisErrorKind::Stopped);
    assert_eq!(kind(hub.publish_wait("room", "after").await), RedisErrorKind::Stopped);
}

#[tokio::test]
async fn a_batch_on_its_way_is_reported_when_the_runtime_ends() {
    let Some(server) = Server::start(&[]).await else { return };
    let runtime = runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let redis = patient(server.url());
    let hub = runtime.spawn(async { hub(redis) }).await.unwrap();
    eventually("the hub connects", async || hub.stats().is_connected).await;
    server.run::<()>("CLIENT PAUSE 600000 WRITE").await;
    hub.publish("room", "unconfirmed");
    eventually("it has left", async || server.run::<String>("INFO clients").await.contains("blocked_clients:1")).await;
    tokio::task::spawn_blocking(|| drop(runtime)).await.unwrap();
    assert_eq!((hub.stats().unpublished, hub.stats().queued), (1, 0));
}

#[tokio::test]
async fn a_refused_ping_does_not_stall_subscribing_while_messages_flow() {
    let Some(server) = Server::start(&[]).await else { return };
    server.run::<()>("ACL SETUSER chat on >secret &* +@pubsub +ping").await;
    let redis = Redis::new(format!("redis://chat:secret@{}", server.address)).timeout(Duration::from_secs(2));
    let (node, publisher, (_client, mut ws)) = (connected(redis).await, hub(patient(server.url())), WebSocket::pair());
    let _busy = subscriber(&node, &["busy"]).await;
    // A server that is loading, or running a long script, refuses pings in the same way.
    server.run::<()>("ACL SETUSER chat -ping").await;
    let _first = ws.subscribe(&node, "first");
    eventually("a ping is refused", async || server.run::<String>("INFO errorstats").await.contains("NOPERM")).await;
    server.run::<()>("ACL SETUSER chat +ping").await;
    let second = ws.subscribe(&node, "second");
    eventually("the next topic comes into force", async || {
        publisher.publish("busy", "so the connection is never silent");
        matches!(second.ready().now_or_never(), Some(Ok(())))
    })
    .await;
}
