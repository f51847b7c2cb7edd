//! Open-loop turns at a fixed rate. A round trip counts from when its message was due, so a stall delays every
//! message that falls within it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::connection::Connections;
use super::traffic::Traffic;
use super::{TURN, Tally, check_patience, timed};
use crate::Outcome;
use crate::process::Process;
use crate::results::Turn;
use crate::statistics::percentile;

pub fn turn(process: &Process, connections: &mut Connections, traffic: &Traffic, rate: f64) -> Outcome<Turn> {
    let (interval, mut times) = (Duration::try_from_secs_f64(rate.recip())?, Vec::new());
    // The first messages after a pause find the caches cold, and would be the whole of the slowest percent.
    round_trips(connections, traffic, interval, connections.all.len() * 2, &mut times)?;
    times.clear();
    let count = TURN.div_duration_f64(interval).ceil() as usize;
    let turn = timed(process, || round_trips(connections, traffic, interval, count, &mut times))?;
    Ok(Turn { p50_us: percentile(&times, 50), p99_us: percentile(&times, 99), ..turn })
}

/// Adds the microseconds of each round trip to `times`.
fn round_trips(
    connections: &mut Connections,
    traffic: &Traffic,
    interval: Duration,
    count: usize,
    times: &mut Vec<f64>,
) -> Outcome<Tally> {
    let mut in_flight = vec![VecDeque::new(); connections.all.len()];
    times.reserve(count);
    let (mut due, mut sent, mut tally) = (Instant::now(), 0, Tally::default());
    while tally.messages < count {
        if sent < count && Instant::now() >= due {
            let index = sent % in_flight.len();
            in_flight[index].push_back(due);
            connections.all[index].awaited += 1;
            connections.all[index].start_batch(traffic)?;
            (due, sent) = (due + interval, sent + 1);
        }
        connections.poll(&mut tally, |connection, index, messages| {
            times.extend(in_flight[index].drain(..messages).map(|due| due.elapsed().as_secs_f64() * 1e6));
            connection.resume_batch(traffic)
        })?;
        check_patience(due)?;
    }
    Ok(tally)
}
