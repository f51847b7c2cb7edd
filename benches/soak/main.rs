//! An echo server under abuse, on loopback, for a bounded time. Linux only; needs `ulimit -n` of 12,000.
//!
//! `-- churn [SECONDS]` and `-- hostile` run one part; by default both run, the first for 300 s.

mod support;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use halyard_ws::server::Incoming;
use halyard_ws::{Client, Deflate, Error, Message, Server, WebSocket};
use rand::prelude::*;
use support::{Outcome, ServerProcess, json, memory_mib};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};

const CONNECTIONS: u64 = 10_000;
const STALLERS: u64 = 20;
const HOSTILE_PEERS: usize = 1000;
const MEMORY_CAP_MIB: usize = 512;

static CHECKED: AtomicU64 = AtomicU64::new(0);
static CLOSES: AtomicU64 = AtomicU64::new(0);
static RESETS: AtomicU64 = AtomicU64::new(0);
static STALLS: AtomicU64 = AtomicU64::new(0);

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome {
    let Some(arguments) = support::arguments() else { return Ok(()) };
    match arguments.first().map(String::as_str) {
        Some("serve") => {
            let listener = Server::builder().deflate(Deflate::new()).build()?.bind("127.0.0.1:0").await?;
            println!("{}", listener.local_addr());
            listener.serve(echo).await;
            Ok(())
        }
        Some("churn") => churn(arguments.get(1).map_or(Ok(300), |seconds| seconds.parse())?).await,
        Some("hostile") => hostile().await,
        Some(other) => Err(format!("no part is called {other}").into()),
        None => churn(300).await.and(hostile().await),
    }
}

async fn echo(incoming: Incoming) -> Result<(), Error> {
    let mut ws = incoming.accept().await?;
    while let Some(message) = ws.recv().await {
        ws.feed(message?).await?;
    }
    Ok(())
}

/// Connections that come, talk, stall, close and reset. Memory and descriptors must stay flat.
async fn churn(seconds: u64) -> Outcome {
    let server = ServerProcess::start(MEMORY_CAP_MIB).await?;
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

async fn exchange(ws: &mut WebSocket, messages: &[Message]) -> Outcome {
    for message in messages {
        ws.feed(message.clone()).await?;
    }
    for message in messages {
        verify(ws.recv().await, message)?;
    }
    Ok(())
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

fn verify(received: Option<Result<Message, Error>>, expected: &Message) -> Outcome {
    CHECKED.fetch_add(1, Relaxed);
    if received.ok_or("closed too early")?? == *expected { Ok(()) } else { Err("an echo differs".into()) }
}

/// A healthy client must be served while many peers misbehave in one way, with the server's address space capped.
async fn hostile() -> Outcome {
    println!("| {HOSTILE_PEERS} peers that | server's peak MiB | healthy connections | median | slowest |");
    println!("| --- |{}", " ---: |".repeat(4));
    for attack in [Attack::DeclareAndStall, Attack::TrickleHandshake, Attack::FloodPings] {
        let (server, mut peers) = (ServerProcess::start(MEMORY_CAP_MIB).await?, JoinSet::new());
        for _ in 0..HOSTILE_PEERS {
            peers.spawn(attack.run(server.address.clone()));
        }
        let (start, mut times) = (Instant::now(), Vec::new());
        while start.elapsed() < Duration::from_secs(15) {
            sleep(Duration::from_millis(100)).await;
            let began = Instant::now();
            let mut ws = halyard_ws::connect(format!("ws://{}", server.address)).await?;
            exchange(&mut ws, &["healthy".into()]).await?;
            times.push(began.elapsed());
        }
        if let Some(ended) = peers.try_join_next() {
            return Err(format!("an attack stopped early: {ended:?}").into());
        }
        times.sort();
        let (peak, median, slowest) =
            (memory_mib(server.id()?, "VmHWM")?, times[times.len() / 2], times[times.len() - 1]);
        println!("| {attack:?} | {peak:.1} | {} | {median:.1?} | {slowest:.1?} |", times.len());
        peers.shutdown().await;
    }
    Ok(())
}

#[derive(Clone, Copy, Debug)]
enum Attack {
    DeclareAndStall,
    TrickleHandshake,
    FloodPings,
}

impl Attack {
    const REQUEST: &[u8] = b"GET / HTTP/1.1\r\nHost: soak\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
        Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n\r\n";

    async fn run(self, address: String) -> Outcome {
        loop {
            // Small buffers put the pressure on the server rather than on the kernel.
            let socket = TcpSocket::new_v4()?;
            socket.set_recv_buffer_size(4096)?;
            socket.set_send_buffer_size(16 << 10)?;
            let mut tcp = socket.connect(address.parse()?).await?;
            if let Self::TrickleHandshake = self {
                let mut bytes = Self::REQUEST.chunks(1);
                while tcp.write_all(bytes.next().ok_or("the deadline did not hold")?).await.is_ok() {
                    sleep(Duration::from_millis(200)).await;
                }
                continue;
            }
            tcp.write_all(Self::REQUEST).await?;
            tcp.read_u8().await?;
            if let Self::DeclareAndStall = self {
                tcp.write_all(&[&[0x82, 0xFF][..], &(64u64 << 20).to_be_bytes(), &[0; 4 + 1000]].concat()).await?;
                std::future::pending::<()>().await;
            }
            let pings = [&[0x89, 0xFD][..], &[0; 4 + 125]].concat().repeat(64);
            loop {
                tcp.write_all(&pings).await?;
                tokio::task::yield_now().await;
            }
        }
    }
}
