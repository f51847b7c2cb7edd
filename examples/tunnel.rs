//! Carries TCP connections through WebSockets, with `into_byte_stream` and `copy_bidirectional`.
//!
//! ```text
//! cargo run --example tunnel -- exit 127.0.0.1:9001 127.0.0.1:22
//! cargo run --example tunnel -- entry 127.0.0.1:2222 ws://127.0.0.1:9001
//! ssh -p 2222 127.0.0.1
//! ```
//!
//! The exit admits everyone who can reach it. Before exposing one, add TLS and check `incoming.request()`.

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use halyard_ws::http::{Response, StatusCode};
use halyard_ws::server::Incoming;
use halyard_ws::{Client, Server, WebSocket};
use tokio::net::{TcpListener, TcpStream};

const USAGE: &str = "usage: tunnel entry ADDR URL | tunnel exit ADDR TARGET_ADDR";

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [end, address, url] if end == "entry" => entry(address, url).await,
        [end, address, target] if end == "exit" => exit(address, target.clone()).await,
        _ => Err(io::Error::other(USAGE)),
    };
    outcome.inspect_err(report).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// Accepts TCP connections, and opens a WebSocket for each.
async fn entry(address: &str, url: &str) -> io::Result<()> {
    let client = Client::builder().build()?;
    let listener = TcpListener::bind(address).await?;
    println!("listening on {}", listener.local_addr()?);
    loop {
        let Ok((tcp, _)) = listener.accept().await.inspect_err(report) else {
            // Most likely out of file descriptors, until some tunnels end.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (client, url) = (client.clone(), url.to_owned());
        let tunnel = async move { join(tcp, client.connect(url).await?).await };
        tokio::spawn(async { tunnel.await.inspect_err(report) });
    }
}

/// Accepts WebSockets, and opens a TCP connection to `target` for each.
async fn exit(address: &str, target: String) -> io::Result<()> {
    let listener = Server::builder().build()?.bind(address).await?;
    println!("listening on {}", listener.local_addr());
    let handler = move |incoming| {
        let tunnel = forward(incoming, target.clone());
        async { tunnel.await.inspect_err(report) }
    };
    listener.serve(handler).await;
    Ok(())
}

async fn forward(incoming: Incoming, target: String) -> io::Result<()> {
    match TcpStream::connect(&target).await {
        Ok(tcp) => join(tcp, incoming.accept().await?).await,
        Err(error) => {
            let mut response = Response::new("the tunnel's target cannot be reached\n");
            *response.status_mut() = StatusCode::BAD_GATEWAY;
            incoming.refuse(response).await?;
            Err(io::Error::new(error.kind(), format!("cannot reach {target}: {error}")))
        }
    }
}

async fn join(mut tcp: TcpStream, ws: WebSocket) -> io::Result<()> {
    tcp.set_nodelay(true)?;
    tokio::io::copy_bidirectional(&mut tcp, &mut ws.into_byte_stream()).await?;
    Ok(())
}

fn report(error: &io::Error) {
    eprintln!("tunnel: {error}");
}
