//! What an application is going to do.

use std::fmt;
use std::time::Duration;

use halyard_ws::{Message, Role};
use rand::prelude::*;

use crate::Random;
use crate::clock::{millis, secs};
use crate::payloads::{Content, LONGEST, Payloads, choose_len};
use crate::settings::{Deadlines, Settings};

/// What the application holds, and in how many tasks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    /// A task for each of our halves.
    Halves,
    /// One task that sends everything and then reads. The peer must be reading meanwhile.
    Sequential,
    /// One task that cancels each read and each write the moment it has to wait.
    Impatient,
    /// A task for each half of futures' `split`.
    FuturesHalves,
    /// One task that uses futures' sink, and then its stream.
    FuturesSequential,
    /// A task for each direction of a byte stream.
    Bytes,
    /// A task for the `Sender` of a spawned connection, and one for its `Receiver`.
    Spawned,
    /// A task for the sink of events, and one for the stream.
    Events,
}

/// How much the application sends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Load {
    /// A few messages up to this length, in every way.
    Mixed { longest: usize },
    /// Many alike, with this pause between them.
    Run { count: usize, len: usize, pause: Duration },
    /// The same from the hub, beside a run of the application's own.
    Broadcasts { count: usize, len: usize },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Feed,
    FeedPrepared,
    SinkFeed,
    Send,
    SendPrepared,
    SendUncompressed,
    SinkSend,
    Stream { parts: usize },
}

#[derive(Clone)]
pub enum Action {
    Message(Message, Way),
    Ping(Vec<u8>),
    Pong(Vec<u8>),
    Flush,
    Pause(Duration),
    /// Uses up this much of the task's cooperative budget.
    Spend(usize),
}

#[derive(Clone, Debug)]
pub struct Step {
    pub action: Action,
    /// It is cancelled if it has to wait more often than this.
    pub patience: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Closing {
    StartClose,
    Close,
    Sink,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// Closes once the peer's last messages have come.
    AfterThePeer(Closing),
    AtOnce(Closing),
    Drop,
    /// Leaves the connection in a thread-local, to be dropped after the runtime.
    DropWithTheThread,
}

#[derive(Clone, Debug)]
pub struct Script {
    pub style: Style,
    pub ending: Ending,
    /// Everything is dropped after this many polls, wherever it stands.
    pub drop_after: Option<usize>,
    /// The same for the `Reader` alone.
    pub drop_reader_after: Option<usize>,
    /// How much of the budget is used up before a drop.
    pub spend_before_drop: usize,
    /// How long the application takes over each message.
    pub reading_pause: Duration,
    /// How much a byte stream reads at a time.
    pub read_size: usize,
    /// It publishes what it receives, as a chat room does.
    pub relays: bool,
    pub steps: Brief<Step>,
    /// Only messages and pauses.
    pub broadcasts: Brief<Action>,
    pub farewells: [Message; 2],
}

/// A list whose `Debug` shows only its start.
#[derive(Clone)]
pub struct Brief<T>(pub Vec<T>);

impl Style {
    pub fn choose(rng: &mut Random) -> Self {
        use Style::*;
        let styles =
            [Halves, Halves, Sequential, Impatient, FuturesHalves, FuturesSequential, Bytes, Spawned, Spawned, Events];
        *styles.choose(rng).unwrap()
    }

    pub fn is_sequential(self) -> bool {
        matches!(self, Self::Sequential | Self::FuturesSequential)
    }

    pub fn is_futures(self) -> bool {
        matches!(self, Self::FuturesHalves | Self::FuturesSequential)
    }

    pub fn choose_patience(self, rng: &mut Random) -> usize {
        match (self, rng.random_range(0..5)) {
            (Self::Impatient, _) => 0,
            (_, few @ 1..3) => few,
            (_, 3) => rng.random_range(3..40),
            _ => usize::MAX,
        }
    }

    fn choose_way(self, rng: &mut Random) -> Way {
        use Way::*;
        let stream = Stream { parts: rng.random_range(1..10) };
        let all = [Feed, Feed, FeedPrepared, SinkFeed, Send, SendPrepared, SendUncompressed, SinkSend, stream, stream];
        let ways = match self {
            Self::Halves | Self::Sequential => &all[..],
            Self::Impatient => &all[..8],
            Self::FuturesHalves | Self::FuturesSequential | Self::Events => &[SinkFeed, SinkSend],
            Self::Spawned => &[Feed, SinkFeed, Send, SinkSend],
            Self::Bytes => &[Feed],
        };
        *ways.choose(rng).unwrap()
    }
}

impl Way {
    pub fn flushes(self) -> bool {
        !matches!(self, Self::Feed | Self::FeedPrepared | Self::SinkFeed)
    }
}

impl Load {
    pub const LIGHT: Self = Self::Mixed { longest: 140 };

