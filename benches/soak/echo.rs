//! The server under test, and the check of its echoes.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use halyard_ws::server::Incoming;
use halyard_ws::{Deflate, Error, Message, Server, WebSocket};

use crate::support::{Outcome, ServerProcess};

/// A cap on the server's address space, which ends it if its memory runs away.
const MEMORY_CAP_MIB: usize = 1024;

pub static CHECKED: AtomicU64 = AtomicU64::new(0);

/// Whether the server has the limits that are off by default.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Limits {
    Off,
    On,
}

impl Limits {
    pub async fn start(self) -> Outcome<ServerProcess> {
        ServerProcess::start(MEMORY_CAP_MIB, if self == Self::On { "serve-limited" } else { "serve" }).await
    }

    pub async fn serve(self) -> Outcome {
        let mut builder = Server::builder().deflate(Deflate::new());
        if self == Self::On {
            builder = builder
                .memory_budget(256 << 20)
                .max_messages_per_second(200)
                .max_bytes_per_second(8 << 20)
                .max_connections_per_address(20_000)
                .max_pending_handshakes_per_address(2000);
        }
        let listener = builder.build()?.bind("127.0.0.1:0").await?;
        println!("{}", listener.local_addr());
        listener.serve(echo).await;
        Ok(())
    }
}

async fn echo(incoming: Incoming) -> Result<(), Error> {
    let mut ws = incoming.accept().await?;
    while let Some(message) = ws.recv().await {
        ws.feed(message?).await?;
    }
    Ok(())
}

pub async fn exchange(ws: &mut WebSocket, messages: &[Message]) -> Outcome {
    for message in messages {
        ws.feed(message.clone()).await?;
    }
    for message in messages {
        verify(ws.recv().await, message)?;
    }
    Ok(())
}

pub fn verify(received: Option<Result<Message, Error>>, expected: &Message) -> Outcome {
    CHECKED.fetch_add(1, Relaxed);
    if received.ok_or("closed too early")?? == *expected { Ok(()) } else { Err("an echo differs".into()) }
}
