//! Who is measured: each crate with its defaults, and with its best idiom on the workloads where that differs.

use self::Idiom::{Batched, FastDeflate, LowMemoryDeflate, Plain};
use self::Library::{
    FastWebSockets, Floor, Halyard, HalyardBaseline, HalyardCopy, HalyardUntrimmed, Sockudo, TokioWebSockets,
    Tungstenite, WholeFloor, Yawc,
};
use crate::workloads::{Job, MIB, Workload};
use crate::{Outcome, options};

pub const SUBJECTS: &[Subject] = &[
    subject("halyard", Halyard, Batched, "default settings; echoes with `feed`"),
    subject("halyard-send", Halyard, Plain, "default settings; echoes with `send`"),
    subject("halyard-copy", HalyardCopy, Batched, "a copy of the first row's program"),
    subject("halyard-baseline", HalyardBaseline, Batched, "the program given as `--baseline`"),
    subject("halyard-untrimmed", HalyardUntrimmed, Batched, "with glibc set to keep freed memory"),
    subject("floor", Floor, Plain, "copies bytes back unparsed"),
    subject("floor-whole", WholeFloor, Plain, "a floor that holds each message whole, in a new buffer"),
    subject("floor-whole-kept", WholeFloor, Batched, "a floor that holds each message whole, in a kept buffer"),
    subject("tokio-tungstenite", Tungstenite, Plain, "default"),
    subject("tokio-tungstenite-tuned", Tungstenite, Batched, "tuned: batched writes, read buffer sized to the load"),
    subject("tokio-websockets", TokioWebSockets, Plain, "default"),
    subject("tokio-websockets-batched", TokioWebSockets, Batched, "tuned: batched writes"),
    subject("fastwebsockets", FastWebSockets, Plain, "default"),
    subject("fastwebsockets-batched", FastWebSockets, Batched, "tuned: writes buffered until the next read"),
    subject("yawc", Yawc, Plain, "default, with UTF-8 checks on"),
    subject("yawc-tuned", Yawc, Batched, "tuned: batched writes, buffers sized to the load"),
    subject("yawc-pooled", Yawc, FastDeflate, "tuned: batched writes, pooled level 2 without context takeover"),
    subject("sockudo-ws", Sockudo, Plain, "default"),
    subject("sockudo-ws-feed", Sockudo, Batched, "tuned: `feed`"),
    subject("sockudo-ws-level2", Sockudo, FastDeflate, "tuned: compression level 2"),
    subject("sockudo-ws-low-memory", Sockudo, LowMemoryDeflate, "tuned: its `low_memory` compression preset"),
];

pub struct Subject {
    pub name: &'static str,
    pub library: Library,
    pub idiom: Idiom,
    pub label: &'static str,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Library {
    Halyard,
    /// Shows how far two equal servers differ by chance.
    HalyardCopy,
    /// Another build of `halyard-server`.
    HalyardBaseline,
    /// Shows what large messages cost when glibc does not give their memory back to the system.
    HalyardUntrimmed,
    /// No WebSocket library: the most that any Tokio library could reach.
    Floor,
    /// The same for a library that hands over whole messages.
    WholeFloor,
    Tungstenite,
    TokioWebSockets,
    FastWebSockets,
    Yawc,
    Sockudo,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Idiom {
    /// Default settings, and one `send` for each message.
    Plain,
    Batched,
    FastDeflate,
    LowMemoryDeflate,
}

const fn subject(name: &'static str, library: Library, idiom: Idiom, label: &'static str) -> Subject {
    Subject { name, library, idiom, label }
}

impl Subject {
    pub fn named(name: &str) -> Outcome<&'static Self> {
        options::find(SUBJECTS.iter(), name, |subject| subject.name)
    }

    pub fn is_halyard(&self) -> bool {
        matches!(self.library, Halyard | HalyardCopy | HalyardBaseline | HalyardUntrimmed)
    }

    pub fn is_rival(&self) -> bool {
        !self.is_halyard() && !matches!(self.library, Floor | WholeFloor)
    }

    pub fn runs(&self, workload: &Workload) -> bool {
        let (job, compressed, bursts) =
            (workload.job, workload.is_compressed(), workload.batch > 1 && workload.job != Job::Idle);
        let takes_part = match self.library {
            Halyard => true,
            WholeFloor | HalyardUntrimmed => workload.scales.is_some() && workload.size >= MIB,
            _ if workload.scales.is_some() => false,
            HalyardCopy => job != Job::Idle,
            HalyardBaseline => true,
            Floor => !compressed && !matches!(job, Job::Idle | Job::FanOut),
            // Its default buffers take over a gigabyte for so many connections, and seconds of each round to fill.
            Tungstenite if self.idiom == Plain && workload.connections >= 10_000 => job == Job::Idle,
            Tungstenite => !compressed,
            Yawc => compressed || job != Job::FanOut,
            Sockudo => job != Job::FanOut,
            TokioWebSockets | FastWebSockets => !compressed && job != Job::FanOut,
        };
        let idiom_differs = match (self.library, self.idiom) {
            (Halyard, Plain) => workload.is_also_with_send,
            (Halyard | HalyardCopy | HalyardBaseline | HalyardUntrimmed | WholeFloor | Tungstenite, _) | (_, Plain) => {
                true
            }
            (_, FastDeflate | LowMemoryDeflate) => compressed,
            (Yawc, Batched) => bursts || (job == Job::Idle && !compressed),
            (_, Batched) => bursts,
        };
        takes_part && idiom_differs
    }
}