    pub fn choose(rng: &mut Random, has_deadlines: bool) -> Self {
        let run = |count, len| Self::Run { count, len, pause: Duration::ZERO };
        match rng.random_range(0..200) {
            0 => run(3200, 5),
            1 => run(24, 60_000),
            2 => Self::Broadcasts { count: 40, len: 10_000 },
            3..5 => run(30, 20_000),
            5..15 => run(60, *[100, 1500].choose(rng).unwrap()),
            15..27 => Self::Mixed { longest: *[70_000, 70_000, LONGEST].choose(rng).unwrap() },
            27..50 if has_deadlines => Self::Run { count: 40, len: 20, pause: millis(rng.random_range(100..4000)) },
            _ => Self::Mixed { longest: *[140, 1100, 4200].choose(rng).unwrap() },
        }
    }

    /// What bounds the number of fragments.
    pub fn longest(self) -> usize {
        match self {
            Self::Mixed { longest } => longest,
            Self::Run { count, len, .. } | Self::Broadcasts { count, len } => count * len,
        }
    }
}

impl Script {
    pub fn choose(rng: &mut Random, style: Style, load: Load, settings: &Settings) -> Self {
        let letters = if settings.role == Role::Client { b"cb" } else { b"sh" };
        let (mut own, mut hub) = (Payloads::new(letters[0], style == Style::Bytes), Payloads::new(letters[1], true));
        let pauses = match settings.deadlines {
            Deadlines::OutOfReach => [millis(1), millis(2), millis(5), millis(30)],
            _ if style.is_sequential() => [millis(1), millis(100), secs(1), secs(2)],
            _ => [millis(100), secs(4), secs(25), secs(100)],
        };
        let closing = match style {
            Style::Halves | Style::Sequential => {
                *[Closing::StartClose, Closing::Close, Closing::Sink].choose(rng).unwrap()
            }
            Style::Spawned => *[Closing::Close, Closing::Sink].choose(rng).unwrap(),
            Style::Events => *[Closing::StartClose, Closing::Sink].choose(rng).unwrap(),
            Style::Impatient => Closing::StartClose,
            _ => Closing::Sink,
        };
        let ending = match rng.random_range(0..20) {
            0 | 1 => Ending::Drop,
            2 if style == Style::Sequential => Ending::DropWithTheThread,
            // A byte stream sees no messages to wait for, and its Close ends only its own direction.
            chance if chance < 8 || style == Style::Bytes => Ending::AtOnce(closing),
            _ => Ending::AfterThePeer(closing),
        };
        let steps = match load {
            Load::Mixed { longest } => mixed_steps(rng, style, settings, &mut own, longest, &pauses),
            Load::Run { count, len, pause } => run_of_steps(rng, style, &mut own, count, len, pause),
            Load::Broadcasts { .. } => run_of_steps(rng, style, &mut own, 5, 100, millis(3)),
        };
        let mut script = Self {
            style,
            ending,
            drop_after: rng
                .random_bool(0.08)
                .then(|| 1 << rng.random_range(0..7))
                .map(|most| rng.random_range(0..most)),
            drop_reader_after: (matches!(style, Style::Halves | Style::Spawned) && rng.random_bool(0.1))
                .then(|| rng.random_range(0..30)),
            spend_before_drop: *[0, 127, 128].choose(rng).unwrap(),
            reading_pause: Duration::ZERO,
            read_size: 1 << 16,
            relays: false,
            steps: Brief(steps),
            broadcasts: Brief(broadcasts(rng, settings, &mut hub, load)),
            farewells: [own.farewell(), hub.farewell()],
        };
        if settings.deadlines == Deadlines::Heartbeat {
            // No deadline would end its wait for a dead peer.
            script.steps.0.push(Step { action: Action::Pause(secs(100)), patience: usize::MAX });
            script.ending = Ending::AtOnce(closing);
        }
        script
    }

    /// The length of each message, whatever its source.
    pub fn lengths(&self) -> impl Iterator<Item = usize> {
        let actions = self.steps.0.iter().map(|step| &step.action).chain(&self.broadcasts.0);
        let messages =
            actions.filter_map(|action| if let Action::Message(message, _) = action { Some(message) } else { None });
        messages.chain(&self.farewells).map(|message| message.as_bytes().len())
    }

