//! A connection with a task of its own.

mod ending;
mod last_messages;
mod queues;
mod threads;

use std::time::Duration;

use halyard_ws::{Error, Receiver, Sender, Server};
use tokio::time::sleep;

use crate::harness::*;

fn spawned(queue: usize) -> (Sender, Receiver, wire::Peer) {
    let (ws, peer) = wire::server_with(Server::builder().write_queue_size(queue));
    let (sender, receiver) = ws.spawn();
    (sender, receiver, peer)
}

async fn spawned_echo((sender, mut receiver): (Sender, Receiver), pause: Duration) -> Result<(), Error> {
    while let Some(message) = receiver.recv().await {
        sleep(pause).await;
        sender.send(message?).await?;
    }
    Ok(())
}
