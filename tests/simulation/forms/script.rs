//! The application's calls and the peer's acts, as a seed chooses them.

use std::fmt;

use halyard_ws::{Message, Role};
use rand::prelude::*;

use super::peer::{Act, Conduct};
use crate::Random;
use crate::link::{BOTTOMLESS, Shape};
use crate::payloads::{Content, Payloads};
use crate::settings::{Deadlines, Settings};

#[derive(Clone, Debug)]
pub struct Script {
    pub seed: u64,
    pub settings: Settings,
    pub is_compressed: bool,
    /// The direction that the connection writes to, and the one that it reads.
    pub links: [Shape; 2],
    pub peer: Conduct,
    pub calls: Vec<Call>,
    pub ending: Ending,
}

#[derive(Clone)]
pub enum Call {
    Send(Message),
    Feed(Message),
    Flush,
    /// It is cancelled after this many of the peer's ticks.
    Recv {
        ticks: u32,
    },
    Publish(Message),
    /// The server tells its connections to close.
    Shutdown,
    /// The application is busy with something else.
    Away {
        ticks: u32,
    },
    /// Uses up the task's cooperative budget.
    Spend,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// Closes with this code, and reads to the end.
    Close(u16),
    Drop,
    Panic,
    /// The runtime ends with no task run since the handles were dropped, or before they are.
    RuntimeEnds {
        drops_first: bool,
    },
}

/// Long enough for every deadline of a read to pass.
const PATIENT: u32 = 500;

impl Script {
    pub fn new(seed: u64) -> Self {
        let (rng, mut script) = (&mut Random::seed_from_u64(!seed), Self::calm(seed));
        let longest = *[40, 140, 1100, 5000].choose(rng).unwrap();
        let deadlines = if rng.random_bool(0.15) { Deadlines::Default } else { Deadlines::NoKeepalive };
        script.settings = Settings::choose(rng, script.settings.role, deadlines, longest * 20);
        script.is_compressed = rng.random_bool(0.3) && cfg!(feature = "deflate");
        if rng.random() {
            script.links[0].capacity = *[longest / 2, longest * 2].choose(rng).unwrap();
            script.peer.ticks_between_reads = *[1, 1, 4, 20].choose(rng).unwrap();
        }
        // A byte stream carries no text.
        let content = *[Content::Noise, Content::Zeros, Content::Zeros, Content::Text].choose(rng).unwrap();
        let mut payloads = Payloads::new(b'a', true);
        let mut message = |rng: &mut Random| {
            let len = rng.random_range(0..=longest);
            payloads.next(rng, content, len)
        };
        script.peer.acts = acts(rng, &mut message);
        script.peer.answers_close_after = *[Some(0), Some(0), Some(0), Some(3), Some(20), None].choose(rng).unwrap();
        script.peer.stays_after_closing = rng.random_bool(0.3);
        script.calls = calls(rng, script.settings.role, &mut message);
        let endings = [Ending::Drop, Ending::Panic, Ending::RuntimeEnds { drops_first: rng.random() }];
        script.ending = if rng.random_bool(0.7) { Ending::Close(1000) } else { *endings.choose(rng).unwrap() };
        script
    }

    /// No calls yet, with plain frames on a wide link, and a peer that only reads and answers.
    pub fn calm(seed: u64) -> Self {
        let rng = &mut Random::seed_from_u64(seed);
        let role = *[Role::Client, Role::Server, Role::Server].choose(rng).unwrap();
        let settings = Settings::choose(rng, role, Deadlines::NoKeepalive, 1000);
        let shape = |()| Shape {
            largest_move: *[100, BOTTOMLESS, BOTTOMLESS].choose(rng).unwrap(),
            is_cooperative: rng.random(),
            ..Shape::WIDE
        };
        Self {
            seed,
            settings: Settings { fragment_size: usize::MAX, write_queue_size: 128 << 10, ..settings },
            is_compressed: false,
            links: [(); 2].map(shape),
            peer: Conduct::default(),
            calls: Vec::new(),
            ending: Ending::Close(1000),
        }
    }

