//! A hub on Redis beside a bare publisher and subscriber, and the memory of its topics:
//! `cargo bench --bench redis --features redis`.
//!
//! It starts `redis-server` on loopback. Both contenders run on one thread, and take turns. Linux only.

mod support;

use std::net::{Ipv4Addr, TcpListener};
use std::process::Stdio;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use halyard_ws::broadcast::{Hub, Redis};
use halyard_ws::{Bytes, Message, WebSocket};
use support::{Outcome, memory_mib};
use tokio::process::{Child, Command};

const MESSAGES: usize = 300_000;
const PAYLOAD: &[u8] = &[b'x'; 256];
const ROUNDS: usize = 5;
/// The bare client is measured at each of these lengths of pipeline, and the best one counts.
const PIPELINES: [usize; 3] = [100, 1000, 4000];
const TOPICS: [usize; 2] = [20_000, 200_000];

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome {
    let Some(arguments) = support::arguments() else { return Ok(()) };
    if let [url, topics] = &arguments[..] {
        return memory(url, topics.parse()?).await;
    }
    let (server, url) = start_redis().await?;
    throughput(&url, server.id().ok_or("redis-server has ended")?).await?;
    for topics in TOPICS {
        // Each gets processes of its own, so that no freed memory is used again.
        let (_server, url) = start_redis().await?;
        let status =
            Command::new(std::env::current_exe()?).args(["--bench", &url, &topics.to_string()]).status().await?;
        status.success().then_some(()).ok_or("the memory could not be measured")?;
    }
    Ok(())
}

