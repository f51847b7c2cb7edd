//! The tables behind the defaults of `Deflate`: time and wire bytes for each message, by level and history, and by
//! kind of text.

mod support;

use std::ops::Range;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use halyard_ws::http::HeaderMap;
use halyard_ws::{Deflate, Message, Server};
use rand::prelude::*;
use support::{Outcome, json};
use tokio::io::{AsyncReadExt, duplex};

const CONNECTIONS: usize = 200;
const SIZES: [usize; 5] = [32, 64, 200, 2 << 10, 64 << 10];
/// The last two are the longest message that is compressed directly, and the shortest that goes to zlib.
const SHORT_SIZES: [usize; 4] = [200, 1 << 10, 4 << 10, (4 << 10) + 1];

/// Makes the message that is this part of an endless text.
type Source = fn(Range<usize>, &mut StdRng) -> String;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome {
    if support::arguments().is_none() {
        return Ok(());
    }
    println!("| level | history | {} |", SIZES.map(|size| format!("{size} B")).join(" | "));
    println!("| ---: | ---: |{}", " ---: |".repeat(SIZES.len()));
    for (level, history) in [(1, 1), (2, 0), (2, 1), (2, 2), (2, 8), (2, 32), (3, 1), (6, 1), (6, 32), (9, 1)] {
        let deflate = Deflate::new().level(level).history(history << 10).min_size(0);
        println!("| {level} | {history} KiB | {} |", cells(deflate, records, &SIZES).await?);
    }
    println!("\n| text | {} |", SHORT_SIZES.map(|size| format!("{size} B")).join(" | "));
    println!("| --- |{}", " ---: |".repeat(SHORT_SIZES.len()));
    for (name, source) in [("JSON", records as Source), ("prose", prose), ("numbers", numbers), ("hex", hex)] {
        println!("| {name} | {} |", cells(Deflate::new(), source, &SHORT_SIZES).await?);
    }
    Ok(())
}

fn records(part: Range<usize>, rng: &mut StdRng) -> String {
    json(part.len(), rng)
}

/// The licence is English that never changes. Read in order, it repeats only beyond the default history's reach.
fn prose(part: Range<usize>, _: &mut StdRng) -> String {
    static TEXT: LazyLock<String> =
        LazyLock::new(|| include_str!("../LICENSE-APACHE").split_whitespace().collect::<Vec<_>>().join(" "));
    part.map(|position| char::from(TEXT.as_bytes()[position % TEXT.len()])).collect()
}

fn numbers(part: Range<usize>, rng: &mut StdRng) -> String {
    std::iter::repeat_with(|| format!("{:.3},", rng.random_range(0.0..40.0)))
        .flat_map(String::into_bytes)
        .take(part.len())
        .map(char::from)
        .collect()
}

fn hex(part: Range<usize>, rng: &mut StdRng) -> String {
    part.filter_map(|_| char::from_digit(rng.random_range(0..16), 16)).collect()
}

async fn cells(deflate: Deflate, source: Source, sizes: &[usize]) -> Outcome<String> {
    let mut cells = Vec::new();
    for size in sizes {
        let (time, bytes) = measure(deflate.clone(), source, *size).await?;
        cells.push(format!("{:.1} µs, {bytes} B", time.as_secs_f64() * 1e6));
    }
    Ok(cells.join(" | "))
}

/// The median round's time to send one message, and the mean bytes, once the histories have filled.
async fn measure(deflate: Deflate, source: Source, size: usize) -> Outcome<(Duration, usize)> {
    let server = Server::builder().deflate(deflate).build()?;
    let agreed = HeaderMap::from_iter([("sec-websocket-extensions".parse()?, "permessage-deflate".parse()?)]);
    let (rng, mut wire) = (&mut StdRng::seed_from_u64(1), vec![0; 1 << 20]);
    let mut positions: Vec<usize> = (0..CONNECTIONS).map(|_| rng.random_range(0..1 << 20)).collect();
    let mut next_message = |connection: usize, len: usize| -> Message {
        let start = positions[connection];
        positions[connection] += len;
        source(start..start + len, rng).into()
    };
    let mut connections = Vec::new();
    for connection in 0..CONNECTIONS {
        let (near, mut far) = duplex(wire.len());
        let mut ws = server.adopt(near, &agreed, [])?;
        ws.send(next_message(connection, 32 << 10)).await?;
        let _ = far.read(&mut wire).await?;
        connections.push((ws, far));
    }
    let (mut times, mut bytes) = (Vec::new(), 0);
    for _ in 0..9 {
        let messages: Vec<_> = (0..CONNECTIONS).map(|connection| next_message(connection, size)).collect();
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
