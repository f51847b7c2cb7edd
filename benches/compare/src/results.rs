//! The data file: every turn of every workload.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::Outcome;
use crate::statistics::{Estimate, median};

#[derive(Default, Serialize, Deserialize)]
pub struct Results {
    pub revision: String,
    pub machine: String,
    /// By workload. A rerun replaces a whole entry, so every ratio compares turns of one run.
    pub runs: BTreeMap<String, Run>,
}

#[derive(Serialize, Deserialize)]
pub struct Run {
    /// The share of the cores' time that a hypervisor gave to other machines meanwhile.
    pub stolen: f64,
    pub rows: Vec<Row>,
}

/// One subject's turns, by round. They pair up with the turns at the same places in the other rows of the run.
#[derive(Serialize, Deserialize)]
pub struct Row {
    pub subject: String,
    pub workload: String,
    pub rounds: Vec<Vec<Turn>>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Turn {
    /// Messages, deliveries or handshakes a second.
    pub rate: f64,
    /// The subject's processor time for each of them, kernel included.
    pub cpu_us: f64,
    /// What the subject sent for each of them, without TLS's overhead.
    pub wire_bytes: f64,
    /// The median round trip, at a fixed rate.
    pub p50_us: f64,
    pub p99_us: f64,
    /// The resident memory of each idle connection.
    pub idle_bytes: f64,
    /// How far the subject's resident memory has ever risen above its size at start.
    pub peak_bytes: f64,
}

pub type Figure = fn(&Turn) -> f64;

impl Results {
    pub fn load(path: &Path) -> Outcome<Self> {
        match std::fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            bytes => serde_json::from_slice(&bytes?).map_err(|error| format!("{}: {error}", path.display()).into()),
        }
    }

    pub fn save(&self, path: &Path) -> Outcome {
        std::fs::create_dir_all(path.parent().ok_or("the data file has no directory")?)?;
        Ok(std::fs::write(path, serde_json::to_string(self)?)?)
    }

    /// The file describes one revision on one machine.
    pub fn start_over_unless_from(&mut self, revision: String, machine: String) {
        if revision != self.revision || machine != self.machine {
            *self = Self { revision, machine, runs: BTreeMap::new() };
        }
    }
}

impl Row {
    pub fn median(&self, figure: Figure) -> f64 {
        median(self.rounds.iter().flatten().map(figure))
    }

    /// This row's figure divided by that of `other`, turn by turn.
    pub fn over(&self, other: &Self, figure: Figure) -> Estimate {
        let rounds = self.rounds.iter().zip(&other.rounds);
        Estimate::of_ratios(rounds.map(|(above, below)| above.iter().map(figure).zip(below.iter().map(figure))))
    }
}