async fn start_redis() -> Outcome<(Child, String)> {
    let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    let mut command = Command::new("redis-server");
    command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--save", ""]);
    // Neither publisher waits for its subscriber, which may fall behind.
    command.args(["--client-output-buffer-limit", "pubsub 0 0 0"]);
    let mut server = command.stdout(Stdio::null()).kill_on_drop(true).spawn()?;
    while tokio::net::TcpStream::connect(address).await.is_err() {
        server.try_wait()?.map_or(Ok(()), |_| Err("redis-server has ended"))?;
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok((server, format!("redis://{address}")))
}

async fn throughput(url: &str, server: u32) -> Outcome {
    let (mut bare_rates, mut hub_rates) = (PIPELINES.map(|_| Vec::new()), Vec::new());
    let (mut server_time, mut hub_time) = (0.0, 0.0);
    for _ in 0..ROUNDS {
        for (rates, pipeline) in bare_rates.iter_mut().zip(PIPELINES) {
            rates.push(bare(url, pipeline).await?);
        }
        let before = (cpu_seconds(server)?, cpu_seconds(std::process::id())?);
        hub_rates.push(through_hubs(url).await?);
        server_time += cpu_seconds(server)? - before.0;
        hub_time += cpu_seconds(std::process::id())? - before.1;
    }
    let mut best = 0.0;
    for (rates, pipeline) in bare_rates.into_iter().zip(PIPELINES) {
        best = summarise(&format!("bare, pipelines of {pipeline}"), rates).max(best);
    }
    let ratio = summarise("hub to hub to WebSocket", hub_rates) / best;
    let [server_time, hub_time] = [server_time, hub_time].map(|time| time * 1e6 / (ROUNDS * MESSAGES) as f64);
    println!("hub / best bare: {ratio:.2}");
    println!("CPU for each message: {server_time:.2} µs in Redis, {hub_time:.2} µs in both hubs and the WebSocket");
    Ok(())
}

/// Prints and returns the median.
fn summarise(name: &str, mut rates: Vec<f64>) -> f64 {
    rates.sort_by(f64::total_cmp);
    let (least, median, most) = (rates[0], rates[ROUNDS / 2], rates[ROUNDS - 1]);
    println!("{name}: {median:.0} messages/s ({least:.0} to {most:.0})");
    median
}

async fn bare(url: &str, pipeline: usize) -> Outcome<f64> {
    let client = redis::Client::open(url)?;
    let config = redis::AsyncConnectionConfig::new().set_response_timeout(None);
    let mut publisher = client.get_multiplexed_async_connection_with_config(&config).await?;
    let mut subscriber = client.get_async_pubsub().await?;
    subscriber.subscribe("halyard#bench").await?;
    let publishing = async move {
        for _ in 0..MESSAGES / pipeline {
            let mut commands = redis::Pipeline::with_capacity(pipeline);
            (0..pipeline).for_each(|_| _ = commands.publish("halyard#bench", PAYLOAD));
            commands.exec_async(&mut publisher).await?;
        }
        Ok(())
    };
    let mut messages = subscriber.into_on_message();
    rate(publishing, async || Some(messages.next().await?.get_payload_bytes() == PAYLOAD)).await
}

/// This does more than the bare client: each message is also framed, written to a WebSocket in memory and read there.
async fn through_hubs(url: &str) -> Outcome<f64> {
    let (publisher, listener, (mut client, mut server)) = (hub(url)?, hub(url)?, WebSocket::pair());
    let subscription = server.subscribe(&listener, "bench");
    subscription.ready().await?;
    tokio::spawn(server.drain());
    let publishing = async move {
        for _ in 0..MESSAGES {
            publisher.publish_wait("bench", Message::Binary(Bytes::from_static(PAYLOAD))).await?;
        }
        Ok(())
    };
    rate(publishing, async || Some(client.recv().await?.ok()?.as_bytes() == PAYLOAD)).await
}

/// Messages a second, from the first being published to the last being received intact.
async fn rate(
    publishing: impl Future<Output = Outcome> + Send + 'static,
    mut receive: impl AsyncFnMut() -> Option<bool>,
) -> Outcome<f64> {
    let (started, publishing) = (Instant::now(), tokio::spawn(publishing));
    for _ in 0..MESSAGES {
        receive().await.filter(|is_intact| *is_intact).ok_or("a message was lost")?;
    }
    publishing.await??;
    Ok(MESSAGES as f64 / started.elapsed().as_secs_f64())
}

/// What `topics` topics add, each with one subscription that is in force.
async fn memory(url: &str, topics: usize) -> Outcome {
    let (hub, (_client, mut ws)) = (hub(url)?, WebSocket::pair());
    ws.subscribe(&hub, "first").ready().await?;
    let before = (memory_mib("self", "VmRSS")?, redis_mib(url).await?);
    let subscriptions: Vec<_> = (0..topics).map(|number| ws.subscribe(&hub, &format!("room-{number:07}"))).collect();
    for subscription in &subscriptions {
        subscription.ready().await?;
    }
    let (node, redis) = (memory_mib("self", "VmRSS")? - before.0, redis_mib(url).await? - before.1);
    let [node_each, redis_each] = [node, redis].map(|mib| mib * 1024.0 * 1024.0 / topics as f64);
    println!("{topics} topics: {node:.1} MiB ({node_each:.0} B each), and {redis:.1} MiB ({redis_each:.0} B) in Redis");
    Ok(())
}

fn hub(url: &str) -> Outcome<Hub> {
    Ok(Hub::builder().redis(Redis::new(url)).build()?)
}

async fn redis_mib(url: &str) -> Outcome<f64> {
    let mut connection = redis::Client::open(url)?.get_multiplexed_async_connection().await?;
    let info: redis::InfoDict = redis::cmd("INFO").arg("memory").query_async(&mut connection).await?;
    Ok(info.get::<f64>("used_memory").ok_or("Redis did not say")? / 1024.0 / 1024.0)
}

/// The time that a process's main thread has run.
fn cpu_seconds(process: u32) -> Outcome<f64> {
    let statistics = std::fs::read_to_string(format!("/proc/{process}/schedstat"))?;
    Ok(statistics.split(' ').next().unwrap_or_default().parse::<f64>()? / 1e9)
}
