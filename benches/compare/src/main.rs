//! Measures halyard-ws beside other Rust WebSocket crates, on loopback. See README.md.

mod certificate;
mod load;
mod machine;
mod options;
mod peers;
mod process;
mod report;
mod results;
mod subjects;
mod upgrade;
mod workloads;

use std::process::ExitCode;

use crate::machine::Machine;
use crate::options::Options;
use crate::process::Launcher;
use crate::results::{Results, Row, Run};
use crate::workloads::{Job, Workload};

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let outcome = match arguments.split_first() {
        Some((first, rest)) if first == "peer" => peers::main(rest),
        _ => Options::parse(&arguments).and_then(|options| compare(&options)),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("compare: {error}");
            ExitCode::FAILURE
        }
    }
}

fn compare(options: &Options) -> Outcome {
    let data = options.out.join("results.json");
    let mut results = Results::load(&data)?;
    if !options.report_only {
        results.move_to(Machine::describe()?);
        let revision = machine::revision();
        let launcher = Launcher::new(options.echo_server.clone())?;
        for workload in &options.workloads {
            let Some(run) = measure(&launcher, workload, options, &revision) else { continue };
            println!("{}", report::table(workload, &run));
            results.runs.insert(workload.name.to_owned(), run);
            results.save(&data)?;
        }
    }
    report::write(&results, &options.out)?;
    println!("The data, tables and chart are in {}", options.out.display());
    report::check(&results)
}

/// Subjects take turns within each round, so that a slow spell of the machine falls on all of them.
fn measure(launcher: &Launcher, workload: &Workload, options: &Options, revision: &str) -> Option<Run> {
    let subjects = options.subjects.iter().filter(|subject| subject.runs(workload));
    let mut rows: Vec<_> = subjects.map(|subject| (subject, Row::new(subject.name))).collect();
    // Resident memory repeats from round to round.
    let rounds = if workload.job == Job::Idle { 1 } else { options.rounds };
    let before = machine::stolen_and_total_ticks();
    for round in 0..rounds {
        for turn in 0..rows.len() {
            let index = (round + turn) % rows.len();
            let (subject, row) = &mut rows[index];
            if row.error.is_none() {
                match load::measure(launcher, subject, workload, options.duration) {
                    Ok(sample) => row.samples.push(sample),
                    Err(error) => row.error = Some(error.to_string()),
                }
            }
        }
    }
    let rows: Vec<_> = rows.into_iter().map(|(_, row)| row).collect();
    let ticks = before.zip(machine::stolen_and_total_ticks());
    let stolen = ticks.map_or(0.0, |(before, after)| (after.0 - before.0) / (after.1 - before.1).max(1.0));
    let seconds = options.duration.as_secs_f64();
    (!rows.is_empty()).then(|| Run { revision: revision.to_owned(), rounds, seconds, stolen, rows })
}
