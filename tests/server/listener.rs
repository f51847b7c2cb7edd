//! The accept loop: its caps, and what it survives.

use std::net::SocketAddr;
use std::time::Duration;

use halyard_ws::server::Incoming;
use halyard_ws::{Error, Server};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::programs::PATIENCE;
use crate::wire::*;

/// Longer than any test waits, so that it is never the deadline that frees a place.
const NEVER: Duration = Duration::from_secs(3600);

pub(crate) async fn stalled(address: SocketAddr) -> TcpStream {
    let mut tcp = TcpStream::connect(address).await.unwrap();
    tcp.write_all(REQUEST.trim_end().as_bytes()).await.unwrap();
    tcp
}

pub(crate) async fn expect_dropped(tcp: &mut TcpStream) {
    timeout(PATIENCE, tcp.read_u8()).await.expect("the connection is still open").unwrap_err();
}

async fn resume(tcp: &mut TcpStream) {
    tcp.write_all(b"\r\n\r\n").await.unwrap();
    assert_eq!(Head::read(tcp).await.status(), 101);
}

#[tokio::test]
async fn slow_handshakes_do_not_block_others() {
    let address = serve(&Server::builder().open_timeout(NEVER).max_connections(2).build().unwrap(), echo).await;
    let mut slow = Vec::new();
    for _ in 0..100 {
        slow.push(stalled(address).await);
    }
    let _healthy = open(address).await;
    resume(&mut slow[0]).await;
}

#[tokio::test]
async fn at_the_cap_the_oldest_handshake_makes_room() {
    let address = serve(&Server::builder().open_timeout(NEVER).max_pending_handshakes(2).build().unwrap(), echo).await;
    let _established = [open(address).await, open(address).await];
    let (mut oldest, mut younger) = (stalled(address).await, stalled(address).await);
    open(address).await;
    expect_dropped(&mut oldest).await;
    resume(&mut younger).await;
}

#[tokio::test]
async fn a_crowd_larger_than_the_cap_is_served_whole() {
    let address = serve(&Server::builder().max_pending_handshakes(2).build().unwrap(), echo).await;
    assert_eq!(futures_util::future::join_all((0..150).map(|_| open(address))).await.len(), 150);
}

#[tokio::test]
async fn a_stalled_handshake_ends_at_the_deadline() {
    let address = serve(&Server::builder().open_timeout(Duration::from_millis(50)).build().unwrap(), echo).await;
    expect_dropped(&mut stalled(address).await).await;
}

#[tokio::test]
async fn the_connection_cap_follows_the_connection_and_not_its_handler() {
    let (sender, mut connections) = mpsc::unbounded_channel();
    let hand_over = move |incoming: Incoming| {
        let sender = sender.clone();
        async move {
            sender.send(incoming.accept().await?).unwrap();
            Ok(())
        }
    };
    let address = serve(&Server::builder().max_connections(1).build().unwrap(), hand_over).await;
    let (_, _first) = ask(address, REQUEST).await;
    let ws = connections.recv().await.unwrap();

    let (head, mut second) = ask(address, REQUEST).await;
    assert_eq!(head.status(), 503);
    assert!(rest(&mut second).await.contains("max_connections"));

    drop(ws);
    assert_eq!(ask(address, REQUEST).await.0.status(), 101);
}

#[tokio::test]
async fn a_full_listener_leaves_room_on_another_but_other_ways_in_count_against_both() {
    let server = Server::builder().max_connections(2).build().unwrap();
    let (public, private) = (serve(&server, echo).await, serve(&server, echo).await);
    let elsewhere = accepted(&server, REQUEST).await;
    let _first = [open(public).await, open(private).await];
    for address in [public, private] {
        assert_eq!(ask(address, REQUEST).await.0.status(), 503);
    }
    drop(elsewhere);
    assert_eq!(refused(&server, REQUEST).await.1.status(), 503);
    let _second = [open(public).await, open(private).await];
}

#[tokio::test]
async fn handlers_that_panic_or_fail_end_only_their_own_connection() {
    let handler = |incoming: Incoming| {
        let path = incoming.request().uri().path().to_owned();
        assert_ne!(path, "/panic-at-once");
        async move {
            let ws = incoming.accept().await?;
            assert_ne!(path, "/panic-later");
            if path == "/fail" { Err(Error::Closed) } else { echo_messages(ws).await }
        }
    };
    let address = serve(&Server::builder().max_connections(2).build().unwrap(), handler).await;
    let mut bystander = open(address).await;
    for path in ["/panic-at-once", "/panic-later", "/fail"] {
        let mut tcp = TcpStream::connect(address).await.unwrap();
        tcp.write_all(edited("/chat", path).as_bytes()).await.unwrap();
        timeout(PATIENCE, tcp.read_to_end(&mut Vec::new())).await.unwrap().unwrap();
    }
    expect_echo(&mut bystander).await;
    open(address).await;
}

#[tokio::test]
async fn the_handler_knows_the_peer() {
    let handler = async |incoming: Incoming| {
        let peer = incoming.peer_addr().unwrap().to_string();
        incoming.refuse(halyard_ws::http::Response::new(peer)).await
    };
    let (_, mut tcp) = ask(serve(&Server::default(), handler).await, REQUEST).await;
    assert_eq!(rest(&mut tcp).await, tcp.local_addr().unwrap().to_string());
}

#[tokio::test]
async fn a_taken_address_is_named_and_the_next_is_tried() {
    let taken = serve(&Server::default(), echo).await;
    let Err(Error::Io(error)) = Server::default().bind(taken).await else { panic!("bound twice") };
    assert_eq!(error.kind(), std::io::ErrorKind::AddrInUse);
    assert!(error.to_string().contains(&taken.to_string()));

    let addresses = [taken, "127.0.0.1:0".parse().unwrap()];
    assert_ne!(Server::default().bind(&addresses[..]).await.unwrap().local_addr(), taken);
}
