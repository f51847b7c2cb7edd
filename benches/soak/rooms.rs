//! A burst to one large room, on a server with the settings of the deployment guide.

use std::path::Path;
use std::time::{Duration, Instant};

use halyard_ws::broadcast::Hub;
use halyard_ws::server::Incoming;
use halyard_ws::tls::{ClientTls, Identity, Roots, ServerTls};
use halyard_ws::{Client, Error, Server, WebSocket};
use rcgen::{CertificateParams, KeyPair, PKCS_ECDSA_P256_SHA256};
use tokio::net::TcpSocket;
use tokio::task::JoinSet;

use crate::support::{Outcome, ServerProcess, memory_mib};

const BURST: usize = 1000;
const LINE_BYTES: usize = 130;
const PER_ADDRESS: usize = 200;

pub async fn run(connections: usize) -> Outcome {
    // rcgen's default curve makes a handshake several times slower.
    let (directory, key) = (tempfile::tempdir()?, KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?);
    let issued = CertificateParams::new(["localhost".to_owned()])?.self_signed(&key)?;
    std::fs::write(directory.path().join("site.pem"), issued.pem())?;
    std::fs::write(directory.path().join("site.key"), key.serialize_pem())?;
    let server = ServerProcess::start(4096, &format!("serve-room '{}'", directory.path().display())).await?;
    let tls = ClientTls::new().no_system_roots().trust(Roots::from_pem(issued.pem())?);
    let (client, mut members) = (Client::builder().tls(tls).build()?, JoinSet::new());
    let connect = async |index: usize| -> Outcome<WebSocket> {
        let socket = TcpSocket::new_v4()?;
        socket.bind(([127, 2, 0, u8::try_from(1 + index / PER_ADDRESS)?], 0).into())?;
        socket.set_zero_linger()?;
        Ok(client.connect_over(socket.connect(server.address.parse()?).await?, "wss://localhost/").await?)
    };
    let mut speaker = connect(0).await?;
    for index in 1..connections {
        members.spawn(listen(connect(index).await?));
    }
    let (before, start) = (memory_mib(server.id()?, "VmRSS")?, Instant::now());
    speaker.send("burst").await?;
    tokio::spawn(speaker.drain());
    // The members stay connected until all are done, since leaving would make room for the rest.
    let outcomes = members.join_all().await;
    let (lost, took) = (outcomes.iter().filter(|outcome| outcome.is_err()).count(), start.elapsed());
    let peak = memory_mib(server.id()?, "VmHWM")?;
    println!("| connections | lost | resident before | peak resident | time |\n|{}", " ---: |".repeat(5));
    println!("| {connections} | {lost} | {before:.0} MiB | {peak:.0} MiB | {took:.1?} |");
    outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))
}

pub async fn serve(directory: &Path) -> Outcome {
    let server = Server::builder()
        .tls(ServerTls::new(Identity::from_pem_files(directory.join("site.pem"), directory.join("site.key"))?))
        .max_message_size(256 << 10)
        .memory_budget(512 << 20)
        .max_messages_per_second(100)
        .max_bytes_per_second(1 << 20)
        .max_connections(50_000)
        .max_connections_per_address(PER_ADDRESS)
        .max_pending_handshakes_per_address(50)
        .build()?;
    let (hub, listener) =
        (Hub::builder().max_delay(Duration::from_secs(1)).build()?, server.bind("127.0.0.1:0").await?);
    println!("{}", listener.local_addr());
    listener.serve(move |incoming| member(incoming, hub.clone())).await;
    Ok(())
}

/// Answers any message with a whole burst at once, which no rate limit or pause spreads out.
async fn member(incoming: Incoming, hub: Hub) -> Result<(), Error> {
    let mut ws = incoming.accept().await?;
    let subscription = ws.subscribe(&hub, "room");
    while ws.recv().await.transpose()?.is_some() {
        (0..BURST).for_each(|number| _ = subscription.publish(line(number)));
    }
    Ok(())
}

async fn listen(mut ws: WebSocket) -> Outcome<WebSocket> {
    for number in 0..BURST {
        if ws.recv().await.ok_or("closed too early")?? != line(number).into() {
            return Err("a line differs".into());
        }
    }
    Ok(ws)
}

fn line(number: usize) -> String {
    format!("{number:0LINE_BYTES$}")
}
