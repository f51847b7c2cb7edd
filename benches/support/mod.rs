//! What the benchmarks that run as programs share.
#![allow(dead_code, reason = "each benchmark uses a part")]

use std::process::Stdio;

use rand::prelude::*;
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// The arguments after `cargo bench --bench NAME --`, or `None` under `cargo test`, which must not run a benchmark.
pub fn arguments() -> Option<Vec<String>> {
    let (flags, rest): (Vec<_>, Vec<_>) = std::env::args().skip(1).partition(|argument| argument == "--bench");
    (!flags.is_empty()).then_some(rest)
}

/// Trade records with random ids, prices and sizes, cut to `len` bytes.
pub fn json(len: usize, rng: &mut StdRng) -> String {
    let mut text = String::new();
    while text.len() < len {
        let side = if rng.random() { "buy" } else { "sell" };
        let [id, price, size] = [10_000_000, 100_000, 500].map(|bound| rng.random_range(0..bound));
        text += &format!(r#"{{"type":"trade","id":{id},"side":"{side}","price":"{price}.25","size":{size}}},"#);
    }
    text.truncate(len);
    text
}

/// A line such as `VmRSS` of a process's status, in MiB. Linux only.
pub fn memory_mib(process: impl std::fmt::Display, field: &str) -> Outcome<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix(field)).ok_or("no such field")?;
    Ok(line.trim_matches(|c: char| !c.is_ascii_digit()).parse::<f64>()? / 1024.0)
}

/// This program again, as a server in a process of its own so that its memory can be measured.
pub struct ServerProcess {
    pub child: Child,
    pub address: String,
    pub output: Lines<BufReader<ChildStdout>>,
}

impl ServerProcess {
    /// Runs it with these arguments, with its address space capped at `cap_mib`. It must print its address.
    pub async fn start(cap_mib: usize, arguments: &str) -> Outcome<Self> {
        let script = format!("ulimit -v {} && exec \"$0\" --bench {arguments}", cap_mib << 10);
        let mut command = Command::new("sh");
        command.args(["-c", &script]).arg(std::env::current_exe()?).stdout(Stdio::piped()).kill_on_drop(true);
        let mut child = command.spawn()?;
        let mut output = BufReader::new(child.stdout.take().ok_or("no output")?).lines();
        let address = output.next_line().await?.ok_or("the server did not start")?;
        Ok(Self { child, address, output })
    }

    pub fn id(&self) -> Outcome<u32> {
        Ok(self.child.id().ok_or("the server has ended")?)
    }
}
