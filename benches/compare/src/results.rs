//! The data file: every round of every workload.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::Outcome;
use crate::machine::Machine;

#[derive(Default, Serialize, Deserialize)]
pub struct Results {
    pub machine: Machine,
    /// By workload. A rerun replaces a whole entry, so every ratio compares rounds of one run.
    pub runs: BTreeMap<String, Run>,
}

#[derive(Serialize, Deserialize)]
pub struct Run {
    pub revision: String,
    pub rounds: usize,
    pub seconds: f64,
    /// The share of the cores' time that a hypervisor gave to other machines meanwhile.
    pub stolen: f64,
    pub rows: Vec<Row>,
}

#[derive(Serialize, Deserialize)]
pub struct Row {
    pub subject: String,
    pub samples: Vec<Sample>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// One round of one subject.
#[derive(Default, Serialize, Deserialize)]
pub struct Sample {
    /// In the workload's unit.
    pub figure: f64,
    /// The subject's CPU time for each message, kernel included.
    pub cpu_us: f64,
    /// What the subject sent for each message, without TLS's overhead.
    pub wire_bytes: f64,
    /// How far the subject's resident memory rose above its size at start.
    pub peak_bytes: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub p50_us: Option<f64>,
}

impl Results {
    pub fn load(path: &Path) -> Outcome<Self> {
        match std::fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            bytes => serde_json::from_slice(&bytes?).map_err(|error| format!("{}: {error}", path.display()).into()),
        }
    }

    pub fn save(&self, path: &Path) -> Outcome {
        std::fs::create_dir_all(path.parent().ok_or("the data file has no directory")?)?;
        // One row a line keeps the file short and its diffs readable.
        let json = serde_json::to_string(self)?.replace(r#"{"subject":"#, "\n{\"subject\":");
        Ok(std::fs::write(path, json + "\n")?)
    }

    /// Forgets runs from another machine: the file describes only one.
    pub fn move_to(&mut self, machine: Machine) {
        if machine != self.machine && !self.runs.is_empty() {
            eprintln!("Replacing the results from another machine ({})", self.machine);
            self.runs.clear();
        }
        self.machine = machine;
    }
}

impl Row {
    pub fn new(subject: &str) -> Self {
        Self { subject: subject.to_owned(), samples: Vec::new(), error: None }
    }

    pub fn median(&self, of: fn(&Sample) -> f64) -> f64 {
        let values = self.sorted(of);
        f64::midpoint(values[(values.len() - 1) / 2], values[values.len() / 2])
    }

    pub fn figure(&self) -> f64 {
        self.median(|sample| sample.figure)
    }

    /// The figure's lowest and highest rounds.
    pub fn range(&self) -> (f64, f64) {
        let figures = self.sorted(|sample| sample.figure);
        (figures[0], figures[figures.len() - 1])
    }

    fn sorted(&self, of: fn(&Sample) -> f64) -> Vec<f64> {
        let mut values: Vec<_> = self.samples.iter().map(of).collect();
        values.sort_by(f64::total_cmp);
        values
    }
}

impl Sample {
    /// Drops digits that are only noise.
    pub fn rounded(self) -> Self {
        let round = |value: f64, scale: f64| (value * scale).round() / scale;
        Self {
            figure: round(self.figure, 10.0),
            cpu_us: round(self.cpu_us, 10_000.0),
            wire_bytes: round(self.wire_bytes, 10.0),
            p50_us: self.p50_us.map(|p50| round(p50, 10.0)),
            ..self
        }
    }
}
