//! The command line.

use std::path::PathBuf;

use crate::Outcome;
use crate::subjects::{SUBJECTS, Subject};
use crate::workloads::{USUAL, Workload};

const USAGE: &str = "usage: compare [--workloads A,B] [--servers A,B] [--rounds N] [--turns N] [--baseline PROGRAM] \
                     [--out DIR] [--publish] [--report-only]";

pub struct Options {
    pub workloads: Vec<&'static Workload>,
    pub subjects: Vec<&'static Subject>,
    pub rounds: usize,
    pub turns: usize,
    pub baseline: Option<PathBuf>,
    pub out: PathBuf,
    pub publishes: bool,
    pub report_only: bool,
}

impl Options {
    pub fn parse(arguments: &[String]) -> Outcome<Self> {
        let mut options = Self {
            workloads: USUAL.iter().collect(),
            subjects: SUBJECTS.iter().collect(),
            rounds: 12,
            turns: 6,
            baseline: None,
            out: concat!(env!("CARGO_MANIFEST_DIR"), "/target/results").into(),
            publishes: false,
            report_only: false,
        };
        let mut arguments = arguments.iter();
        while let Some(argument) = arguments.next() {
            let mut value = || arguments.next().ok_or(USAGE);
            match argument.as_str() {
                "--workloads" => {
                    options.workloads = value()?.split(',').map(Workload::named).collect::<Outcome<_>>()?
                }
                "--servers" => options.subjects = value()?.split(',').map(Subject::named).collect::<Outcome<_>>()?,
                "--rounds" => options.rounds = value()?.parse()?,
                "--turns" => options.turns = value()?.parse()?,
                "--baseline" => options.baseline = Some(value()?.into()),
                "--out" => options.out = value()?.into(),
                "--publish" => options.publishes = true,
                "--report-only" => options.report_only = true,
                _ => return Err(USAGE.into()),
            }
        }
        if options.rounds == 0 {
            return Err("--rounds must be above zero".into());
        }
        Ok(options)
    }
}

/// The entry of `all` called `name`, or an error that lists the names.
pub fn find<T>(
    all: impl Iterator<Item = &'static T> + Clone,
    name: &str,
    name_of: fn(&T) -> &str,
) -> Outcome<&'static T> {
    all.clone()
        .find(|entry| name_of(entry) == name)
        .ok_or_else(|| format!("{name:?} is not one of {}", all.map(name_of).collect::<Vec<_>>().join(", ")).into())
}
