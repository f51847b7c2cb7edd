//! The load generator. It uses no WebSocket library, so it favours none, and it spins rather than sleeps, so that
//! no subject pays for waking it.

mod connection;
mod handshakes;
mod latency;
mod link;
mod throughput;
mod traffic;
mod wire;

use std::collections::VecDeque;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use rustix::net::sockopt::{Timeout, set_socket_timeout};

use self::connection::Connections;
use self::link::Link;
use self::traffic::Traffic;
use crate::Outcome;
use crate::process::{Launcher, Process};
use crate::results::Sample;
use crate::subjects::Subject;
use crate::workloads::{Job, Workload};

const WARM_UP: Duration = Duration::from_millis(40);
/// Opening handshakes in flight while a round is set up.
const OVERLAP: usize = 64;
/// How long a subject may stall before it counts as failed.
const PATIENCE: Duration = Duration::from_secs(20);

/// One round: starts the subject, checks its first answer on every connection, and loads it for `duration`.
pub fn measure(launcher: &Launcher, subject: &Subject, workload: &Workload, duration: Duration) -> Outcome<Sample> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let address = listener.local_addr()?;
    set_socket_timeout(&listener, Timeout::Recv, Some(PATIENCE))?;
    // A server takes the port over; a client connects to it.
    let listener = (workload.job == Job::Client).then_some(listener);
    let process = launcher.start(subject, workload, address)?;
    if listener.is_none() {
        wait_for_port(address)?;
    }
    let at_start = process.resident_bytes()?;

    let traffic = Traffic::new(workload)?;
    let request = || Link::request(address, workload, &launcher.tls);
    let sample = match workload.job {
        Job::Handshakes => handshakes::measure(&process, address, workload, duration)?,
        Job::Idle => idle(&process, || request()?.confirm(workload), workload, &traffic)?,
        job => {
            let links = match &listener {
                Some(listener) => (0..workload.connections).map(|_| Link::accept(listener)).collect::<Outcome<_>>()?,
                None => open_all(request, workload)?,
            };
            let connections = Connections::new(links, workload, &traffic)?;
            match job {
                Job::Latency => latency::measure(&process, connections, &traffic, duration)?,
                Job::FanOut => throughput::fan_out(&process, connections, workload, &traffic, duration)?,
                _ => throughput::echo(&process, connections, workload, &traffic, duration)?,
            }
        }
    };
    Ok(Sample { peak_bytes: process.peak_resident_bytes()? - at_start, ..sample }.rounded())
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

fn idle(
    process: &Process,
    open: impl Fn() -> Outcome<Link>,
    workload: &Workload,
    traffic: &Traffic,
) -> Outcome<Sample> {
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
    Ok(Sample { figure: (process.resident_bytes()? - before) / links.len() as f64, ..Sample::default() })
}

fn wait_for_port(address: SocketAddr) -> Outcome {
    let start = Instant::now();
    while TcpStream::connect(address).is_err() {
        check_patience(start)?;
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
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

/// Calls `step` for `duration`, or until something has arrived if that takes longer, and works out the rates.
fn timed(process: &Process, duration: Duration, mut step: impl FnMut(&mut Tally) -> Outcome) -> Outcome<Sample> {
    let (cpu_before, start, mut tally) = (process.cpu_seconds()?, Instant::now(), Tally::default());
    while start.elapsed() < duration || tally.messages == 0 {
        step(&mut tally)?;
        if tally.messages == 0 {
            check_patience(start)?;
        }
    }
    let (elapsed, messages) = (start.elapsed(), tally.messages as f64);
    Ok(Sample {
        figure: messages / elapsed.as_secs_f64(),
        cpu_us: (process.cpu_seconds()? - cpu_before) * 1e6 / messages,
        wire_bytes: tally.bytes as f64 / messages,
        ..Sample::default()
    })
}
