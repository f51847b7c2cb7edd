//! Outside programs and built examples, run as child processes on loopback.
//!
//! A function that looks for something returns `None` after saying what to install, so that its test can return
//! early. When the variable `CI` is set it panics instead.
#![allow(dead_code, reason = "each test binary uses its own share of these")]

use std::collections::BTreeMap;
use std::env;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::TcpStream;
use tokio::process::{Child, ChildStdout, Command};
use tokio::time::{sleep, timeout};

/// Turns a hang into a failure; long enough for a busy machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(90);

const BUILD_RELEASED_NODE: &str = "run `.ci/released node` in a clone that has the whole git history";
const NPM_INSTALL: &str = "run `npm install --prefix tests/peers`";
const PIP_INSTALL: &str =
    "run `python3 -m venv tests/peers/.venv && tests/peers/.venv/bin/pip install -r tests/peers/requirements.txt`";

/// A child process, killed on drop. Its stdin and stdout are pipes, and its stderr is the test's.
pub(crate) struct Process {
    child: Child,
    stdout: Lines<BufReader<ChildStdout>>,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn();
        let mut child = spawned.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        let stdout = BufReader::new(child.stdout.take().unwrap()).lines();
        Self { child, stdout }
    }

    /// Starts a server, and waits until it accepts connections at `address`.
    pub(crate) async fn listening(command: &mut Command, address: SocketAddr) -> Self {
        let mut process = Self::spawn(command);
        tokio::select! {
            () = wait_for_port(address) => {}
            status = process.child.wait() => panic!("{command:?} ended before it listened: {status:?}"),
        }
        process
    }

    /// The next line of its stdout.
    pub(crate) async fn read_line(&mut self) -> String {
        let line = timeout(PATIENCE, self.stdout.next_line()).await.expect("the process printed no line in time");
        line.unwrap().expect("the process closed its stdout")
    }

    pub(crate) async fn write_line(&mut self, line: &str) {
        self.child.stdin.as_mut().unwrap().write_all(format!("{line}\n").as_bytes()).await.unwrap();
    }

    /// Closes its stdin and waits for it to end. The output holds the lines that were not yet read.
    pub(crate) async fn finish(mut self) -> Output {
        drop(self.child.stdin.take());
        let ending = async {
            let mut stdout = Vec::new();
            tokio::io::copy(self.stdout.get_mut(), &mut stdout).await.unwrap();
            Output { stdout, ..self.child.wait_with_output().await.unwrap() }
        };
        timeout(PATIENCE, ending).await.expect("the process did not end in time")
    }

    /// Kills it and waits until it has gone, so that its port is free again.
    pub(crate) async fn kill(mut self) {
        self.child.kill().await.unwrap();
    }
}

/// A loopback address that nothing listens on just now.
pub(crate) fn free_address() -> SocketAddr {
    TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap()
}

