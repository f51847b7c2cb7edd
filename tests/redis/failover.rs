//! One address that comes to lead to another server, and the probes that find this out.

use futures_util::StreamExt;
use halyard_ws::WebSocket;
use halyard_ws::broadcast::HubEvent;
use tokio::time::timeout;

use crate::door::Door;
use crate::nodes::*;
use crate::programs::{PATIENCE, Process, free_address, program};
use crate::servers::Server;
use crate::traffic::Traffic;

/// Traffic under the ACL rules of the guide, through an address that has just moved to the second server.
async fn moved() -> Option<(Traffic, Server, Server)> {
    let (old, new) = (Server::start(&[]).await?, Server::start(&[]).await?);
    for server in [&old, &new] {
        server.run::<()>("ACL SETUSER chat on >secret &halyard#* +@pubsub +ping").await;
    }
    let door = Door::to(&[old.address]).await;
    let mut traffic = Traffic::start(patient(format!("redis://chat:secret@{}", door.address)), &["a"]).await;
    traffic.expect_no_loss().await;
    door.move_to(new.address);
    Some((traffic, old, new))
}

#[tokio::test]
async fn the_old_primary_becomes_a_replica() {
    let Some((mut traffic, old, new)) = moved().await else { return };
    old.run::<()>(&format!("REPLICAOF 127.0.0.1 {}", new.address.port())).await;
    traffic.expect_recovery().await;
    assert!(old.channels().await.is_empty());
}

#[tokio::test]
async fn the_old_primary_goes_on_as_if_nothing_had_happened() {
    let Some((mut traffic, old, _new)) = moved().await else { return };
    traffic.expect_recovery().await;
    assert!(old.channels().await.is_empty());
}

#[tokio::test]
async fn sentinel_fails_over_behind_haproxy() {
    let Some(mut haproxy) = program("haproxy", "haproxy") else { return };
    let Some([old, new, sentinel]) = Server::watched_pair().await else { return };
    let (front, file) = (free_address(), tempfile::NamedTempFile::new().unwrap());
    let config = format!(
        "listen redis
            bind {front}
            timeout connect 90s
            timeout client 90s
            timeout server 90s
            timeout check 90s
            option tcp-check
            tcp-check send ROLE\\r\\nQUIT\\r\\n
            tcp-check expect string master
            server old {} check inter 100ms fall 1
            server new {} check inter 100ms rise 1 backup\n",
        old.address, new.address
    );
    std::fs::write(&file, config).unwrap();
    let _haproxy = Process::listening(haproxy.args(["-db", "-q", "-f"]).arg(file.path()), front).await;
    let mut traffic = Traffic::start(patient(format!("redis://{front}")), &["a"]).await;
    sentinel.fail_over().await;
    old.wait_for("INFO replication", "role:slave").await;
    traffic.expect_recovery().await;
    assert!(old.channels().await.is_empty());
}

#[tokio::test]
async fn a_hub_whose_connections_reach_two_servers_is_not_connected() {
    let (Some(one), Some(other)) = (Server::start(&[]).await, Server::start(&[]).await) else { return };
    let door = Door::to(&[one.address, other.address]).await;
    expect_refusal(patient(format!("redis://{}", door.address)), "probe").await;
}

#[tokio::test]
async fn the_first_connected_waits_for_the_topics_that_there_are() {
    let Some(server) = Server::start(&[]).await else { return };
    let (hub, (_client, mut ws)) = (hub(patient(server.url())), WebSocket::pair());
    let _subscriptions: Vec<_> = (0..9000).map(|topic| ws.subscribe(&hub, &topic.to_string())).collect();
    assert!(matches!(event(&mut hub.events()).await, Some(HubEvent::Connected)));
    // Blocking, so that the hub gets no further meanwhile.
    let channels: Vec<String> = redis::cmd("PUBSUB").arg("CHANNELS").query(&mut server.client()).unwrap();
    assert!(channels.len() >= 9000, "{}", channels.len());
}

/// A node hears only the channels of its topics, so one of any version is undisturbed by what passes on another.
#[tokio::test]
async fn probes_keep_off_the_topics_and_one_that_cannot_be_sent_is_no_outage() {
    let Some(server) = Server::start(&[]).await else { return };
    server.run::<()>("ACL SETUSER chat on >secret &halyard#* +@pubsub +ping").await;
    let mut tap = server.client().get_async_pubsub().await.unwrap();
    tap.psubscribe("*").await.unwrap();
    let hub = hub(patient(format!("redis://chat:secret@{}", server.address)));
    let _ws = subscriber(&hub, &["room", "", "probe-"]).await;
    let probe = timeout(PATIENCE, tap.on_message().next()).await.expect("no probe came").unwrap();
    let name = probe.get_channel_name().strip_prefix("halyard#probe-").unwrap();
    assert_eq!(name.len(), 32, "a name that nobody can guess");

    server.run::<()>("ACL SETUSER chat resetpass >changed").await;
    server.wait_for("INFO errorstats", "WRONGPASS").await;
    confirm(&hub, "room", "still logged in").await.unwrap();
    let stats = hub.stats();
    assert_eq!((stats.is_connected, stats.interruptions, stats.skipped), (true, 0, 0));
}
