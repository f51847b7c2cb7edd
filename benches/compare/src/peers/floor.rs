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