    /// The application's messages and broadcasts, in the order of the calls.
    pub fn messages(&self) -> impl Iterator<Item = &Message> {
        self.calls.iter().filter_map(|call| match call {
            Call::Send(message) | Call::Feed(message) | Call::Publish(message) => Some(message),
            _ => None,
        })
    }

    /// Whether every write succeeds at once, so that it makes no difference when it is made.
    pub fn takes_every_write(&self) -> bool {
        self.links[0].capacity == BOTTOMLESS && !self.peer.does(|act| matches!(act, Act::HangUp))
    }
}

fn calls(rng: &mut Random, role: Role, message: &mut impl FnMut(&mut Random) -> Message) -> Vec<Call> {
    let (publishes, is_ever_away) = (rng.random_bool(0.5), rng.random_bool(0.6));
    let shuts_down = role == Role::Server && rng.random_bool(0.3);
    let call = |_| match rng.random_range(0..20) {
        0..3 => Call::Feed(message(rng)),
        3 => Call::Flush,
        4..7 if publishes => Call::Publish(message(rng)),
        7 | 8 if shuts_down => Call::Shutdown,
        9..12 if is_ever_away => Call::Away { ticks: *[1, 1, 3, 10, 40].choose(rng).unwrap() },
        12 => Call::Spend,
        13..16 => Call::Send(message(rng)),
        _ => Call::Recv { ticks: *[1, 1, 2, 5, 10, 10, PATIENT].choose(rng).unwrap() },
    };
    let mut calls: Vec<_> = (0..20).map(call).collect();
    calls.truncate(rng.random_range(0..=20));
    calls
}

fn acts(rng: &mut Random, message: &mut impl FnMut(&mut Random) -> Message) -> Vec<(u32, Act)> {
    let (pings, stalls) = (rng.random_bool(0.3), rng.random_bool(0.3));
    let mut acts = Vec::new();
    for index in 0..rng.random_range(0..8) {
        acts.push(match rng.random_range(0..10) {
            0..3 if pings => Act::Ping(index),
            3..6 if stalls => Act::Stall { ticks: *[10, 25, 100, 10_000].choose(rng).unwrap() },
            _ => Act::Message(message(rng)),
        });
    }
    acts.extend(match rng.random_range(0..14) {
        0..3 => vec![Act::Close(*[1000, 1000, 4000].choose(rng).unwrap())],
        3 => vec![Act::Close(1000), Act::HangUp],
        4 => vec![Act::BreakProtocol],
        5 => vec![Act::EndOutput],
        6 => vec![Act::HangUp],
        7 => vec![Act::StartOf(message(rng), rng.random()), Act::HangUp],
        _ => vec![],
    });
    let mut tick = 0;
    let timed = |act| {
        tick += *[0, 0, 0, 1, 1, 3, 8, 22].choose(rng).unwrap();
        (tick, act)
    };
    acts.into_iter().map(timed).collect()
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Send(message) => write!(f, "Send {}", label(message)),
            Self::Feed(message) => write!(f, "Feed {}", label(message)),
            Self::Publish(message) => write!(f, "Publish {}", label(message)),
            Self::Recv { ticks } => write!(f, "Recv for {ticks}"),
            Self::Away { ticks } => write!(f, "Away for {ticks}"),
            Self::Flush => f.write_str("Flush"),
            Self::Shutdown => f.write_str("Shutdown"),
            Self::Spend => f.write_str("Spend"),
        }
    }
}

/// A message's serial number and length.
pub fn label(message: &Message) -> String {
    let bytes = message.as_bytes();
    format!("#{} ({} B)", usize::from(bytes[1]) << 7 | usize::from(bytes[2]), bytes.len())
}
