//! How time and memory grow with the size of a workload, and the check that those of halyard-ws grow linearly.

use super::CPU;
use super::markdown::{rounded, table};
use crate::results::{Results, Row};
use crate::statistics::Estimate;
use crate::workloads::{Job, MIB, Workload};

/// Linear growth is 10 and quadratic growth 100. The margin is for data that no longer fits the processor's caches.
const LIMIT: f64 = 25.0;
/// Smaller rises in resident memory are mostly code pages and the allocator's rounding.
const MEMORY_RESOLUTION: f64 = MIB as f64;

/// One side of a pair of workloads.
struct Cost<'a> {
    workload: &'static Workload,
    row: &'a Row,
}

/// One subject at two sizes.
struct Growth<'a> {
    title: &'static str,
    small: Cost<'a>,
    large: Cost<'a>,
}

/// The messages of 1 MiB and 10 MiB, beside the floors that hold them whole.
pub fn time_table(results: &Results) -> Option<String> {
    let rows = pairs(results).filter(|growth| growth.small.workload.size == MIB).filter_map(|growth| {
        let server = match growth.small.row.subject.as_str() {
            "halyard" => "halyard-ws",
            "halyard-untrimmed" => "halyard-ws, freed memory kept",
            "floor-whole" => "Floor, new buffers",
            _ => "Floor, kept buffers",
        };
        Some(vec![server.to_owned(), rounded(growth.large.row.median(CPU) / 1000.0), growth.time()?.to_string()])
    });
    table(&["Server", "ms for 10 MiB", "Multiple of 1 MiB"], 1, rows)
}

pub fn details(results: &Results) -> Option<String> {
    let headings = ["Workloads", "Subject", "µs each", "Time ×", "Peak MiB", "Memory ×"];
    let table = table(&headings, 2, pairs(results).map(|growth| growth.cells()))?;
    Some(format!("\n## Growth\n\n{table}"))
}

pub fn problems(results: &Results) -> impl Iterator<Item = String> {
    let ours = pairs(results).filter(|growth| growth.small.row.subject.starts_with("halyard"));
    ours.filter(|growth| !growth.is_linear()).map(|growth| format!("{}: costs grow over {LIMIT} times", growth.title))
}

fn pairs(results: &Results) -> impl Iterator<Item = Growth<'_>> {
    let runs = Workload::all().filter_map(|scaled| Some((scaled, scaled.original()?, results.runs.get(scaled.name)?)));
    runs.flat_map(|(scaled, original, run)| {
        run.rows.iter().filter(|row| row.workload == scaled.name).filter_map(move |row| {
            let other =
                run.rows.iter().find(|other| other.subject == row.subject && other.workload == original.name)?;
            let mut pair = [Cost { workload: scaled, row }, Cost { workload: original, row: other }];
            pair.sort_by_key(|cost| cost.messages() * cost.workload.size);
            let [small, large] = pair;
            Some(Growth { title: scaled.title, small, large })
        })
    })
}

impl Cost<'_> {
    fn messages(&self) -> usize {
        self.workload.connections * self.workload.batch
    }

    fn peak_bytes(&self) -> f64 {
        self.row.median(|turn| turn.peak_bytes)
    }
}

impl Growth<'_> {
    /// Of the processor time for one batch on every connection.
    fn time(&self) -> Option<Estimate> {
        (self.small.workload.job != Job::Idle).then(|| {
            let Estimate { median, low, high } = self.large.row.over(self.small.row, CPU);
            let messages = self.large.messages() as f64 / self.small.messages() as f64;
            Estimate { median: median * messages, low: low * messages, high: high * messages }
        })
    }

    fn memory(&self) -> f64 {
        // Smaller messages can wait whole in the kernel's buffers, where larger ones have to be held by the process.
        let echoes = self.small.workload.job == Job::Echo;
        let in_flight = if echoes { (self.small.messages() * self.small.workload.size) as f64 } else { 0.0 };
        self.large.peak_bytes() / self.small.peak_bytes().max(in_flight).max(MEMORY_RESOLUTION)
    }

    fn is_linear(&self) -> bool {
        // Page faults are most of this subject's time for large messages. `halyard-untrimmed` shows the library's own.
        let is_timed = self.small.workload.size < MIB || self.small.row.subject != "halyard";
        self.time().filter(|_| is_timed).is_none_or(|time| time.median <= LIMIT) && self.memory() <= LIMIT
    }

    fn cells(&self) -> Vec<String> {
        let both = |of: fn(&Cost<'_>) -> f64| format!("{} → {}", rounded(of(&self.small)), rounded(of(&self.large)));
        vec![
            self.title.to_owned(),
            self.small.row.subject.clone(),
            self.time().map(|_| both(|cost| cost.row.median(CPU))).unwrap_or_default(),
            self.time().map(|time| time.to_string()).unwrap_or_default(),
            both(|cost| cost.peak_bytes() / MIB as f64),
            format!("{:.1}", self.memory()),
        ]
    }
}
