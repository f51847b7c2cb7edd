//! What is measured.

use self::Body::{Binary, DeflatedJson, Json, Text};
use self::Job::{Client, Echo, FanOut, Handshakes, Idle, Latency, Spawned, Split};
use crate::{Outcome, options};

const CHROMIUM_OFFER: &str = "permessage-deflate; client_max_window_bits";
const FIREFOX_OFFER: &str = "permessage-deflate";

const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// What a run measures by default.
pub const USUAL: &[Workload] = &[
    workload("small", "Single 64 B messages", Echo, 200, 1, 64, Binary).also_with_send(),
    workload("many", "512 B, 10,000 connections", Echo, 10_000, 1, 512, Binary),
    workload("16k", "16 KiB", Echo, 200, 1, 16 * KIB, Binary),
    workload("text16k", "16 KiB of text", Echo, 200, 1, 16 * KIB, Text),
    workload("1m", "1 MiB", Echo, 8, 1, MIB, Binary),
    workload("burst", "Bursts", Echo, 32, 64, 64, Binary).also_with_send(),
    workload("split-burst", "Bursts through halves", Split, 32, 64, 64, Binary),
    workload("spawn-burst", "Bursts through `spawn`", Spawned, 32, 64, 64, Binary),
    workload("wss-burst", "Bursts over TLS", Echo, 32, 64, 64, Binary).over_tls(),
    workload("client", "64 B, as client", Client, 200, 1, 64, Binary),
    workload("handshakes", "Handshakes", Handshakes, 32, 1, 0, Binary),
    workload("deflate200", "200 B", Echo, 200, 1, 200, DeflatedJson),
    workload("deflate200-burst", "200 B, bursts of 32", Echo, 32, 32, 200, DeflatedJson),
    workload("deflate", "2 KiB", Echo, 200, 1, 2 * KIB, DeflatedJson).also_with_send(),
    workload("latency", "Round trips at half load", Latency, 100, 1, 64, Binary),
    workload("fanout-one", "Single messages", FanOut, 1_000, 1, 256, Json),
    workload("fanout-burst", "Bursts of 64", FanOut, 1_000, 64, 256, Json),
    workload("fanout-10k", "Bursts to 10,000 subscribers", FanOut, 10_000, 64, 256, Json),
    workload("idle", "After a 64 B echo", Idle, 10_000, 1, 64, Binary),
    workload("idle-after-1m", "After 1 MiB", Idle, 1_000, 1, MIB, Binary),
    workload("idle-wss", "Over TLS", Idle, 2_000, 1, 64, Binary).over_tls(),
    workload("idle-deflate", "After one compressed message", Idle, 2_000, 1, 2 * KIB, DeflatedJson),
    workload("idle-deflate-warm", "After 21, with Chromium's offer", Idle, 1_000, 20, 2 * KIB, DeflatedJson),
    workload("idle-deflate-firefox", "After 21, with Firefox's offer", Idle, 1_000, 20, 2 * KIB, DeflatedJson)
        .offering(FIREFOX_OFFER),
    workload("1m-x10", "Messages of 1 MiB and 10 MiB", Echo, 8, 1, 10 * MIB, Binary).scaling("1m"),
];

/// These run only when `--workloads` names them.
const ON_REQUEST: &[Workload] = &[
    workload("burst-x10", "Bursts of 64 and 640", Echo, 32, 640, 64, Binary).scaling("burst"),
    workload("16k-x10", "Messages of 16 KiB and 160 KiB", Echo, 200, 1, 160 * KIB, Binary).scaling("16k"),
    workload("text16k-x10", "Text of 16 KiB and 160 KiB", Echo, 200, 1, 160 * KIB, Text).scaling("text16k"),
    workload("deflate-x10", "2 KiB and 20 KiB, compressed", Echo, 200, 1, 20 * KIB, DeflatedJson).scaling("deflate"),
    workload("many-tenth", "1,000 and 10,000 connections", Echo, 1_000, 1, 512, Binary).scaling("many"),
    workload("idle-tenth", "1,000 and 10,000 idle connections", Idle, 1_000, 1, 64, Binary).scaling("idle"),
    workload("fanout-x10", "1,000 and 10,000 subscribers", FanOut, 10_000, 64, 256, Json).scaling("fanout-burst"),
    workload("wss", "64 B over TLS", Echo, 200, 1, 64, Binary).over_tls(),
    workload("wss16k", "16 KiB over TLS", Echo, 50, 1, 16 * KIB, Binary).over_tls(),
    workload("client16k", "16 KiB, as client", Client, 200, 1, 16 * KIB, Binary),
    workload("split", "64 B through halves", Split, 200, 1, 64, Binary),
    workload("small-threads", "64 B on two threads", Echo, 200, 1, 64, Binary).on_threads(),
    workload("burst-threads", "Bursts on two threads", Echo, 32, 64, 64, Binary).on_threads(),
    workload("fanout-threads", "Bursts on two threads", FanOut, 1_000, 64, 256, Json).on_threads(),
    workload("fanout2k", "Bursts of 2 KiB messages", FanOut, 1_000, 16, 2 * KIB, Json),
    workload("fanout-deflate", "Compressed bursts", FanOut, 1_000, 16, 256, DeflatedJson),
    workload("fanout2k-deflate", "Compressed bursts of 2 KiB messages", FanOut, 1_000, 16, 2 * KIB, DeflatedJson),
];

