//! `compare load SUBJECT WORKLOAD PROGRAM`: starts one subject, and loads it for a turn whenever it is told to.
//!
//! It prints a line once its connections are open. Then it answers each [`Pace`] on its input with a [`Turn`].
//!
//! The load uses no WebSocket library, so it favours none. Within a turn it spins rather than sleeps, so that no
//! subject pays for waking it.

mod connection;
mod handshakes;
mod latency;
mod link;
mod throughput;
mod traffic;
mod wire;

use std::collections::VecDeque;
use std::io::Write;
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::net::sockopt::{Timeout, set_socket_timeout};
use serde::{Deserialize, Serialize};

use self::connection::{Connections, unless_blocked};
use self::link::Link;
use self::traffic::Traffic;
use crate::Outcome;
use crate::process::{Launcher, Process};
use crate::results::Turn;
use crate::subjects::Subject;
use crate::workloads::{Job, Workload};

/// How long a turn starts new work. It then lasts until that work is done.
pub const TURN: Duration = Duration::from_millis(20);
/// Opening handshakes in flight while a round is set up.
const OVERLAP: usize = 64;
/// How long a subject may stall before it counts as failed.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Pace {
    /// Each answer lets the next message go.
    Full,
    PerSecond(f64),
}

pub fn main(arguments: &[String]) -> Outcome {
    let [subject, workload, program] = arguments else {
        return Err("usage: compare load SUBJECT WORKLOAD PROGRAM".into());
    };
    run(Subject::named(subject)?, Workload::named(workload)?, program.as_ref())
        .map_err(|error| format!("{subject} on {workload}: {error}").into())
}

fn run(subject: &Subject, workload: &Workload, program: &Path) -> Outcome {
    let (launcher, traffic) = (Launcher::new(program, subject, workload)?, Traffic::new(workload)?);
    if workload.job == Job::Client {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        set_socket_timeout(&listener, Timeout::Recv, Some(PATIENCE))?;
        let process = launcher.start_client(listener.local_addr()?)?;
        let links = (0..workload.connections).map(|_| Link::accept(&listener)).collect::<Outcome<_>>()?;
        return send_messages(&process, links, workload, &traffic);
    }
    let (process, address) = launcher.start_server()?;
    let request = || Link::request(address, workload, &launcher.tls);
    match workload.job {
        Job::Handshakes => take_turns(&process, |_| timed(&process, || handshakes::turn(address, workload))),
        Job::Idle => take_turns(&process, |_| idle(&process, || request()?.confirm(workload), workload, &traffic)),
        _ => send_messages(&process, open_all(request, workload)?, workload, &traffic),
    }
}

fn send_messages(process: &Process, links: Vec<Link>, workload: &Workload, traffic: &Traffic) -> Outcome {
    // A subject subscribes after it has answered the handshake, so on two threads a broadcast could overtake that.
    process.cpu_seconds_at_rest()?;
    let mut connections = Connections::new(links, workload, traffic)?;
    let mut waiting = (0..workload.connections).collect();
    take_turns(process, |pace| match (pace, workload.job) {
        (Pace::PerSecond(rate), _) => latency::turn(process, &mut connections, traffic, rate),
        (Pace::Full, Job::FanOut) => timed(process, || throughput::fan_out(&mut connections, workload, traffic)),
        (Pace::Full, _) => timed(process, || throughput::echo(&mut connections, &mut waiting, workload, traffic)),
    })?;
    connections.check_still_in_step(traffic)
}

fn take_turns(process: &Process, mut turn: impl FnMut(Pace) -> Outcome<Turn>) -> Outcome {
    println!("ready");
    for order in std::io::stdin().lines() {
        let turn = turn(serde_json::from_str(&order?)?)?;
        println!("{}", serde_json::to_string(&Turn { peak_bytes: process.peak_rise()?, ..turn })?);
    }
    Ok(())
}

/// Overlaps the handshakes, since waiting for each of 10,000 in turn would take most of a round.
fn open_all(request: impl Fn() -> Outcome<Link>, workload: &Workload) -> Outcome<Vec<Link>> {
    let (mut links, mut requested) = (Vec::new(), VecDeque::new());
    while links.len() < workload.connections {
        while requested.len() < OVERLAP.min(workload.connections - links.len()) {
            requested.push_back(request()?);
        }
        links.extend(requested.pop_front().map(|link| link.confirm(workload)).transpose()?);
    }
    Ok(links)
}

fn idle(process: &Process, open: impl Fn() -> Outcome<Link>, workload: &Workload, traffic: &Traffic) -> Outcome<Turn> {
    let open_and_echo = || -> Outcome<Link> {
        let mut link = open()?;
        traffic.send_probe(&mut link)?;
        traffic.expect_probe(&mut link)?;
        if workload.batch > 1 {
            link.write_all(traffic.batch(0))?;
            (0..workload.batch).try_for_each(|_| wire::read_message(&mut link).map(drop))?;
        }
        Ok(link)
    };
    // What the first connection sets up for the whole process is not a cost of each.
    drop(open_and_echo()?);
    let before = process.resident_bytes()?;
    let links = (0..workload.connections).map(|_| open_and_echo()).collect::<Outcome<Vec<_>>>()?;
    std::thread::sleep(Duration::from_secs(1));
    let idle_bytes = (process.resident_bytes()? - before) / links.len() as f64;
    // The load answers no pings, and a subject that had given up on some connections would look lighter than it is.
    links[0].tcp.set_nonblocking(true)?;
    if unless_blocked(links[0].tcp.peek(&mut [0]))?.is_some() {
        return Err("the subject pinged or closed a connection before its memory was read".into());
    }
    Ok(Turn { idle_bytes, ..Turn::default() })
}

fn check_patience(since: Instant) -> Outcome {
    if since.elapsed() < PATIENCE { Ok(()) } else { Err("the subject stalled".into()) }
}

/// What has arrived from the subject.
#[derive(Clone, Copy, Default)]
struct Tally {
    messages: usize,
    bytes: usize,
}

/// Works out the rates of `turn`, which must leave nothing in flight.
fn timed(process: &Process, turn: impl FnOnce() -> Outcome<Tally>) -> Outcome<Turn> {
    let (cpu_before, start) = (process.cpu_seconds_at_rest()?, Instant::now());
    let tally = turn()?;
    let (elapsed, messages) = (start.elapsed(), tally.messages as f64);
    Ok(Turn {
        rate: messages / elapsed.as_secs_f64(),
        cpu_us: (process.cpu_seconds_at_rest()? - cpu_before) * 1e6 / messages,
        wire_bytes: tally.bytes as f64 / messages,
        ..Turn::default()
    })
}
