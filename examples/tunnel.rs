//! Carries TCP connections through WebSockets, with `into_byte_stream` and `copy_bidirectional`.
//!
//! ```text
//! cargo run --example tunnel -- exit 127.0.0.1:9001 127.0.0.1:22
//! cargo run --example tunnel -- entry 127.0.0.1:2222 ws://127.0.0.1:9001
//! ssh -p 2222 127.0.0.1
//! ```
//!
//! Give an exit `--no-half-close` if its clients are browsers or other programs that know no half close.
//!
//! The exit admits everyone who can reach it. Before exposing one, add TLS and check `incoming.request()`.

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use halyard_ws::http::{Response, StatusCode};
use halyard_ws::server::Incoming;
use halyard_ws::{ByteStream, Client, Server, WebSocket};
use socket2::SockRef;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

const USAGE: &str = "usage: tunnel entry ADDR URL [--no-half-close] | tunnel exit ADDR TARGET_ADDR [--no-half-close]";

#[derive(Clone, Copy)]
enum Closing {
    /// Each direction ends on its own, as with TCP.
    EachDirection,
    /// The peer's Close ends the whole tunnel, as browsers expect.
    BothDirections,
}

#[tokio::main]
async fn main() -> ExitCode {
    let (flags, arguments): (Vec<_>, Vec<_>) = std::env::args().skip(1).partition(|it| it == "--no-half-close");
    let closing = if flags.is_empty() { Closing::EachDirection } else { Closing::BothDirections };
    let outcome = match &arguments[..] {
        [end, address, url] if end == "entry" => entry(address, url, closing).await,
        [end, address, target] if end == "exit" => exit(address, target.clone(), closing).await,
        _ => Err(io::Error::other(USAGE)),
    };
    outcome.inspect_err(report).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// Accepts TCP connections, and opens a WebSocket for each.
async fn entry(address: &str, url: &str, closing: Closing) -> io::Result<()> {
    // The far end stops reading whenever its user does, so that must not time out. TCP's keepalive finds a dead peer.
    let client = Client::builder().write_timeout(None).keepalive_timeout(Duration::MAX).build()?;
    let listener = TcpListener::bind(address).await?;
    println!("listening on {}", listener.local_addr()?);
    loop {
        let Ok((tcp, _)) = listener.accept().await.inspect_err(report) else {
            // Most likely out of file descriptors, until some tunnels end.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (client, url) = (client.clone(), url.to_owned());
        let tunnel = async move {
            reset_on_drop(&tcp, true)?;
            copy_both_ways(tcp, client.connect(url).await?, closing).await
        };
        tokio::spawn(async { tunnel.await.inspect_err(report) });
    }
}

/// Accepts WebSockets, and opens a TCP connection to `target` for each.
async fn exit(address: &str, target: String, closing: Closing) -> io::Result<()> {
    let server = Server::builder().write_timeout(None).keepalive_timeout(Duration::MAX).build()?;
    let listener = server.bind(address).await?;
    println!("listening on {}", listener.local_addr());
    let handler = move |incoming| {
        let tunnel = forward(incoming, target.clone(), closing);
        async { tunnel.await.inspect_err(report) }
    };
    listener.serve(handler).await;
    Ok(())
}

async fn forward(incoming: Incoming, target: String, closing: Closing) -> io::Result<()> {
    match TcpStream::connect(&target).await {
        Ok(tcp) => {
            reset_on_drop(&tcp, true)?;
            copy_both_ways(tcp, incoming.accept().await?, closing).await
        }
        Err(error) => {
            let mut response = Response::new("the tunnel's target cannot be reached\n");
            *response.status_mut() = StatusCode::BAD_GATEWAY;
            incoming.refuse(response).await?;
            Err(io::Error::new(error.kind(), format!("cannot reach {target}: {error}")))
        }
    }
}

async fn copy_both_ways(mut tcp: TcpStream, ws: WebSocket, closing: Closing) -> io::Result<()> {
    tcp.set_nodelay(true)?;
    match closing {
        Closing::EachDirection => _ = tokio::io::copy_bidirectional(&mut tcp, &mut ws.into_byte_stream()).await?,
        Closing::BothDirections => copy_until_close(&mut tcp, ws.into_byte_stream().no_half_close()).await?,
    }
    reset_on_drop(&tcp, false)
}

/// Copies both ways until the peer's Close, whether or not the TCP side has more to say.
async fn copy_until_close(tcp: &mut TcpStream, stream: ByteStream) -> io::Result<()> {
    let ((mut from_tcp, mut to_tcp), (mut from_peer, mut to_peer)) = (tcp.split(), tokio::io::split(stream));
    let outgoing = async {
        tokio::io::copy(&mut from_tcp, &mut to_peer).await?;
        to_peer.shutdown().await?;
        std::future::pending().await
    };
    tokio::select! {
        biased;
        incoming = tokio::io::copy(&mut from_peer, &mut to_tcp) => incoming.map(drop),
        failed = outgoing => failed,
    }
}

/// Sets whether closing `tcp` resets it. It does until the tunnel has ended cleanly, so that a failure, even of this
/// process, never looks like the end of the stream to the tunnel's user.
fn reset_on_drop(tcp: &TcpStream, resets: bool) -> io::Result<()> {
    SockRef::from(tcp).set_linger(resets.then_some(Duration::ZERO))
}

fn report(error: &io::Error) {
    eprintln!("tunnel: {error}");
}