    /// The same with only what hixie carries: text, and no pings.
    pub fn keep_to_text(&mut self) {
        self.steps.0.retain(|step| !matches!(step.action, Action::Ping(_) | Action::Pong(_)));
        let actions = self.steps.0.iter_mut().map(|step| &mut step.action).chain(&mut self.broadcasts.0);
        let messages =
            actions.filter_map(|action| if let Action::Message(message, _) = action { Some(message) } else { None });
        for message in messages.chain(&mut self.farewells).filter(|message| message.as_text().is_none()) {
            *message = String::from_utf8(message.as_bytes().iter().map(|byte| byte & 127).collect()).unwrap().into();
        }
    }

    /// Whether it goes on reading for as long as the connection is open.
    pub fn always_reads(&self) -> bool {
        !self.style.is_sequential() && self.drop_reader_after.is_none()
    }
}

fn mixed_steps(
    rng: &mut Random,
    style: Style,
    settings: &Settings,
    payloads: &mut Payloads,
    longest: usize,
    pauses: &[Duration],
) -> Vec<Step> {
    let has_controls = !style.is_futures() && !matches!(style, Style::Bytes | Style::Spawned);
    let count = rng.random_range(0..if longest > 5000 { 6 } else { 14 });
    let step = |index| {
        let action = match rng.random_range(0..16) {
            0 | 1 if has_controls => Action::Ping(vec![index; *[1, 4, 125].choose(rng).unwrap()]),
            2 if has_controls => Action::Pong(vec![!index; 4]),
            3 => Action::Flush,
            4 | 5 => Action::Pause(*pauses.choose(rng).unwrap()),
            6 => Action::Spend(rng.random_range(120..136)),
            _ => {
                let (content, len) = (Content::choose(rng), choose_len(rng, settings, longest));
                Action::Message(payloads.next(rng, content, len), style.choose_way(rng))
            }
        };
        // Cancelling a streamed message ends the connection, so that is rare.
        let is_streamed = matches!(action, Action::Message(_, Way::Stream { .. }));
        let patience = if is_streamed && rng.random_bool(0.85) { usize::MAX } else { style.choose_patience(rng) };
        Step { action, patience }
    };
    (0..count).map(step).collect()
}

fn run_of_steps(
    rng: &mut Random,
    style: Style,
    payloads: &mut Payloads,
    count: usize,
    len: usize,
    pause: Duration,
) -> Vec<Step> {
    let (content, way) = (Content::choose(rng), style.choose_way(rng));
    let patience = if style == Style::Impatient { 0 } else { usize::MAX };
    let mut actions = Vec::new();
    for _ in 0..count {
        actions.push(Action::Message(payloads.next(rng, content, len), way));
        actions.extend((!pause.is_zero()).then_some(Action::Pause(pause)));
    }
    actions.into_iter().map(|action| Step { action, patience }).collect()
}

fn broadcasts(rng: &mut Random, settings: &Settings, payloads: &mut Payloads, load: Load) -> Vec<Action> {
    let mut actions = Vec::new();
    if let Load::Broadcasts { count, len } = load {
        actions.extend((0..count).map(|_| Action::Message(payloads.next(rng, Content::Noise, len), Way::Feed)));
    }
    for _ in 0..rng.random_range(0..if load.longest() > 5000 { 3 } else { 5 }) {
        let longest = if let Load::Mixed { longest } = load { longest } else { 140 };
        let (content, len) = (Content::choose(rng), choose_len(rng, settings, longest));
        actions.push(Action::Pause(millis(*[0, 0, 1, 10].choose(rng).unwrap())));
        actions.push(Action::Message(payloads.next(rng, content, len), Way::Feed));
    }
    actions
}

impl fmt::Debug for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Message(message, way) => write!(f, "{way:?} {} B", message.as_bytes().len()),
            Self::Ping(_) => f.write_str("Ping"),
            Self::Pong(_) => f.write_str("Pong"),
            Self::Flush => f.write_str("Flush"),
            Self::Pause(pause) => write!(f, "Pause {pause:?}"),
            Self::Spend(units) => write!(f, "Spend {units}"),
        }
    }
}

impl<T: fmt::Debug> fmt::Debug for Brief<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} of {}", &self.0[..self.0.len().min(14)], self.0.len())
    }
}
