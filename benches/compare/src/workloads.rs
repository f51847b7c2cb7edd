//! What is measured.

use self::Body::{Binary, DeflatedJson, Json, Text};
use self::Job::{Client, Echo, FanOut, Handshakes, Idle, Latency, Spawned, Split};
use crate::{Outcome, options};

/// Messages a second in the latency workload: well within what every subject can serve.
pub const LATENCY_RATE: u32 = 20_000;

const CHROMIUM_OFFER: &str = "permessage-deflate; client_max_window_bits";
const FIREFOX_OFFER: &str = "permessage-deflate";

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

pub const WORKLOADS: &[Workload] = &[
    workload("small", Echo, 200, 1, 64, Binary),
    workload("burst", Echo, 32, 64, 64, Binary),
    workload("16k", Echo, 200, 1, 16 * KIB, Binary),
    workload("text16k", Echo, 200, 1, 16 * KIB, Text),
    workload("1m", Echo, 8, 1, MIB, Binary),
    workload("many", Echo, 10_000, 1, 512, Binary),
    workload("deflate", Echo, 200, 1, 2 * KIB, DeflatedJson),
    workload("deflate200", Echo, 200, 1, 200, DeflatedJson),
    workload("deflate200-burst", Echo, 32, 32, 200, DeflatedJson),
    workload("idle", Idle, 10_000, 1, 64, Binary),
    workload("idle-after-1m", Idle, 1_000, 1, MIB, Binary),
    workload("idle-deflate", Idle, 2_000, 1, 2 * KIB, DeflatedJson),
    workload("idle-deflate-warm", Idle, 2_000, 20, 2 * KIB, DeflatedJson),
    workload("idle-deflate-firefox", Idle, 2_000, 20, 2 * KIB, DeflatedJson).offering(FIREFOX_OFFER),
    workload("idle-wss", Idle, 2_000, 1, 64, Binary).over_tls(),
    workload("wss", Echo, 200, 1, 64, Binary).over_tls(),
    workload("wss-burst", Echo, 32, 64, 64, Binary).over_tls(),
    workload("wss16k", Echo, 50, 1, 16 * KIB, Binary).over_tls(),
    workload("client", Client, 200, 1, 64, Binary),
    workload("client16k", Client, 200, 1, 16 * KIB, Binary),
    workload("handshakes", Handshakes, 32, 1, 0, Binary),
    workload("latency", Latency, 100, 1, 64, Binary),
    workload("split", Split, 200, 1, 64, Binary),
    workload("split-burst", Split, 32, 64, 64, Binary),
    workload("spawn-burst", Spawned, 32, 64, 64, Binary),
    workload("small-threads", Echo, 200, 1, 64, Binary).on_threads(),
    workload("burst-threads", Echo, 32, 64, 64, Binary).on_threads(),
    workload("fanout256-threads", FanOut, 1_000, 16, 256, Json).on_threads(),
    workload("fanout256", FanOut, 1_000, 16, 256, Json),
    workload("fanout2k", FanOut, 1_000, 16, 2 * KIB, Json),
    workload("fanout256-deflate", FanOut, 1_000, 16, 256, DeflatedJson),
    workload("fanout2k-deflate", FanOut, 1_000, 16, 2 * KIB, DeflatedJson),
    workload("burst-x10", Echo, 32, 640, 64, Binary).scaling("burst"),
    workload("16k-x10", Echo, 200, 1, 160 * KIB, Binary).scaling("16k"),
    workload("text16k-x10", Echo, 200, 1, 160 * KIB, Text).scaling("text16k"),
    workload("1m-x10", Echo, 8, 1, 10 * MIB, Binary).scaling("1m"),
    workload("deflate-x10", Echo, 200, 1, 20 * KIB, DeflatedJson).scaling("deflate"),
    workload("many-tenth", Echo, 1_000, 1, 512, Binary).scaling("many"),
    workload("idle-tenth", Idle, 1_000, 1, 64, Binary).scaling("idle"),
    workload("fanout256-x10", FanOut, 10_000, 16, 256, Json).scaling("fanout256"),
];

pub struct Workload {
    pub name: &'static str,
    pub job: Job,
    pub connections: usize,
    /// Messages sent at once. The next batch goes out when all of them have arrived. For a memory workload, the
    /// echoes on each connection.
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

const fn workload(name: &'static str, job: Job, connections: usize, batch: usize, size: usize, body: Body) -> Workload {
    Workload {
        name,
        job,
        connections,
        batch,
        size,
        body,
        is_tls: false,
        offer: CHROMIUM_OFFER,
        threads: 1,
        scales: None,
    }
}

impl Workload {
    pub fn named(name: &str) -> Outcome<&'static Self> {
        options::find(WORKLOADS, name, |workload| workload.name)
    }

    const fn scaling(self, original: &'static str) -> Self {
        Self { scales: Some(original), ..self }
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

    pub fn lower_is_better(&self) -> bool {
        matches!(self.job, Idle | Latency)
    }

    pub fn unit(&self) -> &'static str {
        match self.job {
            Echo | Client | Split | Spawned => "messages/s",
            Idle => "B/connection",
            Latency => "p99 µs",
            Handshakes => "handshakes/s",
            FanOut => "deliveries/s",
        }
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
                format!("Resident memory of {connections} connections that have each echoed {batch} × {size} {body}")
            }
            Latency => format!("Round trips at {LATENCY_RATE} messages/s: {connections} connections, {size} {body}"),
            Handshakes => format!("Connect, upgrade and close, {connections} at a time"),
        }
    }
}
