//! Open-loop load at a fixed rate. A round trip counts from when its message was due, so a stall delays every
//! message that falls within it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::connection::Connections;
use super::throughput::settle;
use super::traffic::Traffic;
use super::{Tally, WARM_UP, check_patience};
use crate::Outcome;
use crate::process::Process;
use crate::results::Sample;
use crate::workloads::LATENCY_RATE;

pub fn measure(
    process: &Process,
    mut connections: Connections,
    traffic: &Traffic,
    duration: Duration,
) -> Outcome<Sample> {
    round_trips(&mut connections, traffic, WARM_UP, &mut Tally::default())?;
    let (cpu_before, mut tally) = (process.cpu_seconds()?, Tally::default());
    let mut times = round_trips(&mut connections, traffic, duration, &mut tally)?;
    let cpu_us = (process.cpu_seconds()? - cpu_before) * 1e6 / times.len() as f64;
    settle(&mut connections, traffic)?;
    times.sort();
    let percentile = |percent: usize| times[times.len() * percent / 100].as_secs_f64() * 1e6;
    let wire_bytes = tally.bytes as f64 / times.len() as f64;
    Ok(Sample { figure: percentile(99), p50_us: Some(percentile(50)), cpu_us, wire_bytes, ..Sample::default() })
}

fn round_trips(
    connections: &mut Connections,
    traffic: &Traffic,
    duration: Duration,
    tally: &mut Tally,
) -> Outcome<Vec<Duration>> {
    let interval = Duration::from_secs(1) / LATENCY_RATE;
    let total = duration.div_duration_f64(interval).ceil() as usize;
    let mut in_flight = vec![VecDeque::new(); connections.all.len()];
    let mut times = Vec::with_capacity(total);
    let (mut due, mut sent) = (Instant::now(), 0);
    while times.len() < total {
        if sent < total && Instant::now() >= due {
            let index = sent % in_flight.len();
            in_flight[index].push_back(due);
            connections.all[index].awaited += 1;
            connections.all[index].start_batch(traffic)?;
            (due, sent) = (due + interval, sent + 1);
        }
        connections.poll(tally, |connection, index, messages| {
            times.extend(in_flight[index].drain(..messages).map(|due| due.elapsed()));
            connection.resume_batch(traffic)
        })?;
        check_patience(due)?;
    }
    Ok(times)
}
