//! Streams one 4 GiB message between two processes, plain and compressed, and reports the peak memory of each.

mod support;

use std::time::Instant;

use halyard_ws::server::Incoming;
use halyard_ws::{Client, Deflate, Error, Server};
use rand::prelude::*;
use support::{Outcome, ServerProcess, json, memory_mib};

const TOTAL: u64 = 4 << 30;
const PART: usize = 256 << 10;
const TARGET_MIB: f64 = 16.0;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome {
    let Some(arguments) = support::arguments() else { return Ok(()) };
    if arguments == ["serve"] {
        let listener = Server::builder().deflate(Deflate::new()).build()?.bind("127.0.0.1:0").await?;
        println!("{}", listener.local_addr());
        listener.serve(sum_up).await;
        return Ok(());
    }
    println!("| 4 GiB of text | MiB/s | sender's peak | receiver's peak |\n| --- | ---: | ---: | ---: |");
    measure("plain", Client::default()).await?;
    measure("compressed", Client::builder().deflate(Deflate::new()).build()?).await
}

async fn measure(name: &str, client: Client) -> Outcome {
    let server = ServerProcess::start(1024, "serve").await?;
    let (mut writer, mut reader) = client.connect(format!("ws://{}", server.address)).await?.split();
    let answer = tokio::spawn(async move { reader.recv().await });

    let (start, text) = (Instant::now(), json(2 * PART, &mut StdRng::seed_from_u64(1)));
    let (mut message, mut sum) = (writer.stream_text(), Checksum::default());
    for index in 0..TOTAL as usize / PART {
        let part = &text.as_bytes()[index % PART..][..PART];
        sum.add(part);
        message.write(part.to_vec()).await?;
    }
    message.finish().await?;
    if answer.await?.ok_or("no answer")??.as_text() != Some(&format!("{sum:?}")) || sum.len != TOTAL {
        return Err("the message arrived changed".into());
    }

    let rate = (TOTAL >> 20) as f64 / start.elapsed().as_secs_f64();
    let (sender, receiver) = (memory_mib("self", "VmHWM")?, memory_mib(server.id()?, "VmHWM")?);
    println!("| {name} | {rate:.0} | {sender:.1} MiB | {receiver:.1} MiB |");
    if sender.max(receiver) < TARGET_MIB { Ok(()) } else { Err("over the memory target".into()) }
}

async fn sum_up(incoming: Incoming) -> Result<(), Error> {
    let (mut ws, mut sum) = (incoming.accept().await?, Checksum::default());
    while let Some(chunk) = ws.recv_chunk().await.transpose()? {
        sum.add(chunk.data().as_bytes());
        if chunk.is_last() {
            ws.send(format!("{sum:?}")).await?;
        }
    }
    Ok(())
}

/// Sensitive to order, and the same however the bytes are cut.
#[derive(Debug, Default)]
struct Checksum {
    len: u64,
    weighted: u32,
}

impl Checksum {
    fn add(&mut self, bytes: &[u8]) {
        let weigh =
            |(index, byte): (usize, &u8)| (index as u32).wrapping_add(self.len as u32).wrapping_mul((*byte).into());
        self.weighted = bytes.iter().enumerate().map(weigh).fold(self.weighted, u32::wrapping_add);
        self.len += bytes.len() as u64;
    }
}
