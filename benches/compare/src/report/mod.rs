//! Turns the data file into tables and a chart.

mod chart;
mod growth;
mod table;

use std::path::Path;

pub use self::table::table;
use crate::Outcome;
use crate::results::{Results, Row, Run};
use crate::subjects::Subject;
use crate::workloads::{WORKLOADS, Workload};

pub fn write(results: &Results, directory: &Path) -> Outcome {
    if results.runs.is_empty() {
        return Err("there are no results".into());
    }
    let mut page = format!(
        "# Results\n\nGenerated from `results.json` by `compare`; [its README](../README.md) explains the columns.\n\n\
         Machine: {}.\n\n![The best result of each crate on each workload](chart.svg)\n\n",
        results.machine
    );
    page += &table::summary(results);
    page += &growth::table(results);
    for (workload, run) in comparisons(results) {
        page += &format!("\n{}", table(workload, run));
    }
    std::fs::write(directory.join("README.md"), page)?;
    Ok(std::fs::write(directory.join("chart.svg"), chart::svg(results))?)
}

/// Fails if a subject did, or if a cost of ours grows faster than its workload.
pub fn check(results: &Results) -> Outcome {
    let failures = results.runs.iter().flat_map(|(workload, run)| {
        run.rows.iter().filter_map(move |row| Some(format!("{workload}: {}: {}", row.subject, row.error.as_ref()?)))
    });
    let problems: Vec<_> = failures.chain(growth::problems(results)).collect();
    if problems.is_empty() { Ok(()) } else { Err(problems.join("\n").into()) }
}

/// The measured workloads that compare crates, in their usual order.
fn comparisons(results: &Results) -> impl Iterator<Item = (&'static Workload, &Run)> {
    let workloads = WORKLOADS.iter().filter(|workload| workload.scales.is_none());
    workloads.filter_map(|workload| Some((workload, results.runs.get(workload.name)?)))
}

/// The rows that have figures.
fn measured(run: &Run) -> impl Iterator<Item = (&'static Subject, &Row)> {
    let rows = run.rows.iter().filter(|row| row.error.is_none() && !row.samples.is_empty());
    rows.filter_map(|row| Some((Subject::named(&row.subject).ok()?, row)))
}

/// The row with the best median among the subjects that `among` selects.
fn best<'a>(workload: &Workload, run: &'a Run, among: impl Fn(&Subject) -> bool) -> Option<&'a Row> {
    let rows = measured(run).filter(|(subject, _)| among(subject)).map(|(_, row)| row);
    let order = |a: &&Row, b: &&Row| a.figure().total_cmp(&b.figure());
    if workload.lower_is_better() { rows.min_by(order) } else { rows.max_by(order) }
}

/// A whole number with thousands separators.
fn grouped(value: f64) -> String {
    let mut digits = format!("{:.0}", value.abs());
    for position in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(position, ',');
    }
    if value <= -0.5 { format!("-{digits}") } else { digits }
}
