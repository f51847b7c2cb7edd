//! The tables of docs/performance.md, each with the heading that it stands under there.

use super::markdown::{rounded, table, whole};
use super::{CPU, Comparison, IDLE, P50, P99, RATE, WIRE, comparisons, growth};
use crate::results::{Results, Row};
use crate::subjects::Library;
use crate::workloads::Job;

type Section = (&'static str, String);

pub fn tables(results: &Results) -> Vec<Section> {
    let of = |wanted: fn(Job) -> bool| comparisons(results).filter(move |it| wanted(it.workload.job));
    let echoes = || of(|job| !matches!(job, Job::Idle | Job::Latency | Job::FanOut)).flat_map(with_feed_and_send);
    let tables = [
        ("Method", method(results)),
        ("Echo", echo(echoes().filter(|(_, it)| !it.workload.is_compressed()))),
        ("Large messages", growth::time_table(results)),
        ("Compressed echo", compressed(echoes().filter(|(_, it)| it.workload.is_compressed()))),
        ("Latency", of(|job| job == Job::Latency).next().and_then(latency)),
        ("Broadcast", broadcast(of(|job| job == Job::FanOut))),
        ("Memory", memory(of(|job| job == Job::Idle))),
    ];
    tables.into_iter().filter_map(|(heading, table)| Some((heading, table?))).collect()
}

/// Every workload against the second build, with the copy to show what chance alone gives.
pub fn baseline(results: &Results) -> Option<Section> {
    let rows = comparisons(results).filter_map(|it| {
        let baseline = it.best_of(Library::HalyardBaseline)?;
        let in_rate = (it.workload.job != Job::Idle).then(|| it.ours.over(baseline, RATE).to_string());
        Some(vec![
            it.workload.name.to_owned(),
            rounded(it.ours.median(it.cost())),
            rounded(baseline.median(it.cost())),
            lead(it, Some(baseline)),
            in_rate.unwrap_or_default(),
            lead(it, it.best_of(Library::HalyardCopy)),
        ])
    });
    let headings = ["Workload", "Cost", "The baseline's", "Lead", "Lead in rate", "Lead over the copy"];
    Some(("Against the baseline", table(&headings, 1, rows)?))
}

fn method(results: &Results) -> Option<String> {
    let timed = comparisons(results).filter(|it| it.workload.job != Job::Latency);
    let copies = timed.filter_map(|it| Some(it.lead_over(it.best_of(Library::HalyardCopy)?).median));
    let range = copies.map(|lead| (lead, lead)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    let range = range.map(|(low, high)| format!("{low:.2} to {high:.2}")).unwrap_or_default();
    let row = vec![format!("`{}`", results.revision), results.machine.clone(), range];
    table(&["Revision", "Machine", "Leads over a copy of itself"], 2, [row])
}

fn echo<'a>(rows: impl Iterator<Item = (String, Comparison<'a>)>) -> Option<String> {
    let rows = rows.map(|(title, it)| {
        [speed(title, it.ours), vec![lead(it, it.best_of(Library::Floor)), lead(it, it.best_rival())]].concat()
    });
    table(&["Workload", "Messages/s", "µs each", "Lead over the floor", "Over the best crate"], 1, rows)
}

fn compressed<'a>(rows: impl Iterator<Item = (String, Comparison<'a>)>) -> Option<String> {
    let rows = rows.map(|(title, it)| {
        let beside = |row: Option<&Row>| row.map(|row| format!("{}, {} B", it.lead_over(row), whole(row.median(WIRE))));
        let rivals = [it.best_default_rival(), it.best_rival()].map(|row| beside(row).unwrap_or_default());
        [speed(title, it.ours), vec![format!("{} B", whole(it.ours.median(WIRE)))], rivals.into()].concat()
    });
    let headings = ["JSON", "Messages/s", "µs each", "Size", "Lead over the best default", "Over the best tuned"];
    table(&headings, 1, rows)
}

fn latency(it: Comparison<'_>) -> Option<String> {
    let servers = [
        (format!("halyard-ws, at {} messages/s", rounded(it.ours.median(RATE))), Some(it.ours)),
        ("The floor".to_owned(), it.best_of(Library::Floor)),
        ("The best other crate".to_owned(), it.best_rival()),
    ];
    let rows = servers.into_iter().filter_map(|(name, row)| {
        let other = row.filter(|row| row.subject != it.ours.subject);
        Some(vec![name, rounded(row?.median(P50)), rounded(row?.median(P99)), lead(it, other)])
    });
    table(&["Server", "Median, µs", "99th percentile, µs", "Lead in that percentile"], 1, rows)
}

fn broadcast<'a>(rows: impl Iterator<Item = Comparison<'a>>) -> Option<String> {
    let rows = rows.map(|it| [speed(it.workload.title.to_owned(), it.ours), vec![lead(it, it.best_rival())]].concat());
    table(&["Workload", "Deliveries/s", "µs each", "Lead"], 1, rows)
}

fn memory<'a>(rows: impl Iterator<Item = Comparison<'a>>) -> Option<String> {
    let rows = rows.map(|it| {
        let bytes = [Some(it.ours), it.best_default_rival(), it.best_rival()];
        let bytes = bytes.map(|row| row.map(|row| whole(row.median(IDLE))).unwrap_or_default());
        [vec![it.workload.title.to_owned()], bytes.into()].concat()
    });
    table(&["Idle connection", "halyard-ws", "Best default", "Best tuned"], 1, rows)
}

/// A row for `feed`, and one for `send` if that was measured too.
fn with_feed_and_send(it: Comparison<'_>) -> Vec<(String, Comparison<'_>)> {
    let title = it.workload.title;
    match it.run.rows.iter().find(|row| row.subject == "halyard-send") {
        Some(ours) => vec![(format!("{title}, `feed`"), it), (format!("{title}, `send`"), Comparison { ours, ..it })],
        None => vec![(title.to_owned(), it)],
    }
}

fn speed(title: String, row: &Row) -> Vec<String> {
    vec![title, rounded(row.median(RATE)), rounded(row.median(CPU))]
}

fn lead(it: Comparison<'_>, other: Option<&Row>) -> String {
    other.map(|other| it.lead_over(other).to_string()).unwrap_or_default()
}
