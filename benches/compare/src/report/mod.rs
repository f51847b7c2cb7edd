//! Turns the data file into tables and a chart.

mod chart;
mod details;
pub mod growth;
mod markdown;
mod summary;

use std::fs;
use std::path::Path;

use crate::results::{Figure, Results, Row, Run};
use crate::statistics::Estimate;
use crate::subjects::{Idiom, Library, Subject};
use crate::workloads::{Job, Workload};
use crate::{Outcome, ROOT};

const RATE: Figure = |turn| turn.rate;
const CPU: Figure = |turn| turn.cpu_us;
const WIRE: Figure = |turn| turn.wire_bytes;
const P50: Figure = |turn| turn.p50_us;
const P99: Figure = |turn| turn.p99_us;
const IDLE: Figure = |turn| turn.idle_bytes;

/// Prints the summary, and writes it to `directory` with the details and the chart.
pub fn write(results: &Results, directory: &Path) -> Outcome {
    let tables = summary::tables(results).into_iter().chain(summary::baseline(results));
    let summary: String = tables.map(|(heading, table)| format!("## {heading}\n\n{table}\n")).collect();
    print!("{summary}");
    fs::write(directory.join("summary.md"), summary)?;
    fs::write(directory.join("details.md"), details::page(results, |_| true))?;
    Ok(fs::write(directory.join("chart.svg"), chart::svg(results))?)
}

/// Puts the tables and the chart into the repository's pages, which leave out any baseline.
pub fn publish(results: &Results) -> Outcome {
    let (root, path) = (Path::new(ROOT), Path::new(ROOT).join("docs/performance.md"));
    let mut page = fs::read_to_string(&path)?;
    for (heading, table) in summary::tables(results) {
        page = markdown::replace_table(&page, heading, &table)
            .ok_or_else(|| format!("{} has no table under \"{heading}\"", path.display()))?;
    }
    fs::write(path, page)?;
    let details = details::page(results, |subject| subject.library != Library::HalyardBaseline);
    fs::write(root.join("benches/compare/RESULTS.md"), details)?;
    Ok(fs::write(root.join("docs/performance.svg"), chart::svg(results))?)
}

/// One workload's run, seen from halyard-ws.
#[derive(Clone, Copy)]
struct Comparison<'a> {
    workload: &'static Workload,
    run: &'a Run,
    ours: &'a Row,
}

/// The measured workloads that compare crates, in their usual order.
fn comparisons(results: &Results) -> impl Iterator<Item = Comparison<'_>> {
    Workload::all().filter(|workload| workload.scales.is_none()).filter_map(|workload| {
        let run = results.runs.get(workload.name)?;
        Some(Comparison { workload, run, ours: run.rows.iter().find(|row| row.subject == "halyard")? })
    })
}

impl<'a> Comparison<'a> {
    fn rows(&self) -> impl Iterator<Item = (&'static Subject, &'a Row)> + use<'a> {
        self.run.rows.iter().filter_map(|row| Some((Subject::named(&row.subject).ok()?, row)))
    }

    /// What the workload is about. Less of it is better.
    fn cost(&self) -> Figure {
        match self.workload.job {
            Job::Idle => IDLE,
            Job::Latency => P99,
            _ => CPU,
        }
    }

    /// The cost of `other` over ours, so above 1 where halyard-ws is ahead.
    fn lead_over(&self, other: &Row) -> Estimate {
        other.over(self.ours, self.cost())
    }

    /// The row with the least cost among the subjects that `among` selects.
    fn best(&self, among: impl Fn(&Subject) -> bool) -> Option<&'a Row> {
        let rows = self.rows().filter(|(subject, _)| among(subject)).map(|(_, row)| row);
        rows.min_by(|a, b| self.lead_over(a).median.total_cmp(&self.lead_over(b).median))
    }

    fn best_of(&self, library: Library) -> Option<&'a Row> {
        self.best(|subject| subject.library == library)
    }

    fn best_rival(&self) -> Option<&'a Row> {
        self.best(Subject::is_rival)
    }

    fn best_default_rival(&self) -> Option<&'a Row> {
        self.best(|subject| subject.is_rival() && subject.idiom == Idiom::Plain)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::Turn;

    /// One run of a single turn, from each row's subject, workload and processor time.
    fn results(rows: &[(&str, &str, f64)]) -> Results {
        let row = |&(subject, workload, cpu_us): &(&str, &str, f64)| Row {
            subject: subject.to_owned(),
            workload: workload.to_owned(),
            rounds: vec![vec![Turn { cpu_us, rate: 1000.0, ..Turn::default() }]],
        };
        let run = Run { stolen: 0.0, rows: rows.iter().map(row).collect() };
        Results { runs: [(rows[0].1.to_owned(), run)].into(), ..Results::default() }
    }

    #[test]
    fn feed_and_send_each_get_their_lead_over_the_floor_and_the_cheapest_other_crate() {
        let costs = [("halyard", 2.0), ("halyard-send", 4.0), ("floor", 1.0), ("yawc", 8.0), ("sockudo-ws", 3.0)];
        let tables = summary::tables(&results(&costs.map(|(subject, cost)| (subject, "burst", cost))));
        let (_, echo) = tables.iter().find(|(heading, _)| *heading == "Echo").unwrap();
        assert!(echo.contains("`feed` | 1,000 | 2.00 | 0.50 (0.50–0.50) | 1.50 (1.50–1.50) |"), "{echo}");
        assert!(echo.contains("`send` | 1,000 | 4.00 | 0.25 (0.25–0.25) | 0.75 (0.75–0.75) |"), "{echo}");
    }

    #[test]
    fn the_growth_check_passes_linear_costs_and_fails_quadratic_ones() {
        let problems = |large, small, cost| {
            growth::problems(&results(&[("halyard", large, cost), ("halyard", small, 1.0)])).count()
        };
        assert_eq!([10.0, 100.0].map(|cost| problems("1m-x10", "1m", cost)), [0, 1]);
        // Ten times the messages cost the same each, if growth is linear.
        assert_eq!([1.0, 10.0].map(|cost| problems("burst-x10", "burst", cost)), [0, 1]);
    }
}
