//! Measures halyard-ws beside other Rust WebSocket crates, on loopback. See README.md.

mod certificate;
mod load;
mod machine;
mod options;
mod peers;
mod process;
mod report;
mod results;
mod rounds;
mod statistics;
mod subjects;
mod upgrade;
mod workloads;

use std::process::ExitCode;
use std::time::Instant;

use crate::options::Options;
use crate::results::Results;
use crate::rounds::Programs;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// The repository.
const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let outcome = match arguments.split_first() {
        Some((first, rest)) if first == "peer" => peers::main(rest),
        Some((first, rest)) if first == "load" => load::main(rest),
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
    let (mut results, mut problems) = (Results::load(&data)?, Vec::new());
    if !options.report_only {
        results.start_over_unless_from(machine::revision(), machine::describe()?);
        let programs = Programs::find(options.baseline.clone())?;
        for workload in &options.workloads {
            let start = Instant::now();
            results.runs.remove(workload.name);
            match rounds::measure(workload, &programs, options) {
                Ok(run) => drop(results.runs.insert(workload.name.to_owned(), run)),
                Err(error) => problems.push(format!("{}: {error}", workload.name)),
            }
            results.save(&data)?;
            eprintln!("{} took {:.1} s", workload.name, start.elapsed().as_secs_f64());
        }
    }
    report::write(&results, &options.out)?;
    eprintln!("The data, tables and chart are in {}", options.out.display());
    if options.publishes && problems.is_empty() {
        report::publish(&results)?;
    }
    problems.extend(report::growth::problems(&results));
    if problems.is_empty() { Ok(()) } else { Err(problems.join("\n").into()) }
}
