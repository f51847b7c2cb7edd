//! Three nodes that publish numbered messages without pause, and an audit of what each of them got.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::FutureExt;
use halyard_ws::Message;
use halyard_ws::broadcast::{Hub, HubEvent, HubEvents, Redis};
use halyard_ws::error::RedisErrorKind;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::nodes::{connected, eventually, subscriber};

const NODES: usize = 3;

pub(crate) struct Traffic {
    pub(crate) hubs: Vec<Hub>,
    events: Vec<HubEvents>,
    ledger: Arc<Mutex<Ledger>>,
    /// The rounds before this one have been audited.
    audited: usize,
    _tasks: JoinSet<()>,
}

/// In each round, each node publishes the round's number on each topic.
struct Ledger {
    rounds: usize,
    /// By listener, publisher and topic.
    received: Vec<Vec<Vec<Vec<usize>>>>,
}

#[derive(Debug, Default)]
pub(crate) struct Audit {
    pub(crate) lost: usize,
    pub(crate) lost_on: HashSet<usize>,
    /// The publisher, topic and round of each message that its hub reported.
    pub(crate) unpublished: HashSet<[usize; 3]>,
    pub(crate) interruptions: [Vec<RedisErrorKind>; NODES],
}

impl Traffic {
    pub(crate) async fn start(redis: Redis, topics: &[&str]) -> Self {
        let received = vec![vec![vec![Vec::new(); topics.len()]; NODES]; NODES];
        let ledger = Arc::new(Mutex::new(Ledger { rounds: 0, received }));
        let (mut hubs, mut tasks) = (Vec::new(), JoinSet::new());
        for listener in 0..NODES {
            hubs.push(connected(redis.clone()).await);
            let (mut ws, ledger) = (subscriber(&hubs[listener], topics).await, Arc::clone(&ledger));
            tasks.spawn(async move {
                while let Some(message) = ws.recv().await {
                    let [publisher, topic, round] = parse(&message.unwrap());
                    ledger.lock().unwrap().received[listener][publisher][topic].push(round);
                }
            });
        }
        let events = hubs.iter().map(Hub::events).collect();
        let topics: Vec<_> = topics.iter().map(ToString::to_string).collect();
        tasks.spawn(publish(hubs.clone(), topics, Arc::clone(&ledger)));
        Self { hubs, events, ledger, audited: 0, _tasks: tasks }
    }

    pub(crate) async fn all(&self, what: &str, holds: impl Fn(&Hub) -> bool) {
        eventually(what, async || self.hubs.iter().all(&holds)).await;
    }

    /// Waits until the hubs are connected and messages flow again. Then checks that since the last audit nothing was
    /// repeated or reordered, no node missed a message of its own, and each loss was reported.
    pub(crate) async fn audit(&mut self) -> Audit {
        self.all("the hubs are connected", |hub| hub.stats().is_connected).await;
        let end = self.ledger.lock().unwrap().rounds + 20;
        let has_caught_up =
            |ledger: &Ledger| ledger.received.iter().flatten().flatten().all(|it| it.last() > Some(&end));
        eventually("messages flow", async || has_caught_up(&self.ledger.lock().unwrap())).await;

        let mut audit = Audit::default();
        for (node, events) in self.events.iter_mut().enumerate() {
            while let Some(event) = events.recv().now_or_never().flatten() {
                match event {
                    HubEvent::Connected => {}
                    HubEvent::Interrupted(error) => audit.interruptions[node].push(error.kind()),
                    HubEvent::Unpublished { message, .. } => assert!(audit.unpublished.insert(parse(&message))),
                    other => panic!("{other:?}"),
                }
            }
        }
        for (listener, publishers) in self.ledger.lock().unwrap().received.iter().enumerate() {
            for (publisher, topics) in publishers.iter().enumerate() {
                for (topic, rounds) in topics.iter().enumerate() {
                    let path = format!("from {publisher} to {listener} on topic {topic}");
                    assert!(rounds.is_sorted_by(|a, b| a < b), "repeated or reordered {path}");
                    for round in (self.audited..end).filter(|round| rounds.binary_search(round).is_err()) {
                        let was_away = !audit.interruptions[listener].is_empty();
                        let is_reported = was_away || audit.unpublished.contains(&[publisher, topic, round]);
                        assert!(listener != publisher && is_reported, "{round} was lost {path}");
                        audit.lost += 1;
                        audit.lost_on.insert(topic);
                    }
                }
            }
        }
        self.audited = end;
        audit
    }

    /// Waits until each hub has had its first outage and says that it is over. From the moment that a hub says so, it
    /// must get every message, even those of hubs that noticed later, unless a hub that is still out reports it.
    pub(crate) async fn expect_recovery(&mut self) {
        let mut recovered: [Option<(u64, usize)>; NODES] = [None; NODES];
        eventually("the hubs notice and recover", async || {
            let round = self.ledger.lock().unwrap().rounds;
            for (hub, recovered) in self.hubs.iter().zip(&mut recovered) {
                let stats = hub.stats();
                let earlier = recovered.filter(|(outages, _)| *outages == stats.interruptions);
                let is_over = stats.is_connected && stats.interruptions > 0;
                *recovered = is_over.then(|| earlier.unwrap_or((stats.interruptions, round)));
            }
            recovered.iter().all(Option::is_some)
        })
        .await;
        let unpublished = self.audit().await.unpublished;
        for (listener, publishers) in self.ledger.lock().unwrap().received.iter().enumerate() {
            let (outages, since) = recovered[listener].unwrap();
            let is_reported = self.hubs[listener].stats().interruptions > outages;
            for (publisher, topics) in publishers.iter().enumerate() {
                for (topic, rounds) in topics.iter().enumerate() {
                    let missing = (since..self.audited).filter(|round| rounds.binary_search(round).is_err());
                    let lost = missing.filter(|round| !unpublished.contains(&[publisher, topic, *round])).count();
                    assert!(lost == 0 || is_reported, "{listener} lost {lost} messages while it was connected");
                }
            }
        }
    }

    pub(crate) async fn expect_no_loss(&mut self) {
        let audit = self.audit().await;
        assert_eq!((audit.lost, audit.unpublished.len()), (0, 0), "{audit:?}");
    }

    pub(crate) async fn go_on_for(&self, rounds: usize) {
        let end = self.ledger.lock().unwrap().rounds + rounds;
        eventually("publishing goes on", async || self.ledger.lock().unwrap().rounds > end).await;
    }
}

async fn publish(hubs: Vec<Hub>, topics: Vec<String>, ledger: Arc<Mutex<Ledger>>) {
    for round in 0.. {
        for (publisher, hub) in hubs.iter().enumerate() {
            for (topic, name) in topics.iter().enumerate() {
                assert_eq!(hub.publish(name, format!("{publisher} {topic} {round}")), 1);
            }
        }
        ledger.lock().unwrap().rounds += 1;
        sleep(Duration::from_millis(5)).await;
    }
}

fn parse(message: &Message) -> [usize; 3] {
    let numbers: Vec<_> = message.as_text().unwrap().split(' ').map(|number| number.parse().unwrap()).collect();
    numbers.try_into().unwrap()
}
