//! halyard-ws, for the jobs that its `echo_server` example does not do.

use std::sync::LazyLock;

use halyard_ws::broadcast::Hub;
use halyard_ws::{Client, Deflate, Error, Message, Server};
use tokio::net::TcpStream;

use super::Setup;
use super::idioms::{self, Item};
use crate::Outcome;
use crate::workloads::Job;

const TOPIC: &str = "all";

static HUB: LazyLock<Hub> = LazyLock::new(Hub::new);
static CLIENT: LazyLock<Client> = LazyLock::new(|| Client::builder().build().expect("valid settings"));
static SERVER: LazyLock<Server> =
    LazyLock::new(|| Server::builder().deflate(Deflate::new()).build().expect("valid settings"));

pub async fn run(tcp: TcpStream, setup: &Setup) -> Outcome {
    match setup.workload.job {
        Job::Client => echo_as_client(tcp, setup).await,
        Job::Split => idioms::relay(SERVER.accept(tcp).await?.split(), setup.is_tuned()).await,
        Job::Spawned => echo_spawned(tcp).await,
        Job::FanOut => fan_out(tcp).await,
        _ => Err("the echo_server example does this job".into()),
    }
}

async fn echo_as_client(tcp: TcpStream, setup: &Setup) -> Outcome {
    let mut ws = CLIENT.connect_over(tcp, format!("ws://{}", setup.address)).await?;
    while let Some(message) = ws.recv().await {
        if setup.is_tuned() { ws.feed(message?).await? } else { ws.send(message?).await? }
    }
    Ok(())
}

async fn echo_spawned(tcp: TcpStream) -> Outcome {
    let (sender, mut receiver) = SERVER.accept(tcp).await?.spawn();
    while let Some(message) = receiver.recv().await {
        sender.send(message?).await?;
    }
    Ok(())
}

async fn fan_out(tcp: TcpStream) -> Outcome {
    let mut ws = SERVER.accept(tcp).await?;
    let _subscription = ws.subscribe(&HUB, TOPIC);
    while let Some(message) = ws.recv().await {
        HUB.publish(TOPIC, message?);
    }
    Ok(())
}

impl Item for Result<Message, Error> {
    type Message = Message;

    fn data(self) -> Outcome<Option<Message>> {
        Ok(Some(self?))
    }
}
