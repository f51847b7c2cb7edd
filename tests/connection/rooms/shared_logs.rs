//! A burst that reaches many subscribers through one log gives each what it would have got alone.

use std::pin::pin;

use bytes::Bytes;
use futures_util::FutureExt;
use halyard_ws::Server;
use halyard_ws::broadcast::{Hub, HubBuilder, Subscription};
use rand::prelude::*;
use tokio::io::{AsyncReadExt, DuplexStream, duplex};
use tokio::task::coop::unconstrained;

use crate::harness::*;

const MEMBERS: usize = 7;

const TOPICS: [&str; 2] = ["a", "b"];

struct Member {
    ws: Option<Ws>,
    wire: DuplexStream,
    received: Vec<u8>,
    subscriptions: Vec<Subscription>,
}

/// A topic with few subscribers has no log, so members with a hub each are the twin of those that share one.
struct Room {
    hubs: Vec<Hub>,
    members: Vec<Member>,
}

#[derive(Clone, Copy)]
enum Step {
    Publish(&'static str, usize),
    Subscribe(usize, &'static str),
    Unsubscribe(usize),
    Run(usize),
    Close(usize),
    Drop(usize),
}

impl Room {
    fn new(settings: &HubBuilder, hubs: usize) -> Self {
        let member = |index| {
            let (near, wire) = duplex(if index == 0 { 300 } else { 1 << 20 });
            Member {
                ws: Some(adopt_server(Server::builder(), near)),
                wire,
                received: Vec::new(),
                subscriptions: Vec::new(),
            }
        };
        let hubs = (0..hubs).map(|_| settings.clone().build().unwrap()).collect();
        let mut room = Self { hubs, members: (0..MEMBERS).map(member).collect() };
        (0..MEMBERS).for_each(|index| _ = room.take(Step::Subscribe(index, TOPICS[0]), 0));
        (2..MEMBERS).for_each(|index| _ = room.take(Step::Subscribe(index, TOPICS[1]), 0));
        room
    }

    /// Gives how many took a message.
    fn take(&mut self, step: Step, number: usize) -> usize {
        match step {
            Step::Publish(topic, len) => {
                let text = format!("{number}{}", ".".repeat(len));
                return self.hubs.iter().map(|hub| hub.publish(topic, text.as_str())).sum();
            }
            Step::Subscribe(index, topic) => {
                let (hub, member) = (&self.hubs[index % self.hubs.len()], &mut self.members[index]);
                member.subscriptions.extend(member.ws.as_mut().map(|ws| ws.subscribe(hub, topic)));
            }
            Step::Unsubscribe(index) => drop(self.members[index].subscriptions.pop()),
            Step::Run(index) => {
                let Member { ws, wire, received, .. } = &mut self.members[index];
                // Writing gives broadcasts their turn, and unlike reading it never waits for a congested hub.
                ws.iter_mut().for_each(|ws| _ = unconstrained(ws.send("own")).now_or_never());
                let _ = unconstrained(pin!(wire.read_to_end(received))).now_or_never();
            }
            Step::Close(index) => {
                self.members[index].ws.iter_mut().for_each(|ws| _ = unconstrained(ws.close()).now_or_never());
            }
            Step::Drop(index) => self.members[index].ws = None,
        }
        0
    }

    fn outcome(&self) -> (Vec<&[u8]>, Vec<u64>, [u64; 2]) {
        let dropped = self.members.iter().flat_map(|member| &member.subscriptions).map(Subscription::dropped);
        let stats = self.hubs.iter().map(Hub::stats).fold([0; 2], |sum, it| [sum[0] + it.lagged, sum[1] + it.dropped]);
        (self.members.iter().map(|member| &member.received[..]).collect(), dropped.collect(), stats)
    }
}

fn script(rng: &mut StdRng) -> Vec<Step> {
    let mut steps = Vec::new();
    for _ in 0..40 {
        let (member, topic) = (rng.random_range(0..MEMBERS), *TOPICS.choose(rng).unwrap());
        match rng.random_range(0..40) {
            0 => steps.push(Step::Close(member)),
            1 => steps.push(Step::Drop(member)),
            2..4 => steps.push(Step::Subscribe(member, topic)),
            4..6 => steps.push(Step::Unsubscribe(member)),
            6..10 => steps.push(Step::Run(member)),
            10..18 => steps.extend((0..MEMBERS).map(Step::Run)),
            _ => {
                let lens = [0, 10, 10, 10, 10, 100, 1500, 40_000];
                steps.extend((0..rng.random_range(1..9)).map(|_| Step::Publish(topic, *lens.choose(rng).unwrap())));
            }
        }
    }
    steps.extend((0..20 * MEMBERS).map(|index| Step::Run(index % MEMBERS)));
    steps
}

#[tokio::test(start_paused = true)]
async fn subscribers_get_the_same_with_a_shared_log_as_without() {
    for seed in 0..150 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut settings = Hub::builder()
            .backlog_messages(*[5, 12, 30, 1000].choose(rng).unwrap())
            .backlog_bytes(*[4000, 100_000, 16 << 20].choose(rng).unwrap());
        if rng.random() {
            settings = settings.drop_oldest();
        }
        let (mut together, mut alone) = (Room::new(&settings, 1), Room::new(&settings, MEMBERS));
        for (number, step) in script(rng).into_iter().enumerate() {
            assert_eq!(together.take(step, number), alone.take(step, number), "seed {seed}, step {number}");
        }
        assert!(together.outcome() == alone.outcome(), "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_burst_is_congested_from_the_message_that_passes_half_a_backlog() {
    let mut room = Room::new(&Hub::builder().backlog_messages(20), 1);
    for number in 1..=15 {
        room.take(Step::Publish(TOPICS[0], 10), number);
        assert_eq!(room.hubs[0].stats().congested, number.saturating_sub(10) as u64);
    }
}

#[tokio::test(start_paused = true)]
async fn a_delivered_burst_is_freed() {
    let (mut room, payload) = (Room::new(&Hub::builder(), 1), Bytes::from(vec![0; 10]));
    (0..8).for_each(|_| assert_eq!(room.hubs[0].publish(TOPICS[0], payload.clone()), MEMBERS));
    (0..MEMBERS).for_each(|index| _ = room.take(Step::Run(index), 0));
    assert!(payload.is_unique());
}

#[tokio::test(start_paused = true)]
async fn a_burst_takes_no_memory_for_each_subscriber() {
    let (hub, message) = (Hub::new(), halyard_ws::Prepared::from("news"));
    let mut members: Vec<_> = (0..100).map(|_| wire::server()).collect();
    let _subscriptions: Vec<_> = members.iter_mut().map(|(ws, _)| ws.subscribe(&hub, "room")).collect();
    let mut publish = |_| assert_eq!(hub.publish("room", message.clone()), 100);
    (0..2).for_each(&mut publish);
    let held = growth(|| (0..200).for_each(publish));
    assert!(held < 200 * 100, "{held} bytes");
}
