//! Starting a subject on a core of its own, and reading what it uses.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tempfile::TempDir;

use crate::machine::proc_bytes;
use crate::subjects::{Idiom, Library, Subject};
use crate::workloads::{Job, Workload};
use crate::{Outcome, certificate};

/// How long a subject may go on running once it has answered everything.
const TIME_TO_REST: Duration = Duration::from_secs(5);

pub struct Launcher<'a> {
    pub tls: Arc<rustls::ClientConfig>,
    certificates: TempDir,
    program: &'a Path,
    subject: &'a Subject,
    workload: &'a Workload,
}

impl<'a> Launcher<'a> {
    pub fn new(program: &'a Path, subject: &'a Subject, workload: &'a Workload) -> Outcome<Self> {
        let descriptors = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: descriptors.maximum, ..descriptors })?;
        let certificates = TempDir::new()?;
        Ok(Self { tls: certificate::create(certificates.path())?, certificates, program, subject, workload })
    }

    /// Returns once the server listens, with its address.
    pub fn start_server(&self) -> Outcome<(Process, SocketAddr)> {
        let (mut process, mut line) = (self.start(self.command("127.0.0.1:0"))?, String::new());
        BufReader::new(process.child.stdout.take().ok_or("no pipe")?).read_line(&mut line)?;
        let address = line.trim().parse().map_err(|_| "the subject did not print its address")?;
        process.bytes_at_start = process.resident_bytes()?;
        Ok((process, address))
    }

    pub fn start_client(&self, address: SocketAddr) -> Outcome<Process> {
        self.start(self.command(&address.to_string()))
    }

    /// Also moves this process to the load's core.
    fn start(&self, mut command: Command) -> Outcome<Process> {
        let allowed = sched_getaffinity(None)?;
        let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
        let (subject_core, load_core) = cores.next().zip(cores.next()).ok_or("two cores are needed")?;
        // A child inherits the cores of its parent. A second thread has to share the load's.
        move_to_cores(&[subject_core, load_core][..self.workload.threads])?;
        let process =
            Process { child: command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?, bytes_at_start: 0.0 };
        move_to_cores(&[load_core])?;
        Ok(process)
    }

    fn command(&self, address: &str) -> Command {
        let (mut command, Self { subject, workload, .. }) = (Command::new(self.program), self);
        if !subject.is_halyard() {
            command.args(["peer", subject.name, workload.name, address]).arg(self.certificates.path());
            return command;
        }
        if subject.library == Library::HalyardUntrimmed {
            command.envs([("MALLOC_TRIM_THRESHOLD_", "268435456"), ("MALLOC_MMAP_THRESHOLD_", "33554432")]);
        }
        command.arg(workload.threads.to_string());
        match workload.job {
            Job::Client => command.args(["client", address, &workload.connections.to_string()]),
            Job::Split => command.arg("halves"),
            Job::Spawned => command.arg("spawn"),
            Job::FanOut => command.arg("fan-out"),
            _ if subject.idiom == Idiom::Plain => command.arg("send"),
            _ => command.arg("feed"),
        };
        command.args(workload.is_compressed().then_some("--deflate"));
        if workload.is_tls {
            let (certificate, key) = certificate::paths(self.certificates.path());
            command.arg("--tls").arg(certificate).arg(key);
        }
        command
    }
}

/// A running subject, killed on drop.
pub struct Process {
    child: Child,
    bytes_at_start: f64,
}

impl Process {
    /// Waits for each thread to sleep, because Linux updates a running thread's time only at a tick of its clock.
    pub fn cpu_seconds_at_rest(&self) -> Outcome<f64> {
        let (start, mut nanoseconds) = (Instant::now(), 0.0);
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            let thread = thread?.path();
            while std::fs::read_to_string(thread.join("stat"))?.contains(") R ") {
                if start.elapsed() > TIME_TO_REST {
                    return Err("the subject keeps running without load".into());
                }
                std::thread::yield_now();
            }
            let statistics = std::fs::read_to_string(thread.join("schedstat"))?;
            nanoseconds += statistics.split(' ').next().unwrap_or_default().parse::<f64>()?;
        }
        Ok(nanoseconds / 1e9)
    }

    pub fn resident_bytes(&self) -> Outcome<f64> {
        proc_bytes(&format!("/proc/{}/smaps_rollup", self.child.id()), "Rss")
    }

    /// How far resident memory has ever risen above its size at start.
    pub fn peak_rise(&self) -> Outcome<f64> {
        Ok(proc_bytes(&format!("/proc/{}/status", self.child.id()), "VmHWM")? - self.bytes_at_start)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn move_to_cores(cores: &[usize]) -> Outcome {
    let mut set = CpuSet::new();
    cores.iter().for_each(|core| set.set(*core));
    Ok(sched_setaffinity(None, &set)?)
}
