//! Starting a subject on a core of its own, and reading what it uses.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tempfile::TempDir;

use crate::machine::{output_of, proc_bytes};
use crate::subjects::{Idiom, Library, Subject};
use crate::workloads::{Job, Workload};
use crate::{Outcome, certificate};

pub struct Launcher {
    pub tls: Arc<rustls::ClientConfig>,
    certificates: TempDir,
    echo_server: PathBuf,
    subject_core: usize,
    load_core: usize,
}

impl Launcher {
    /// Builds the `echo_server` example, unless one is given.
    pub fn new(echo_server: Option<PathBuf>) -> Outcome<Self> {
        let allowed = sched_getaffinity(None)?;
        let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
        let (subject_core, load_core) = cores.next().zip(cores.next()).ok_or("two cores are needed")?;
        let descriptors = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: descriptors.maximum, ..descriptors })?;
        let echo_server = echo_server.map_or_else(build_echo_server, Ok)?;
        let certificates = TempDir::new()?;
        Ok(Self { tls: certificate::create(certificates.path())?, certificates, echo_server, subject_core, load_core })
    }

    /// Starts `subject`, to listen at `address` or, in the client role, to connect to it.
    pub fn start(&self, subject: &Subject, workload: &Workload, address: SocketAddr) -> Outcome<Process> {
        let mut command = self.command(subject, workload, &address.to_string())?;
        // A child inherits the cores of its parent. A second thread has to share the load's.
        move_to_cores(&[self.subject_core, self.load_core][..workload.threads])?;
        let process = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().map(Process);
        move_to_cores(&[self.load_core])?;
        Ok(process?)
    }

    fn command(&self, subject: &Subject, workload: &Workload, address: &str) -> Outcome<Command> {
        if subject.library != Library::Halyard
            || matches!(workload.job, Job::Client | Job::Split | Job::Spawned | Job::FanOut)
        {
            let mut command = Command::new(std::env::current_exe()?);
            command.args(["peer", subject.name, workload.name, address]).arg(self.certificates.path());
            return Ok(command);
        }
        let mut command = Command::new(&self.echo_server);
        command.args([address, "--threads", &workload.threads.to_string()]);
        command.args((subject.idiom == Idiom::Plain).then_some("--flush-each"));
        command.args(workload.is_compressed().then_some("--deflate"));
        if workload.is_tls {
            let (certificate, key) = certificate::paths(self.certificates.path());
            command.arg("--cert").arg(certificate).arg("--key").arg(key);
        }
        Ok(command)
    }
}

/// A running subject, killed on drop.
pub struct Process(Child);

impl Process {
    pub fn cpu_seconds(&self) -> Outcome<f64> {
        let mut nanoseconds = 0.0;
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.0.id()))? {
            let statistics = std::fs::read_to_string(thread?.path().join("schedstat"))?;
            nanoseconds += statistics.split(' ').next().unwrap_or_default().parse::<f64>()?;
        }
        Ok(nanoseconds / 1e9)
    }

    pub fn resident_bytes(&self) -> Outcome<f64> {
        proc_bytes(&format!("/proc/{}/smaps_rollup", self.0.id()), "Rss")
    }

    pub fn peak_resident_bytes(&self) -> Outcome<f64> {
        proc_bytes(&format!("/proc/{}/status", self.0.id()), "VmHWM")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn move_to_cores(cores: &[usize]) -> Outcome {
    let mut set = CpuSet::new();
    cores.iter().for_each(|core| set.set(*core));
    Ok(sched_setaffinity(None, &set)?)
}

fn build_echo_server() -> Outcome<PathBuf> {
    eprintln!("Building the echo_server example");
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."));
    cargo.args(["build", "--release", "--example", "echo_server", "--message-format=json-render-diagnostics"]);
    // Build scripts that watch these variables, which `cargo run` set for this package, would otherwise run again.
    let inherited = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    for name in inherited.filter(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")) {
        cargo.env_remove(name);
    }
    let messages = output_of(&mut cargo)?;
    let mut messages = messages.lines().filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok());
    messages.find_map(|message| message["executable"].as_str().map(PathBuf::from)).ok_or("cargo built nothing".into())
}
