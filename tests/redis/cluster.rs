//! A cluster of three shards, of which the first has a replica.

use std::collections::HashSet;
use std::time::Duration;

use halyard_ws::broadcast::Redis;
use halyard_ws::error::RedisErrorKind;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};

use crate::nodes::*;
use crate::programs::free_address;
use crate::servers::Server;
use crate::traffic::Traffic;

const RANGES: [(u16, u16); 3] = [(0, 5460), (5461, 10922), (10923, 16383)];
const REPLICA: usize = 3;

struct Cluster(Vec<Server>);

impl Cluster {
    async fn start() -> Option<Self> {
        let mut servers: Vec<Server> = Vec::new();
        for epoch in 1..=4 {
            let bus = free_address().port();
            let arguments = format!(
                "--cluster-enabled yes --cluster-port {bus} --cluster-node-timeout 4000 --repl-diskless-sync-delay 0"
            );
            let server = Server::start(&Vec::from_iter(arguments.split(' '))).await?;
            server.run::<()>(&format!("CLUSTER SET-CONFIG-EPOCH {epoch}")).await;
            if let Some((first, last)) = RANGES.get(servers.len()) {
                server.run::<()>(&format!("CLUSTER ADDSLOTSRANGE {first} {last}")).await;
            }
            for other in &servers {
                other.run::<()>(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", server.address.port())).await;
            }
            servers.push(server);
        }
        let cluster = Self(servers);
        for index in 0..4 {
            cluster.wait_for(index, "CLUSTER INFO", "cluster_state:ok").await;
        }
        cluster.0[REPLICA].run::<()>(&format!("CLUSTER REPLICATE {}", cluster.id(0).await)).await;
        for index in 0..4 {
            cluster.wait_for(index, "CLUSTER NODES", "slave").await;
        }
        cluster.wait_for(REPLICA, "INFO replication", "master_link_status:up").await;
        Some(cluster)
    }

    async fn wait_for(&self, index: usize, command: &str, text: &str) {
        self.0[index].wait_for(command, text).await;
    }

    async fn id(&self, index: usize) -> String {
        self.0[index].run("CLUSTER MYID").await
    }

    async fn slot(&self, topic: &str) -> u16 {
        self.0[1].query(redis::cmd("CLUSTER").arg("KEYSLOT").arg(format!("halyard#{topic}"))).await.unwrap()
    }

    /// A topic on each shard, and a second one on the first.
    async fn topics(&self) -> Vec<String> {
        let (mut topics, mut names) = (Vec::new(), (0..).map(|number| format!("topic {number}")));
        for (first, last) in [RANGES[0], RANGES[1], RANGES[2], RANGES[0]] {
            for name in names.by_ref() {
                if (first..=last).contains(&self.slot(&name).await) {
                    topics.push(name);
                    break;
                }
            }
        }
        topics
    }

    async fn move_slot(&self, slot: u16, from: usize, to: usize) {
        let (source, target) = (self.id(from).await, self.id(to).await);
        self.0[to].run::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {source}")).await;
        self.0[from].run::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {target}")).await;
        for index in [to, from, 3 - from - to] {
            self.0[index].run::<()>(&format!("CLUSTER SETSLOT {slot} NODE {target}")).await;
        }
    }

    /// Waits until all three nodes listen to `topic` at the server `index`.
    async fn expect_listeners(&self, index: usize, topic: &str) {
        let count = redis::cmd("PUBSUB").arg("SHARDNUMSUB").arg(format!("halyard#{topic}")).take();
        eventually("the nodes follow", async || self.0[index].query::<(String, u8)>(&count).await.unwrap().1 == 3)
            .await;
    }
}

#[tokio::test]
async fn each_topic_goes_straight_to_its_own_shard() {
    let Some(mut cluster) = Cluster::start().await else { return };
    cluster.0[REPLICA].kill().await;
    let redis = patient(cluster.0[REPLICA].url()).seed(cluster.0[2].url());
    let (listener, publisher) = (hub(redis.clone()), hub(redis));
    let ordinary = cluster.topics().await;
    let topics = Vec::from_iter(ordinary.iter().map(String::as_str).chain(ODD_TOPICS));
    let mut ws = subscriber(&listener, &topics).await;
    for &topic in &topics {
        confirm(&publisher, topic, topic).await.unwrap();
        assert_eq!(next(&mut ws).await, topic.into());
    }
    let mut channels = Vec::new();
    for server in &cluster.0[..3] {
        channels.push(server.run::<Vec<String>>("PUBSUB SHARDCHANNELS").await.len());
        assert!(!server.run::<String>("INFO errorstats").await.contains("MOVED"));
    }
    assert!(channels.iter().sum::<usize>() == topics.len() && !channels.contains(&0), "{channels:?}");
}

#[tokio::test]
async fn a_slot_moves_under_load_and_only_its_topic_has_a_gap() {
    let Some(cluster) = Cluster::start().await else { return };
    let topics = cluster.topics().await;
    let names = Vec::from_iter(topics.iter().map(String::as_str));
    let mut traffic = Traffic::start(patient(cluster.0[0].url()), &names).await;
    let bystander = connected(patient(cluster.0[0].url())).await;
    traffic.expect_no_loss().await;
    for (from, to) in [(0, 1), (1, 2)] {
        cluster.move_slot(cluster.slot(&topics[0]).await, from, to).await;
        // It still has the old slots, and is redirected.
        confirm(&bystander, &format!("{{halyard#{}}}", topics[0]), "in the same slot").await.unwrap();
        cluster.expect_listeners(to, &topics[0]).await;
        let audit = traffic.audit().await;
        assert!(audit.unpublished.is_empty() && audit.lost_on.is_subset(&HashSet::from([0])), "{audit:?}");
        assert!(audit.interruptions.iter().all(|kinds| kinds.contains(&RedisErrorKind::Moved)), "{audit:?}");
        traffic.expect_no_loss().await;
    }
}

#[tokio::test]
async fn a_primary_fails_over_under_load_by_order_and_by_death() {
    let Some(mut cluster) = Cluster::start().await else { return };
    let topics = cluster.topics().await;
    let names = Vec::from_iter(topics.iter().map(String::as_str));
    let mut traffic = Traffic::start(patient(cluster.0[REPLICA].url()), &names).await;
    let first_shard = HashSet::from([0, 3]);
    traffic.expect_no_loss().await;

    cluster.0[REPLICA].run::<()>("CLUSTER FAILOVER").await;
    cluster.expect_listeners(REPLICA, &topics[0]).await;
    let audit = traffic.audit().await;
    assert!(audit.lost_on.is_subset(&first_shard) && !audit.interruptions.contains(&vec![]), "{audit:?}");
    traffic.expect_no_loss().await;

    // This is also the only server whose address the nodes were given.
    cluster.wait_for(0, "INFO replication", "master_link_status:up").await;
    cluster.0[REPLICA].kill().await;
    traffic.all("the outage is noticed", |hub| !hub.stats().is_connected).await;
    traffic.go_on_for(10).await;
    cluster.0[0].run::<()>("CLUSTER FAILOVER TAKEOVER").await;
    let audit = traffic.audit().await;
    assert!(!audit.unpublished.is_empty() && audit.lost_on == first_shard, "{audit:?}");
    traffic.expect_no_loss().await;
}

#[tokio::test]
async fn a_frozen_primary_is_voted_out_and_thaws_with_old_messages() {
    let Some(cluster) = Cluster::start().await else { return };
    let topics = cluster.topics().await;
    let redis = Redis::new(cluster.0[0].url()).timeout(Duration::from_secs(3));
    let mut traffic = Traffic::start(redis, &[&topics[0], &topics[1]]).await;
    traffic.audit().await;
    cluster.0[0].signal("STOP").await;
    cluster.expect_listeners(REPLICA, &topics[0]).await;
    let audit = traffic.audit().await;
    assert!(!audit.unpublished.is_empty() && audit.lost_on.contains(&0), "{audit:?}");

    cluster.0[0].signal("CONT").await;
    cluster.wait_for(0, "INFO replication", "role:slave").await;
    traffic.audit().await;
}

#[tokio::test]
async fn a_member_that_is_full_is_not_taken_for_a_single_server() {
    let bus = free_address().port().to_string();
    let Some(server) = Server::start(&["--cluster-enabled", "yes", "--cluster-port", &bus]).await else { return };
    server.run::<()>("CLUSTER ADDSLOTSRANGE 0 16383").await;
    eventually("it is up", async || server.run::<String>("CLUSTER INFO").await.contains("cluster_state:ok")).await;
    let door = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, address) = (format!("redis://{}", door.local_addr().unwrap()), server.address);
    tokio::spawn(async move {
        let (mut first, _) = door.accept().await.unwrap();
        first.read_u8().await.unwrap();
        first.write_all(b"-ERR max number of clients reached\r\n").await.unwrap();
        while let Ok((mut later, _)) = door.accept().await {
            let mut member = TcpStream::connect(address).await.unwrap();
            tokio::spawn(async move { copy_bidirectional(&mut later, &mut member).await });
        }
    });
    let _ws = subscriber(&connected(patient(url)).await, &["room"]).await;
    assert_eq!(server.run::<Vec<String>>("PUBSUB SHARDCHANNELS").await, ["halyard#room"]);
}
