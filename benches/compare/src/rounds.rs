//! Rounds in which all subjects of a workload run side by side, and take short turns under load.

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Instant;

use tempfile::TempDir;

use crate::load::{Pace, TURN};
use crate::options::Options;
use crate::results::{Row, Run, Turn};
use crate::statistics::median;
use crate::subjects::{Library, Subject};
use crate::workloads::{Job, Workload};
use crate::{Outcome, machine};

/// The fewest turns whose median ignores one that was disturbed.
const MIN_TURNS: usize = 3;

/// The programs that subjects run.
pub struct Programs {
    compare: PathBuf,
    halyard: PathBuf,
    /// Holds a second file, so that the copy also differs in where its code lies in memory.
    copy: TempDir,
    baseline: Option<PathBuf>,
}

const SERVER: &str = "halyard-server";

impl Programs {
    pub fn find(baseline: Option<PathBuf>) -> Outcome<Self> {
        let compare = std::env::current_exe()?;
        let (halyard, copy) = (compare.with_file_name(SERVER), TempDir::new()?);
        std::fs::copy(&halyard, copy.path().join(SERVER)).map_err(|error| format!("{}: {error}", halyard.display()))?;
        Ok(Self { compare, halyard, copy, baseline })
    }

    fn of(&self, subject: &Subject) -> Option<PathBuf> {
        match subject.library {
            Library::Halyard | Library::HalyardUntrimmed => Some(self.halyard.clone()),
            Library::HalyardCopy => Some(self.copy.path().join(SERVER)),
            Library::HalyardBaseline => self.baseline.clone(),
            _ => Some(self.compare.clone()),
        }
    }
}

pub fn measure(workload: &'static Workload, programs: &Programs, options: &Options) -> Outcome<Run> {
    // A workload that checks growth takes turns with its original, so that the two sizes are paired as well.
    let sizes: Vec<_> = [Some(workload), workload.original()].into_iter().flatten().collect();
    let (mut rows, mut commands) = (Vec::new(), Vec::new());
    for subject in options.subjects.iter().filter(|subject| subject.runs(workload)) {
        let Some(program) = programs.of(subject) else { continue };
        for size in &sizes {
            rows.push(Row { subject: subject.name.to_owned(), workload: size.name.to_owned(), rounds: Vec::new() });
            let mut command = Command::new(&programs.compare);
            command.args(["load", subject.name, size.name]).arg(&program);
            commands.push(command);
        }
    }
    if rows.is_empty() {
        return Err("none of the chosen subjects runs it".into());
    }

    let before = machine::stolen_and_total_ticks();
    if workload.job == Job::Idle {
        // Resident memory repeats from round to round, and does not depend on the machine's pace.
        for (row, command) in rows.iter_mut().zip(&mut commands) {
            row.rounds.push(vec![Load::start(command)?.ready()?.take_turn(Pace::Full)?]);
        }
    } else {
        for _ in 0..options.rounds {
            let turns = round(workload, &mut commands, options.turns)?;
            rows.iter_mut().zip(turns).for_each(|(row, turns)| row.rounds.push(turns));
        }
    }
    let ticks = before.zip(machine::stolen_and_total_ticks());
    let stolen = ticks.map_or(0.0, |(before, after)| (after.0 - before.0) / (after.1 - before.1).max(1.0));
    Ok(Run { stolen, rows })
}

/// Starts every subject afresh, and returns the turns of each.
fn round(workload: &Workload, commands: &mut [Command], turns: usize) -> Outcome<Vec<Vec<Turn>>> {
    let loads = commands.iter_mut().map(Load::start).collect::<Outcome<Vec<_>>>()?;
    let mut loads = loads.into_iter().map(Load::ready).collect::<Outcome<Vec<_>>>()?;
    let warm_ups = loads.iter_mut().map(|load| load.take_turn(Pace::Full)).collect::<Outcome<Vec<_>>>()?;
    let pace = match workload.job {
        Job::Latency => Pace::PerSecond(median(warm_ups.iter().map(|turn| turn.rate)) / 2.0),
        _ => Pace::Full,
    };

    let (mut taken, mut order) = (vec![Vec::new(); loads.len()], Vec::from_iter(0..loads.len()));
    let (start, allowed) = (Instant::now(), TURN.mul_f64((turns * loads.len()) as f64));
    while taken[0].len() < MIN_TURNS || start.elapsed() < allowed {
        // In a fixed or rotating order, each subject would always inherit the caches of the same other one.
        fastrand::shuffle(&mut order);
        for &index in &order {
            taken[index].push(loads[index].take_turn(pace)?);
        }
    }
    loads.into_iter().try_for_each(Load::finish)?;
    Ok(taken)
}

/// A `compare load` process, with its subject. Each subject has one, because a single process may not be allowed the
/// descriptors for the connections of all.
struct Load {
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl Load {
    fn start(command: &mut Command) -> Outcome<Self> {
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        Ok(Self { answers: BufReader::new(process.stdout.take().ok_or("no pipe")?), process })
    }

    fn ready(mut self) -> Outcome<Self> {
        self.answer()?;
        Ok(self)
    }

    fn take_turn(&mut self, pace: Pace) -> Outcome<Turn> {
        let order = serde_json::to_string(&pace)? + "\n";
        self.process.stdin.as_mut().ok_or("no pipe")?.write_all(order.as_bytes())?;
        Ok(serde_json::from_str(&self.answer()?)?)
    }

    fn answer(&mut self) -> Outcome<String> {
        let mut line = String::new();
        if self.answers.read_line(&mut line)? == 0 { Err("a subject failed".into()) } else { Ok(line) }
    }

    fn finish(mut self) -> Outcome {
        if self.process.wait()?.success() { Ok(()) } else { Err("a subject failed its last check".into()) }
    }
}

impl Drop for Load {
    /// Waiting closes the process's input, at which it ends its subject and exits.
    fn drop(&mut self) {
        let _ = self.process.wait();
    }
}
