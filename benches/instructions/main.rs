//! Counts the instructions for each message on the main paths with callgrind, which no busy machine disturbs.
//!
//! `cargo bench --bench instructions` fails if a path takes 5% more than in `baseline.txt`. After `--`, names choose
//! workloads, and `--save` rewrites the baseline. The counts hold for one compiler and kind of processor.

mod replay;
#[path = "../support/mod.rs"]
mod support;
mod workloads;

use std::error::Error;
use std::process::Command;

use workloads::{WORKLOADS, Workload};

const BASELINE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/instructions/baseline.txt");
const TOLERANCE: f64 = 1.05;
const ROUNDS: usize = 100;

fn main() -> Result<(), Box<dyn Error>> {
    let Some(arguments) = support::arguments() else { return Ok(()) };
    if let [flag, name, rounds] = &arguments[..]
        && flag == "--run"
    {
        let workload = WORKLOADS.iter().find(|workload| workload.name == name).ok_or("no such workload")?;
        tokio::runtime::Builder::new_current_thread().enable_time().build()?.block_on(workload.run(rounds.parse()?));
        return Ok(());
    }
    let saves = arguments.iter().any(|argument| argument == "--save");
    let is_chosen = |name: &str| saves || arguments.is_empty() || arguments.iter().any(|chosen| chosen == name);
    let (baseline, mut table, mut slower) = (std::fs::read_to_string(BASELINE)?, String::new(), Vec::new());
    for workload in WORKLOADS.iter().filter(|workload| is_chosen(workload.name)) {
        // The difference between two runs leaves out starting and ending.
        let count =
            (instructions(workload, 2 * ROUNDS)? - instructions(workload, ROUNDS)?) / (ROUNDS * workload.messages());
        let before = baseline.lines().find_map(|line| line.strip_prefix(workload.name)?.trim().parse::<usize>().ok());
        // A workload without a baseline fails.
        let ratio = before.map_or(f64::INFINITY, |before| count as f64 / before as f64);
        println!("{:<14}{count:>8} instructions a message, {ratio:.2} of the baseline", workload.name);
        table += &format!("{:<14}{count:>8}\n", workload.name);
        slower.extend((ratio > TOLERANCE).then_some(workload.name));
    }
    if saves {
        std::fs::write(BASELINE, table)?;
    } else if !slower.is_empty() {
        return Err(format!("slower than the baseline: {}", slower.join(", ")).into());
    }
    Ok(())
}

/// Leaves the profile in the target directory, for `callgrind_annotate`.
fn instructions(workload: &Workload, rounds: usize) -> Result<usize, Box<dyn Error>> {
    let program = std::env::current_exe()?;
    let profile = program.with_file_name(format!("callgrind.{}", workload.name));
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["--quiet", "--tool=callgrind", &format!("--callgrind-out-file={}", profile.display())]);
    let status = valgrind.arg(program).args(["--bench", "--run", workload.name, &rounds.to_string()]).status();
    if !status.map_err(|error| format!("cannot run valgrind: {error}"))?.success() {
        return Err(format!("{} failed", workload.name).into());
    }
    let profile = std::fs::read_to_string(profile)?;
    Ok(profile
        .lines()
        .find_map(|line| line.strip_prefix("totals: "))
        .ok_or("a profile without totals")?
        .trim()
        .parse()?)
}
