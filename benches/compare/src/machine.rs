//! Facts about where the figures were measured.

use std::process::Command;

use crate::{Outcome, ROOT};

pub fn describe() -> Outcome<String> {
    let cpu = proc_field("/proc/cpuinfo", "model name").unwrap_or_else(|_| std::env::consts::ARCH.to_owned());
    let cores = std::thread::available_parallelism()?;
    let memory = proc_bytes("/proc/meminfo", "MemTotal")? / f64::from(1 << 30);
    let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let kernel = kernel.trim().split('-').next().unwrap_or_default();
    let compiler = output_of(Command::new("rustc").arg("--version"))?;
    let compiler = compiler.split(' ').nth(1).unwrap_or_default();
    Ok(format!("{cpu}, {cores} cores, {memory:.0} GiB, Linux {kernel}, Rust {compiler}"))
}

/// Ticks of all cores so far: those that a hypervisor gave to other machines, and all of them.
pub fn stolen_and_total_ticks() -> Option<(f64, f64)> {
    let stat = std::fs::read_to_string("/proc/stat").ok()?;
    let ticks: Vec<f64> = stat.split_whitespace().skip(1).take(8).map_while(|field| field.parse().ok()).collect();
    Some((*ticks.get(7)?, ticks.iter().sum()))
}

/// The last commit that changed the library or this tool, and whether they have changed since.
pub fn revision() -> String {
    let measured = ["--", "src", "Cargo.toml", "benches/compare", ":!*.md"];
    let git = |arguments: &[&str]| output_of(Command::new("git").args(["-C", ROOT]).args(arguments).args(measured));
    let commit = git(&["log", "-1", "--format=%h"]).unwrap_or_else(|_| "unknown".to_owned());
    let is_changed = git(&["status", "--porcelain"]).is_ok_and(|changes| !changes.is_empty());
    if is_changed { commit + "-dirty" } else { commit }
}

fn output_of(command: &mut Command) -> Outcome<String> {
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
