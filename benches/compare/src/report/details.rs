//! A table for each workload, with every subject.

use super::markdown::{rounded, table, whole};
use super::{CPU, Comparison, IDLE, P50, P99, RATE, WIRE, comparisons, growth};
use crate::results::{Results, Row};
use crate::subjects::Subject;
use crate::workloads::Job;

type Column = (&'static str, fn(&Row, &Row) -> String);

const SPEED: [Column; 4] = [
    ("Each second", |_, row| rounded(row.median(RATE))),
    ("µs each", |_, row| rounded(row.median(CPU))),
    ("Lead in processor time", |ours, row| row.over(ours, CPU).to_string()),
    ("Lead in rate", |ours, row| ours.over(row, RATE).to_string()),
];
const SIZE: Column = ("Bytes on the wire", |_, row| whole(row.median(WIRE)));
const LATENCY: [Column; 5] = [
    ("Median, µs", |_, row| rounded(row.median(P50))),
    ("Lead in the median", |ours, row| row.over(ours, P50).to_string()),
    ("99th percentile, µs", |_, row| rounded(row.median(P99))),
    ("Lead in that percentile", |ours, row| row.over(ours, P99).to_string()),
    SPEED[1],
];
const MEMORY: Column = ("Bytes for each connection", |_, row| whole(row.median(IDLE)));

pub fn page(results: &Results, is_shown: fn(&Subject) -> bool) -> String {
    let Results { revision, machine, .. } = results;
    let mut page = format!(
        "# Every subject's figures\n\n`compare` generated this page for revision `{revision}`, on: {machine}.\n\
         A lead is that of `halyard` over the row's subject. [The README](README.md) has the method.\n"
    );
    page.extend(comparisons(results).map(|comparison| section(comparison, is_shown)));
    page.extend(growth::details(results));
    page
}

fn section(comparison: Comparison<'_>, is_shown: fn(&Subject) -> bool) -> String {
    let Comparison { workload, run, ours } = comparison;
    let columns: Vec<_> = match workload.job {
        Job::Idle => vec![MEMORY],
        Job::Latency => LATENCY.into(),
        _ => SPEED.into_iter().chain(workload.is_compressed().then_some(SIZE)).collect(),
    };
    let mut text = format!("\n## {}\n\n{}.\n", workload.name, workload.description());
    if workload.job != Job::Idle {
        let (turns, rounds, stolen) = (ours.rounds.iter().flatten().count(), ours.rounds.len(), run.stolen * 100.0);
        text += &format!(
            "Each subject had {turns} turns in {rounds} rounds. Other machines took {stolen:.0}% of the cores' time.\n"
        );
    }
    let headings: Vec<_> =
        ["Subject", "How it runs"].into_iter().chain(columns.iter().map(|column| column.0)).collect();
    let rows = comparison.rows().filter(|(subject, _)| is_shown(subject)).map(|(subject, row)| {
        let figures = columns.iter().map(|(_, cell)| cell(ours, row));
        [subject.name, subject.label].map(str::to_owned).into_iter().chain(figures).collect()
    });
    text + "\n" + &table(&headings, 2, rows).unwrap_or_default()
}
