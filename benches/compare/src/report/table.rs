//! Markdown tables of medians and their ratios.

use super::{best, comparisons, grouped, measured};
use crate::results::{Results, Row, Run};
use crate::subjects::{Idiom, Library, Subject};
use crate::workloads::{Job, Workload};

const RATIO_HEADINGS: [&str; 3] = ["÷ floor", "÷ best other default", "÷ best other"];

/// One line for each workload: halyard-ws against the rest.
pub fn summary(results: &Results) -> String {
    let headings = [&["Workload", "Unit", "halyard", "Spread"], &RATIO_HEADINGS[..], &["Best other"]].concat();
    let mut text = format!("## Summary\n\n{}", header(&headings));
    for (workload, run) in comparisons(results) {
        let Some((_, ours)) = measured(run).find(|(subject, _)| subject.name == "halyard") else { continue };
        let unit = format!("{}{}", workload.unit(), if workload.lower_is_better() { " (lower is better)" } else { "" });
        let mut cells = vec![workload.name.to_owned(), unit, grouped(ours.figure()), spread(ours)];
        cells.extend(ratios(workload, run, ours));
        let rival = best(workload, run, Subject::is_rival);
        cells.push(rival.map_or_else(String::new, |row| format!("{} ({})", row.subject, grouped(row.figure()))));
        text += &line(&cells);
    }
    text
}

/// One workload, with every subject.
pub fn table(workload: &Workload, run: &Run) -> String {
    let timed = workload.job != Job::Idle;
    let mut text = format!("## {}\n\n{}. ", workload.name, workload.description());
    if timed {
        text += &format!(
            "Rounds: {} of {} s; {:.0}% of the cores' time was stolen. ",
            run.rounds,
            run.seconds,
            run.stolen * 100.0
        );
    }
    text += &format!("Revision `{}`.\n\n", run.revision);

    let mut headings = vec!["Subject", "Idiom", workload.unit(), "Spread"];
    headings.extend(RATIO_HEADINGS);
    headings.extend((workload.job == Job::Latency).then_some("p50 µs"));
    headings.extend(timed.then_some("CPU µs each"));
    headings.extend((timed && workload.is_compressed()).then_some("Wire bytes"));
    text += &header(&headings);

    for (subject, row) in measured(run) {
        let mut cells = vec![subject.name.to_owned(), subject.label.to_owned(), grouped(row.figure()), spread(row)];
        cells.extend(ratios(workload, run, row));
        let p50 = row.median(|sample| sample.p50_us.unwrap_or_default());
        cells.extend((workload.job == Job::Latency).then(|| format!("{p50:.1}")));
        cells.extend(timed.then(|| format!("{:.3}", row.median(|sample| sample.cpu_us))));
        cells.extend((timed && workload.is_compressed()).then(|| grouped(row.median(|sample| sample.wire_bytes))));
        text += &line(&cells);
    }
    for row in &run.rows {
        if let Some(error) = &row.error {
            text += &line(&[row.subject.clone(), format!("failed: {error}")]);
        }
    }
    text
}

/// The first two columns hold words, and the others figures.
pub fn header(headings: &[&str]) -> String {
    let rule: Vec<_> = (0..headings.len()).map(|column| if column < 2 { "---" } else { "---:" }).collect();
    line(headings) + &line(&rule)
}

pub fn line(cells: &[impl std::borrow::Borrow<str>]) -> String {
    format!("| {} |\n", cells.join(" | "))
}

fn ratios(workload: &Workload, run: &Run, row: &Row) -> [String; 3] {
    [
        best(workload, run, |subject| subject.library == Library::Floor),
        best(workload, run, |subject| subject.is_rival() && subject.idiom == Idiom::Plain),
        best(workload, run, Subject::is_rival),
    ]
    .map(|other| other.map_or_else(String::new, |other| format!("{:.2}", row.figure() / other.figure())))
}

fn spread(row: &Row) -> String {
    let (lowest, highest) = row.range();
    if row.samples.len() < 2 { String::new() } else { format!("{:.0}%", (highest - lowest) / row.figure() * 100.0) }
}
