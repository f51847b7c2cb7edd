//! Closed-loop turns: the next batch goes out as soon as the last has arrived.

use std::collections::VecDeque;
use std::time::Instant;

use super::connection::Connections;
use super::traffic::Traffic;
use super::{TURN, Tally, check_patience};
use crate::Outcome;
use crate::workloads::Workload;

/// The most connections with a batch in flight. With 10,000, a turn would take many times its length to drain.
const MAX_BUSY: usize = 256;

/// `waiting` lists the connections that have nothing in flight, the one that has waited longest first.
pub fn echo(
    connections: &mut Connections,
    waiting: &mut VecDeque<usize>,
    workload: &Workload,
    traffic: &Traffic,
) -> Outcome<Tally> {
    let (start, mut tally) = (Instant::now(), Tally::default());
    while tally.messages == 0 || start.elapsed() < TURN || waiting.len() < workload.connections {
        if tally.messages == 0 || start.elapsed() < TURN {
            let busy = workload.connections - waiting.len();
            for index in waiting.drain(..waiting.len().min(MAX_BUSY - busy)) {
                connections.all[index].awaited = workload.batch;
                connections.all[index].start_batch(traffic)?;
            }
        }
        connections.poll(&mut tally, |connection, index, messages| {
            if messages > 0 && connection.awaited == 0 {
                waiting.push_back(index);
            }
            connection.resume_batch(traffic)
        })?;
        check_patience(start)?;
    }
    Ok(tally)
}

/// The first connection publishes each batch, once every connection has all of the one before.
pub fn fan_out(connections: &mut Connections, workload: &Workload, traffic: &Traffic) -> Outcome<Tally> {
    let (start, mut tally) = (Instant::now(), Tally::default());
    while tally.messages == 0 || start.elapsed() < TURN {
        let delivered = tally.messages + workload.connections * workload.batch;
        connections.all.iter_mut().for_each(|connection| connection.awaited = workload.batch);
        connections.all[0].start_batch(traffic)?;
        while tally.messages < delivered {
            connections.poll(&mut tally, |connection, _, _| connection.resume_batch(traffic))?;
            check_patience(start)?;
        }
    }
    Ok(tally)
}
