//! Who is measured: each crate with its defaults, and with its best idiom on the workloads where that differs.

use self::Idiom::{Batched, FastDeflate, LowMemoryDeflate, Plain};
use self::Library::{FastWebSockets, Floor, Halyard, Sockudo, TokioWebSockets, Tungstenite, Yawc};
use crate::workloads::{Job, Workload};
use crate::{Outcome, options};

pub const SUBJECTS: &[Subject] = &[
    subject("halyard", Halyard, Batched, "best: `feed`, default settings"),
    subject("halyard-flush-each", Halyard, Plain, "default: `send`"),
    subject("floor-tokio", Floor, Plain, "copies bytes back unparsed"),
    subject("tokio-tungstenite", Tungstenite, Plain, "default"),
    subject("tokio-tungstenite-tuned", Tungstenite, Batched, "best: batched writes, read buffer sized to the load"),
    subject("tokio-websockets", TokioWebSockets, Plain, "default"),
    subject("tokio-websockets-batched", TokioWebSockets, Batched, "best: batched writes"),
    subject("fastwebsockets", FastWebSockets, Plain, "default"),
    subject("fastwebsockets-batched", FastWebSockets, Batched, "best: writes buffered until the next read"),
    subject("yawc", Yawc, Plain, "default, with UTF-8 checks on"),
    subject("yawc-tuned", Yawc, Batched, "best: batched writes, buffers sized to the load"),
    subject("yawc-pooled", Yawc, FastDeflate, "best: as tuned, pooled level 2 without context takeover"),
    subject("sockudo-ws", Sockudo, Plain, "default"),
    subject("sockudo-ws-feed", Sockudo, Batched, "best: `feed`"),
    subject("sockudo-ws-level2", Sockudo, FastDeflate, "best: compression level 2"),
    subject("sockudo-ws-low-memory", Sockudo, LowMemoryDeflate, "best: its `low_memory` compression preset"),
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
    /// No WebSocket library: the most that any Tokio library could reach.
    Floor,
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
        options::find(SUBJECTS, name, |subject| subject.name)
    }

    pub fn is_rival(&self) -> bool {
        !matches!(self.library, Halyard | Floor)
    }

    pub fn runs(&self, workload: &Workload) -> bool {
        let (job, compressed, bursts) =
            (workload.job, workload.is_compressed(), workload.batch > 1 && workload.job != Job::Idle);
        let takes_part = match self.library {
            Halyard => true,
            _ if workload.scales.is_some() => false,
            Floor => !compressed && !matches!(job, Job::Idle | Job::FanOut),
            Tungstenite => !compressed,
            Yawc => compressed || job != Job::FanOut,
            Sockudo => job != Job::FanOut,
            TokioWebSockets | FastWebSockets => !compressed && job != Job::FanOut,
        };
        let idiom_differs = match (self.library, self.idiom) {
            (Halyard, Plain) => {
                workload.scales.is_none() && !matches!(job, Job::Idle | Job::Handshakes | Job::Spawned | Job::FanOut)
            }
            (Halyard | Tungstenite, _) | (_, Plain) => true,
            (_, FastDeflate | LowMemoryDeflate) => compressed,
            (Yawc, Batched) => bursts || (job == Job::Idle && !compressed),
            (_, Batched) => bursts,
        };
        takes_part && idiom_differs
    }
}
