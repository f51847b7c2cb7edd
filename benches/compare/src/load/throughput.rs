//! Closed-loop load: the next batch goes out as soon as the last has arrived.

use std::time::{Duration, Instant};

use super::connection::Connections;
use super::traffic::Traffic;
use super::{Tally, WARM_UP, check_patience, timed};
use crate::Outcome;
use crate::process::Process;
use crate::results::Sample;
use crate::workloads::Workload;

pub fn echo(
    process: &Process,
    mut connections: Connections,
    workload: &Workload,
    traffic: &Traffic,
    duration: Duration,
) -> Outcome<Sample> {
    // Every new connection is reported writable, which starts its first batch.
    let mut step = |tally: &mut Tally| {
        connections.poll(tally, |connection, _, _| {
            if connection.awaited > 0 {
                return connection.resume_batch(traffic);
            }
            connection.awaited = workload.batch;
            connection.start_batch(traffic)
        })
    };
    warm_up(workload, &mut step)?;
    let sample = timed(process, duration, step)?;
    settle(&mut connections, traffic)?;
    Ok(sample)
}

/// The first connection publishes each burst, once every connection has all of the one before.
pub fn fan_out(
    process: &Process,
    mut connections: Connections,
    workload: &Workload,
    traffic: &Traffic,
    duration: Duration,
) -> Outcome<Sample> {
    let mut undelivered = 0;
    let mut step = |tally: &mut Tally| {
        if undelivered == 0 {
            undelivered = workload.connections * workload.batch;
            connections.all.iter_mut().for_each(|connection| connection.awaited = workload.batch);
            connections.all[0].start_batch(traffic)?;
        }
        connections.poll(tally, |connection, _, messages| {
            undelivered -= messages;
            connection.resume_batch(traffic)
        })
    };
    warm_up(workload, &mut step)?;
    let sample = timed(process, duration, step)?;
    // Compressed messages are counted frame by frame, and a slow subject would take seconds to finish its burst.
    if !workload.is_compressed() {
        settle(&mut connections, traffic)?;
    }
    Ok(sample)
}

/// Waits for what is still in flight, and checks that nothing was lost.
pub fn settle(connections: &mut Connections, traffic: &Traffic) -> Outcome {
    let start = Instant::now();
    while connections.all.iter().any(|connection| connection.awaited > 0) {
        connections.poll(&mut Tally::default(), |connection, _, _| connection.resume_batch(traffic))?;
        check_patience(start)?;
    }
    connections.check_still_in_step(traffic)
}

/// Lasts for at least a batch on every connection, so that no subject is timed while it first fills its buffers.
fn warm_up(workload: &Workload, step: &mut impl FnMut(&mut Tally) -> Outcome) -> Outcome {
    let (start, mut tally) = (Instant::now(), Tally::default());
    while start.elapsed() < WARM_UP || tally.messages < workload.connections * workload.batch {
        step(&mut tally)?;
        check_patience(start)?;
    }
    Ok(())
}
