//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use crate::Outcome;
use crate::subjects::{SUBJECTS, Subject};
use crate::workloads::{WORKLOADS, Workload};

const USAGE: &str = "usage: compare [--workloads A,B] [--servers A,B] [--rounds N] [--secs S] [--out DIR] \
                     [--echo-server PATH] [--report-only]";

pub struct Options {
    pub workloads: Vec<&'static Workload>,
    pub subjects: Vec<&'static Subject>,
    pub rounds: usize,
    pub duration: Duration,
    pub out: PathBuf,
    pub echo_server: Option<PathBuf>,
    pub report_only: bool,
}

impl Options {
    pub fn parse(arguments: &[String]) -> Outcome<Self> {
        let mut options = Self {
            workloads: WORKLOADS.iter().collect(),
            subjects: SUBJECTS.iter().collect(),
            rounds: 9,
            duration: Duration::from_millis(150),
            out: concat!(env!("CARGO_MANIFEST_DIR"), "/results").into(),
            echo_server: None,
            report_only: false,
        };
        let mut arguments = arguments.iter();
        while let Some(flag) = arguments.next() {
            let mut value = || arguments.next().ok_or(USAGE);
            match flag.as_str() {
                "--workloads" => {
                    options.workloads = value()?.split(',').map(Workload::named).collect::<Outcome<_>>()?
                }
                "--servers" => options.subjects = value()?.split(',').map(Subject::named).collect::<Outcome<_>>()?,
                "--rounds" => options.rounds = value()?.parse()?,
                "--secs" => options.duration = Duration::try_from_secs_f64(value()?.parse()?)?,
                "--out" => options.out = value()?.into(),
                "--echo-server" => options.echo_server = Some(value()?.into()),
                "--report-only" => options.report_only = true,
                _ => return Err(USAGE.into()),
            }
        }
        if options.rounds == 0 || options.duration.is_zero() {
            return Err("--rounds and --secs must be above zero".into());
        }
        Ok(options)
    }
}

/// The entry of `all` called `name`, or an error that lists the names.
pub fn find<T>(all: &'static [T], name: &str, name_of: fn(&T) -> &str) -> Outcome<&'static T> {
    all.iter().find(|entry| name_of(entry) == name).ok_or_else(|| {
        format!("{name:?} is not one of {}", all.iter().map(name_of).collect::<Vec<_>>().join(", ")).into()
    })
}