pub(crate) async fn wait_for_port(address: SocketAddr) {
    let connecting = async {
        while TcpStream::connect(address).await.is_err() {
            sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(PATIENCE, connecting).await.unwrap_or_else(|_| panic!("nothing listens on {address}"));
}

/// The program `name`, which Debian has in `package`.
pub(crate) fn program(name: &str, package: &str) -> Option<Command> {
    locate(&[name], package).map(Command::new)
}

/// `node`, able to `require` the packages and scripts of tests/peers. Add a script's path, or `-e` and its text.
pub(crate) fn node() -> Option<Command> {
    let mut node = program("node", "nodejs")?;
    let modules = peers().join("node_modules");
    if let Some(package) =
        ["ws", "websocket-driver", "playwright-core", "graphql-ws"].iter().find(|p| !modules.join(p).is_dir())
    {
        return skip(&format!("npm's {package}"), NPM_INSTALL);
    }
    node.env("NODE_PATH", env::join_paths([modules, peers()]).unwrap());
    Some(node)
}

/// Like [`node`], for a script that gets a Playwright browser from `await require("chromium").launch(arguments)`.
pub(crate) fn node_with_chromium() -> Option<Command> {
    let chromium = match env::var_os("CHROMIUM") {
        Some(path) => path.into(),
        None => locate(&["chromium", "chromium-browser", "google-chrome"], "chromium")?,
    };
    let mut node = node()?;
    node.env("CHROMIUM", chromium);
    Some(node)
}

/// The Python of tests/peers/.venv, which has `websockets`.
pub(crate) fn python() -> Option<Command> {
    let python = peers().join(".venv/bin/python");
    if python.is_file() { Some(Command::new(python)) } else { skip("Python's websockets", PIP_INSTALL) }
}

/// tests/peers/released_node.rs, built from the library of the latest release.
pub(crate) fn released_node() -> Option<Command> {
    let node = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("debug/examples/released_node");
    if node.is_file() { Some(Command::new(node)) } else { skip("the released node", BUILD_RELEASED_NODE) }
}

/// The directory tests/peers.
pub(crate) fn peers() -> PathBuf {
    // The package in `integrations` shares this file.
    let mut candidates = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().map(|root| root.join("tests/peers"));
    candidates.find(|peers| peers.join("package.json").is_file()).expect("a checkout has tests/peers")
}

/// The example `name`, built from the present sources with this test's features.
pub(crate) fn example(name: &str) -> Command {
    // `cargo test --test NAME` builds no examples, and one that an earlier command left may be stale.
    static BUILT: Mutex<BTreeMap<String, PathBuf>> = Mutex::new(BTreeMap::new());
    let mut built = BUILT.lock().unwrap_or_else(PoisonError::into_inner);
    Command::new(built.entry(name.to_owned()).or_insert_with(|| build_example(name)))
}

fn build_example(name: &str) -> PathBuf {
    let features = [
        ("tls", cfg!(feature = "tls")),
        ("deflate", cfg!(feature = "deflate")),
        ("aws-lc-rs", cfg!(feature = "aws-lc-rs")),
        ("platform-verifier", cfg!(feature = "platform-verifier")),
        ("hyper", cfg!(feature = "hyper")),
        ("axum", cfg!(feature = "axum")),
        ("hixie", cfg!(feature = "hixie")),
        ("json", cfg!(feature = "json")),
        ("redis", cfg!(feature = "redis")),
    ];
    let mut cargo = std::process::Command::new(env!("CARGO"));
    cargo.current_dir(env!("CARGO_MANIFEST_DIR"));
    cargo.args(["build", "--offline", "--message-format=json-render-diagnostics", "--example", name]);
    cargo.args(features.iter().filter(|(_, on)| *on).flat_map(|(feature, _)| ["--features", feature]));
    // Where the default features are all on, naming `default` too lets Cargo reuse the library it has built.
    cargo.args((!cfg!(all(feature = "tls", feature = "deflate"))).then_some("--no-default-features"));
    cargo.args((!cfg!(debug_assertions)).then_some("--release"));
    // Build scripts that watch these variables, which Cargo set for this test, would otherwise run again.
    for (variable, _) in env::vars_os() {
        if variable.to_str().is_some_and(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")) {
            cargo.env_remove(variable);
        }
    }
    let output = cargo.output().expect("cannot run cargo");
    assert!(output.status.success(), "cannot build {name}:\n{}", String::from_utf8_lossy(&output.stderr));
    serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter::<serde_json::Value>()
        .find_map(|message| Some(message.ok()?["executable"].as_str()?.into()))
        .expect("cargo named no executable")
}

fn locate(names: &[&str], package: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    // Servers such as nginx are installed outside an ordinary user's PATH.
    let directories = env::split_paths(&path).chain(["/usr/sbin".into(), "/usr/local/sbin".into()]);
    directories
        .flat_map(|directory| names.iter().map(move |name| directory.join(name)))
        .find(|candidate| candidate.is_file())
        .or_else(|| skip(names[0], &format!("install it (on Debian: `apt-get install {package}`)")))
}

fn skip<T>(what: &str, remedy: &str) -> Option<T> {
    assert!(env::var_os("CI").is_none(), "{what} is missing: {remedy}");
    let thread = std::thread::current();
    let notice = format!("SKIPPED {}: {what} is missing; {remedy}\n", thread.name().unwrap_or("a test"));
    // The test harness would swallow `eprintln!`, since the test passes.
    std::io::stderr().write_all(notice.as_bytes()).unwrap();
    None
}
