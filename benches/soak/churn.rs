//! Connections that come, talk, stall, close and reset. Memory and descriptors must stay flat.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use halyard_ws::{Client, Deflate, Message, WebSocket};
use rand::prelude::*;
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::echo::{CHECKED, Limits, exchange, verify};
use crate::support::{Outcome, json, memory_mib};

const CONNECTIONS: u64 = 10_000;
const STALLERS: u64 = 20;

static CLOSES: AtomicU64 = AtomicU64::new(0);
static RESETS: AtomicU64 = AtomicU64::new(0);
static STALLS: AtomicU64 = AtomicU64::new(0);

pub async fn run(seconds: u64) -> Outcome {
    let server = Limits::On.start().await?;
    let usage = || -> Outcome<(f64, usize)> {
        Ok((memory_mib(server.id()?, "VmRSS")?, std::fs::read_dir(format!("/proc/{}/fd", server.id()?))?.count()))
    };
    let (start, (_, idle_descriptors), mut users) = (Instant::now(), usage()?, JoinSet::new());
    let clients = [Client::default(), Client::builder().deflate(Deflate::new()).build()?];
    for id in 0..CONNECTIONS {
        users.spawn(user(id, clients[id as usize % 2].clone(), server.address.clone()));
    }
    println!("| seconds | resident MiB | descriptors | messages checked | closes | resets | stalls |");
    println!("|{}", " ---: |".repeat(7));
    let mut samples = Vec::new();
    for tenth in 1..=10 {
        if let Ok(Some(ended)) = timeout_at(start + Duration::from_secs(seconds) * tenth / 10, users.join_next()).await
        {
            ended??;
        }
        let ((mib, descriptors), counts) =
            (usage()?, [&CHECKED, &CLOSES, &RESETS, &STALLS].map(|n| n.load(Relaxed).to_string()));
        println!("| {} | {mib:.1} | {descriptors} | {} |", start.elapsed().as_secs(), counts.join(" | "));
        samples.push((mib, descriptors));
    }
    users.shutdown().await;
    sleep(Duration::from_secs(3)).await;
    let ((_, left), (halfway, last)) = (usage()?, (samples[4].0, samples[9].0));
    println!("\nDescriptors: {idle_descriptors} before, {left} after.\n");
    if left > idle_descriptors || samples.iter().any(|(_, open)| *open as u64 > CONNECTIONS * 101 / 100) {
        return Err("descriptors leaked".into());
    }
    if last > halfway * 1.1 { Err("memory grew by more than a tenth in the second half".into()) } else { Ok(()) }
}

/// Runs until something is wrong.
async fn user(id: u64, client: Client, address: String) -> Outcome {
    let rng = &mut StdRng::seed_from_u64(id);
    sleep(Duration::from_millis(id)).await;
    loop {
        let (tcp, resets) = (TcpStream::connect(&address).await?, rng.random_bool(0.4));
        if resets {
            tcp.set_zero_linger()?;
        }
        let mut ws = client.connect_over(tcp, format!("ws://{address}")).await?;
        for _ in 0..rng.random_range(1..20) {
            if id < STALLERS {
                stall(&mut ws, rng).await?;
            } else {
                let size = [20, 200, 2000, 20_000, 200_000][(rng.random::<f64>().powi(4) * 4.05) as usize];
                let burst: Vec<_> = (0..rng.random_range(1..4)).map(|_| Message::from(json(size, rng))).collect();
                exchange(&mut ws, &burst).await?;
            }
            // Waiting in `recv` answers the server's pings, and nothing else may arrive.
            if let Ok(stray) = timeout(Duration::from_millis(rng.random_range(0..6000)), ws.recv()).await {
                return Err(format!("unasked for: {stray:?}").into());
            }
        }
        if resets {
            ws.send(json(2000, rng)).await?;
            RESETS.fetch_add(1, Relaxed);
        } else {
            ws.close().await?;
            CLOSES.fetch_add(1, Relaxed);
        }
    }
}

/// Sends more than the sockets hold, and reads nothing for a while.
async fn stall(ws: &mut WebSocket, rng: &mut StdRng) -> Outcome {
    let mut sent = 0;
    let noise = Message::from(rng.random_iter().take(64 << 10).collect::<Vec<u8>>());
    while let Ok(fed) = timeout(Duration::from_secs(2), ws.feed(noise.clone())).await {
        fed?;
        sent += 1;
    }
    sleep(Duration::from_secs(rng.random_range(5..30))).await;
    for _ in 0..sent {
        verify(ws.recv().await, &noise)?;
    }
    STALLS.fetch_add(1, Relaxed);
    Ok(())
}
