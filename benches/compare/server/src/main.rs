//! halyard-ws, with its default settings, doing one job of the comparison. A server prints the address that it has bound.

use std::sync::LazyLock;

use halyard_ws::broadcast::Hub;
use halyard_ws::server::{Incoming, ServerBuilder};
use halyard_ws::tls::{Identity, ServerTls};
use halyard_ws::{Client, Deflate, Error, Server};
use tokio::runtime::Builder;
use tokio::sync::mpsc;

type Outcome = Result<(), Box<dyn std::error::Error>>;

const USAGE: &str = "usage: halyard-server THREADS client ADDRESS CONNECTIONS, or \
                     halyard-server THREADS feed|send|halves|spawn|fan-out [--deflate] [--tls CERT KEY]";
/// As long as the channel between the other crates' halves.
const CHANNEL_CAPACITY: usize = 128;
const TOPIC: &str = "all";

static HUB: LazyLock<Hub> = LazyLock::new(Hub::new);

fn main() -> Outcome {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let runtime = match arguments.first().ok_or(USAGE)?.parse()? {
        1 => Builder::new_current_thread().enable_all().build()?,
        threads => Builder::new_multi_thread().worker_threads(threads).enable_all().build()?,
    };
    match &arguments[1..] {
        ["client", address, connections] => runtime.block_on(connect(address, connections.parse()?)),
        [job, settings @ ..] => runtime.block_on(serve(job, configure(Server::builder(), settings)?.build()?)),
        [] => Err(USAGE.into()),
    }
}

fn configure(builder: ServerBuilder, settings: &[&str]) -> Result<ServerBuilder, Box<dyn std::error::Error>> {
    match settings {
        [] => Ok(builder),
        ["--deflate", rest @ ..] => configure(builder.deflate(Deflate::new()), rest),
        ["--tls", certificate, key, rest @ ..] => {
            configure(builder.tls(ServerTls::new(Identity::from_pem_files(certificate, key)?)), rest)
        }
        _ => Err(USAGE.into()),
    }
}

async fn serve(job: &str, server: Server) -> Outcome {
    let listener = server.bind("127.0.0.1:0").await?;
    println!("{}", listener.local_addr());
    match job {
        "feed" => listener.serve(echo_with_feed).await,
        "send" => listener.serve(echo_with_send).await,
        "halves" => listener.serve(echo_through_halves).await,
        "spawn" => listener.serve(echo_through_spawn).await,
        "fan-out" => listener.serve(fan_out).await,
        _ => return Err(USAGE.into()),
    };
    Ok(())
}

async fn connect(address: &str, connections: usize) -> Outcome {
    let client = Client::builder().build()?;
    for _ in 0..connections {
        let mut ws = client.connect(format!("ws://{address}")).await?;
        tokio::spawn(async move {
            while let Some(message) = ws.recv().await {
                ws.feed(message?).await?;
            }
            Ok::<_, Error>(())
        });
    }
    std::future::pending().await
}

async fn echo_with_feed(incoming: Incoming) -> Result<(), Error> {
    let mut ws = incoming.accept().await?;
    while let Some(message) = ws.recv().await {
        ws.feed(message?).await?;
    }
    Ok(())
}

async fn echo_with_send(incoming: Incoming) -> Result<(), Error> {
    let mut ws = incoming.accept().await?;
    while let Some(message) = ws.recv().await {
        ws.send(message?).await?;
    }
    Ok(())
}

async fn echo_through_halves(incoming: Incoming) -> Result<(), Error> {
    let (mut writer, mut reader) = incoming.accept().await?.split();
    let (sender, mut receiver) = mpsc::channel(CHANNEL_CAPACITY);
    tokio::spawn(async move {
        while let Some(message) = receiver.recv().await {
            if receiver.is_empty() { writer.send(message).await? } else { writer.feed(message).await? }
        }
        Ok::<_, Error>(())
    });
    while let Some(message) = reader.recv().await {
        if sender.send(message?).await.is_err() {
            break;
        }
    }
    Ok(())
}

async fn echo_through_spawn(incoming: Incoming) -> Result<(), Error> {
    let (sender, mut receiver) = incoming.accept().await?.spawn();
    while let Some(message) = receiver.recv().await {
        sender.send(message?).await?;
    }
    Ok(())
}

async fn fan_out(incoming: Incoming) -> Result<(), Error> {
    let mut ws = incoming.accept().await?;
    let _subscription = ws.subscribe(&HUB, TOPIC);
    while let Some(message) = ws.recv().await {
        HUB.publish(TOPIC, message?);
    }
    Ok(())
}
