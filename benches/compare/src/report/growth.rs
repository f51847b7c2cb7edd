//! The check that the time and memory of halyard-ws grow linearly with the size of a workload.

use super::measured;
use super::table::{header, line};
use crate::results::{Results, Row};
use crate::workloads::{Job, WORKLOADS, Workload};

/// Linear growth is 10 and quadratic growth 100. The margin is for data that no longer fits the CPU's caches.
const LIMIT: f64 = 25.0;
/// Smaller rises in resident memory are mostly code pages and the allocator's rounding.
const MEMORY_RESOLUTION: f64 = 1_048_576.0;

/// One side of a pair of workloads.
struct Cost<'a> {
    workload: &'static Workload,
    row: &'a Row,
}

struct Growth<'a> {
    small: Cost<'a>,
    large: Cost<'a>,
}

pub fn table(results: &Results) -> String {
    let rows: String = pairs(results).map(|growth| growth.line()).collect();
    if rows.is_empty() {
        return rows;
    }
    let headings = ["Workload", "At ten times the size", "CPU µs each", "Time ×", "Peak MiB", "Memory ×", "Linear"];
    format!(
        "\n## Growth\n\nhalyard-ws at ten times the message size, batch or number of connections. Time is the CPU time \
         for one batch on every connection. Memory is the rise in resident memory, over that of the smaller \
         workload, taken as at least 1 MiB and, for an echo, at least its bytes in flight. \
         Linear growth is 10 ×; the check fails above {LIMIT} ×.\n\n{}{rows}",
        header(&headings)
    )
}

pub fn problems(results: &Results) -> impl Iterator<Item = String> {
    pairs(results).filter(|growth| !growth.is_linear()).map(|Growth { small, large }| {
        format!("from {} to {}, costs grow more than {LIMIT} times", small.workload.name, large.workload.name)
    })
}

fn pairs(results: &Results) -> impl Iterator<Item = Growth<'_>> {
    let cost = |name: &str| {
        let (_, row) = measured(results.runs.get(name)?).find(|(subject, _)| subject.name == "halyard")?;
        Some(Cost { workload: Workload::named(name).ok()?, row })
    };
    WORKLOADS.iter().filter_map(move |workload| {
        let mut pair = [cost(workload.scales?)?, cost(workload.name)?];
        pair.sort_by_key(|cost| cost.messages() * cost.workload.size);
        let [small, large] = pair;
        Some(Growth { small, large })
    })
}

impl Cost<'_> {
    fn messages(&self) -> usize {
        self.workload.connections * self.workload.batch
    }

    fn cpu_us(&self) -> f64 {
        self.row.median(|sample| sample.cpu_us)
    }

    fn peak_bytes(&self) -> f64 {
        self.row.median(|sample| sample.peak_bytes)
    }
}

impl Growth<'_> {
    fn time(&self) -> Option<f64> {
        let total = |cost: &Cost<'_>| cost.cpu_us() * cost.messages() as f64;
        (self.small.workload.job != Job::Idle).then(|| total(&self.large) / total(&self.small))
    }

    fn memory(&self) -> f64 {
        // Smaller messages can wait whole in the kernel's buffers, where larger ones have to be held by the process.
        let echoes = self.small.workload.job == Job::Echo;
        let in_flight = if echoes { (self.small.messages() * self.small.workload.size) as f64 } else { 0.0 };
        self.large.peak_bytes() / self.small.peak_bytes().max(in_flight).max(MEMORY_RESOLUTION)
    }

    fn is_linear(&self) -> bool {
        self.time().is_none_or(|time| time <= LIMIT) && self.memory() <= LIMIT
    }

    fn line(&self) -> String {
        let Self { small, large } = self;
        let mebibytes = |cost: &Cost<'_>| cost.peak_bytes() / f64::from(1 << 20);
        line(&[
            small.workload.name.to_owned(),
            large.workload.description(),
            self.time().map_or_else(String::new, |_| format!("{:.3} → {:.3}", small.cpu_us(), large.cpu_us())),
            self.time().map_or_else(String::new, |time| format!("{time:.1}")),
            format!("{:.1} → {:.1}", mebibytes(small), mebibytes(large)),
            format!("{:.1}", self.memory()),
            if self.is_linear() { "yes" } else { "**no**" }.to_owned(),
        ])
    }
}
