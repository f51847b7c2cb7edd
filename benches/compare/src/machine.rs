//! Facts about where the figures were measured.

use std::fmt;
use std::process::Command;

use serde::{Deserialize, Serialize};

use crate::Outcome;

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Machine {
    cpu: String,
    cores: usize,
    memory_gib: u64,
    kernel: String,
    compiler: String,
}

impl Machine {
    pub fn describe() -> Outcome<Self> {
        Ok(Self {
            cpu: proc_field("/proc/cpuinfo", "model name").unwrap_or_else(|_| std::env::consts::ARCH.to_owned()),
            cores: std::thread::available_parallelism()?.get(),
            memory_gib: (proc_bytes("/proc/meminfo", "MemTotal")? / f64::from(1 << 30)).round() as u64,
            kernel: std::fs::read_to_string("/proc/sys/kernel/osrelease")?.trim().to_owned(),
            compiler: output_of(Command::new("rustc").arg("--version"))?,
        })
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cpu, cores, memory_gib, kernel, compiler } = self;
        write!(f, "{cpu}, {cores} cores, {memory_gib} GiB, Linux {kernel}, {compiler}")
    }
}

/// Ticks of all cores so far: those that a hypervisor gave to other machines, and all of them.
pub fn stolen_and_total_ticks() -> Option<(f64, f64)> {
    let stat = std::fs::read_to_string("/proc/stat").ok()?;
    let ticks: Vec<f64> = stat.split_whitespace().skip(1).take(8).map_while(|field| field.parse().ok()).collect();
    Some((*ticks.get(7)?, ticks.iter().sum()))
}

/// The commit that is checked out.
pub fn revision() -> String {
    output_of(Command::new("git").args(["-C", env!("CARGO_MANIFEST_DIR"), "describe", "--always", "--dirty"]))
        .unwrap_or_else(|_| "unknown".to_owned())
}

pub fn output_of(command: &mut Command) -> Outcome<String> {
    let output = command.output()?;
    if !output.status.success() {
        return Err(format!("{command:?} failed\n{}", String::from_utf8_lossy(&output.stderr)).into());
    }
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}

/// A line such as `Rss:  1024 kB`.
pub fn proc_bytes(path: &str, key: &str) -> Outcome<f64> {
    Ok(proc_field(path, key)?.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
}

fn proc_field(path: &str, key: &str) -> Outcome<String> {
    let text = std::fs::read_to_string(path)?;
    let field = text.lines().filter_map(|line| line.split_once(':')).find(|(name, _)| name.trim() == key);
    Ok(field.ok_or_else(|| format!("{path} has no {key}"))?.1.trim().to_owned())
}
