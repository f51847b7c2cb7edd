//! Copies bytes back unparsed: the cost of the kernel and Tokio alone.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Io, Setup, opening};
use crate::Outcome;
use crate::workloads::Job;

pub async fn echo(mut io: impl Io, setup: &Setup) -> Outcome {
    opening::minimal(&mut io, setup, None).await?;
    // A large allocation for each short-lived connection would cost more than its handshake.
    let mut buffer = Vec::with_capacity(if setup.workload.job == Job::Handshakes { 64 } else { 256 << 10 });
    while io.read_buf(&mut buffer).await? > 0 {
        io.write_all(&buffer).await?;
        io.flush().await?;
        buffer.clear();
    }
    Ok(())
}

/// Holds each message whole before it answers, as a library must. Only the tuned one keeps its buffer in between.
pub async fn echo_whole(mut io: impl Io, setup: &Setup) -> Outcome {
    opening::minimal(&mut io, setup, None).await?;
    // The header of a masked frame of 64 KiB or more.
    let (length, mut buffer) = (14 + setup.workload.size, Vec::new());
    loop {
        buffer.push(io.read_u8().await?);
        buffer.reserve_exact(length - 1);
        while buffer.len() < length {
            if io.read_buf(&mut buffer).await? == 0 {
                return Err("closed within a message".into());
            }
        }
        io.write_all(&buffer).await?;
        if setup.is_tuned() { buffer.clear() } else { buffer = Vec::new() }
    }
}
