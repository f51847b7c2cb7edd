//! The table behind the defaults of `Deflate`: time and wire bytes for each message, by level and history.

mod support;

use std::time::{Duration, Instant};

use halyard_ws::http::HeaderMap;
use halyard_ws::{Deflate, Message, Server};
use rand::prelude::*;
use support::{Outcome, json};
use tokio::io::{AsyncReadExt, duplex};

const CONNECTIONS: usize = 200;
const SIZES: [usize; 5] = [32, 64, 200, 2 << 10, 64 << 10];

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome {
    if support::arguments().is_none() {
        return Ok(());
    }
    println!("| level | history | {} |", SIZES.map(|size| format!("{size} B")).join(" | "));
    println!("| ---: | ---: |{}", " ---: |".repeat(SIZES.len()));
    for (level, history) in [(1, 1), (2, 0), (2, 1), (2, 2), (2, 8), (2, 32), (3, 1), (6, 1), (6, 32), (9, 1)] {
        let mut cells = Vec::new();
        for size in SIZES {
            let (time, bytes) = measure(Deflate::new().level(level).history(history << 10).min_size(0), size).await?;
            cells.push(format!("{:.1} µs, {bytes} B", time.as_secs_f64() * 1e6));
        }
        println!("| {level} | {history} KiB | {} |", cells.join(" | "));
    }
    Ok(())
}

/// The median round's time to send one message, and the mean bytes, once the histories have filled.
async fn measure(deflate: Deflate, size: usize) -> Outcome<(Duration, usize)> {
    let server = Server::builder().deflate(deflate).build()?;
    let agreed = HeaderMap::from_iter([("sec-websocket-extensions".parse()?, "permessage-deflate".parse()?)]);
    let (rng, mut wire) = (&mut StdRng::seed_from_u64(1), vec![0; 1 << 20]);
    let mut connections = Vec::new();
    for _ in 0..CONNECTIONS {
        let (near, mut far) = duplex(wire.len());
        let mut ws = server.adopt(near, &agreed, [])?;
        ws.send(json(32 << 10, rng)).await?;
        let _ = far.read(&mut wire).await?;
        connections.push((ws, far));
    }
    let (mut times, mut bytes) = (Vec::new(), 0);
    for _ in 0..9 {
        let messages: Vec<Message> = (0..CONNECTIONS).map(|_| json(size, rng).into()).collect();
        let start = Instant::now();
        for ((ws, _), message) in connections.iter_mut().zip(messages) {
            ws.send(message).await?;
        }
        times.push(start.elapsed() / CONNECTIONS as u32);
        for (_, far) in &mut connections {
            bytes += far.read(&mut wire).await?;
        }
    }
    times.sort();
    Ok((times[times.len() / 2], bytes / CONNECTIONS / times.len()))
}