pub struct Workload {
    pub name: &'static str,
    /// Tells it from the other rows of its table.
    pub title: &'static str,
    pub job: Job,
    pub connections: usize,
    /// Messages sent at once. The next batch goes out when all of them have arrived. For a memory workload, the
    /// echoes on each connection after the first, if it is more than one.
    pub batch: usize,
    pub size: usize,
    pub body: Body,
    pub is_tls: bool,
    /// The offer of compression, if the body is compressed.
    pub offer: &'static str,
    /// More than one means Tokio's multi-threaded runtime.
    pub threads: usize,
    /// The workload that this one repeats at ten times or a tenth of the size, to check that costs grow linearly.
    pub scales: Option<&'static str>,
    /// Whether halyard-ws is measured with `send` as well as with `feed`.
    pub is_also_with_send: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Job {
    Echo,
    /// The subject connects, and echoes what the load sends it.
    Client,
    /// The subject echoes through a channel, from a reading task to a writing task.
    Split,
    /// The same for other crates. halyard-ws echoes through the handles of a spawned connection.
    Spawned,
    Idle,
    Latency,
    Handshakes,
    /// The subject sends what any connection says to all connections.
    FanOut,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Body {
    Binary,
    Text,
    Json,
    DeflatedJson,
}

const fn workload(
    name: &'static str,
    title: &'static str,
    job: Job,
    connections: usize,
    batch: usize,
    size: usize,
    body: Body,
) -> Workload {
    Workload {
        name,
        title,
        job,
        connections,
        batch,
        size,
        body,
        is_tls: false,
        offer: CHROMIUM_OFFER,
        threads: 1,
        scales: None,
        is_also_with_send: false,
    }
}

impl Workload {
    pub fn all() -> impl Iterator<Item = &'static Self> + Clone {
        USUAL.iter().chain(ON_REQUEST)
    }

    pub fn named(name: &str) -> Outcome<&'static Self> {
        options::find(Self::all(), name, |workload| workload.name)
    }

    const fn scaling(self, original: &'static str) -> Self {
        Self { scales: Some(original), ..self }
    }

    const fn also_with_send(self) -> Self {
        Self { is_also_with_send: true, ..self }
    }

    const fn over_tls(self) -> Self {
        Self { is_tls: true, ..self }
    }

    const fn offering(self, offer: &'static str) -> Self {
        Self { offer, ..self }
    }

    const fn on_threads(self) -> Self {
        Self { threads: 2, ..self }
    }

    pub fn is_compressed(&self) -> bool {
        self.body == DeflatedJson
    }

    /// The workload that this one scales.
    pub fn original(&self) -> Option<&'static Self> {
        Self::all().find(|workload| Some(workload.name) == self.scales)
    }

    pub fn description(&self) -> String {
        let Self { connections, batch, .. } = self;
        let size = match self.size {
            MIB.. => format!("{} MiB", self.size / MIB),
            KIB.. => format!("{} KiB", self.size / KIB),
            bytes => format!("{bytes} B"),
        };
        let body = match self.body {
            Binary => "binary",
            Text => "mixed-script text",
            Json => "JSON",
            DeflatedJson => "compressed JSON",
        };
        let mut body = body.to_owned();
        body.extend(self.is_tls.then_some(" over TLS"));
        body.extend((self.offer == FIREFOX_OFFER).then_some(" with Firefox's offer"));
        body.extend((self.threads > 1).then_some(" on two threads"));
        let load = format!("{connections} connections, {size} {body}, {batch} at a time");
        match self.job {
            Echo => format!("Echo: {load}"),
            Spawned => format!("Echo through `spawn`, or a task and a channel: {load}"),
            Client => format!("Echo in the client role: {load}"),
            Split => format!("Echo through halves in two tasks: {load}"),
            FanOut => format!("Broadcast: {load}"),
            Idle => {
                let echoes = if *batch > 1 { batch + 1 } else { 1 };
                format!("Resident memory of {connections} connections that have each echoed {echoes} × {size} {body}")
            }
            Latency => format!("Round trips at half load: {connections} connections, {size} {body}"),
            Handshakes => format!("Connect, upgrade and close, {connections} at a time"),
        }
    }
}
