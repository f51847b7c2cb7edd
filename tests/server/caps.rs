//! The caps for each address.

use std::net::SocketAddr;
use std::time::Duration;

use halyard_ws::error::HandshakeError;
use halyard_ws::{Error, Server};
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep};

use crate::listener::stalled;
use crate::wire::*;

fn from(server: &Server, ip: &str) -> Server {
    server.for_peer(SocketAddr::new(ip.parse().unwrap(), 1))
}

#[tokio::test]
async fn addresses_are_grouped_by_family_and_prefix() {
    let pairs = [
        (None, "192.0.2.1", "192.0.2.1", true),
        (None, "192.0.2.1", "192.0.2.2", false),
        (None, "192.0.2.1", "::ffff:192.0.2.1", true),
        (None, "::ffff:192.0.2.1", "::ffff:192.0.2.2", false),
        (None, "2001:db8:0:1::1", "2001:db8:0:1:ffff::2", true),
        (None, "2001:db8:0:1::1", "2001:db8:0:0::1", false),
        (Some(48), "2001:db8:0:1::1", "2001:db8:0:2::1", true),
        (Some(8), "192.0.2.1", "192.0.2.2", false),
        (Some(128), "2001:db8::1", "2001:db8::2", false),
    ];
    for (prefix, first, second, are_one) in pairs {
        let builder = prefix.map_or(Server::builder(), |bits| Server::builder().ipv6_prefix_length(bits));
        let server = builder.max_connections_per_address(1).build().unwrap();
        let held = accepted(&from(&server, first), REQUEST).await;
        if are_one {
            let (error, head) = refused(&from(&server, second), REQUEST).await;
            assert!(matches!(error, HandshakeError::TooManyConnectionsFromAddress) && head.status() == 429);
            drop(held);
        }
        accepted(&from(&server, second), REQUEST).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_pending_place_is_held_only_while_the_request_is_read() {
    let server = Server::builder().max_pending_handshakes_per_address(1).build().unwrap();
    let client = from(&server, "192.0.2.1");
    let _open = [accepted(&client, REQUEST).await, accepted(&client, REQUEST).await];
    let (io, _silent) = sent("").await;
    let slow = tokio::spawn(client.accept(io));
    sleep(Duration::from_secs(1)).await;

    for _ in 0..20 {
        let (error, head) = refused(&client, REQUEST).await;
        assert!(matches!(error, HandshakeError::TooManyHandshakesFromAddress) && head.status() == 429);
    }
    accepted(&from(&server, "192.0.2.2"), REQUEST).await;
    slow.await.unwrap().unwrap_err();
    accepted(&client, REQUEST).await;
}

#[tokio::test(start_paused = true)]
async fn few_refusals_wait_for_a_silent_address() {
    let builders = [
        (Server::builder(), true),
        #[cfg(feature = "tls")]
        (Server::builder().tls(crate::certs::TestCa::new().server_tls()), false),
    ];
    for (builder, is_plain) in builders {
        let server = from(&builder.max_pending_handshakes_per_address(2).build().unwrap(), "192.0.2.1");
        let mut silent = Vec::new();
        for _ in 0..2 + 8 {
            let (io, client) = sent("").await;
            tokio::spawn(server.accept(io));
            silent.push(client);
        }
        sleep(Duration::from_millis(1)).await;
        let ((io, mut client), start) = (sent("").await, Instant::now());
        assert!(matches!(server.accept(io).await, Err(Error::Handshake(HandshakeError::TooManyHandshakesFromAddress))));
        assert_eq!(start.elapsed(), Duration::ZERO);
        assert_eq!(rest(&mut client).await.starts_with("HTTP/1.1 429"), is_plain);
    }
}

#[tokio::test]
async fn a_listener_answers_429_over_the_pending_cap() {
    let builder = Server::builder().max_pending_handshakes_per_address(1).open_timeout(Duration::from_secs(3600));
    let address = serve(&builder.build().unwrap(), echo).await;
    let mut slow = stalled(address).await;
    let (head, mut tcp) = ask(address, REQUEST).await;
    assert_eq!(head.status(), 429);
    assert!(rest(&mut tcp).await.contains("max_pending_handshakes_per_address"));
    slow.write_all(b"\r\n\r\n").await.unwrap();
    assert_eq!(Head::read(&mut slow).await.status(), 101);
}

#[cfg(feature = "tls")]
#[tokio::test]
async fn the_429_is_sent_inside_tls() {
    let ca = crate::certs::TestCa::new();
    let builder = Server::builder().max_pending_handshakes_per_address(1).open_timeout(Duration::from_secs(3600));
    let address = serve(&builder.tls(ca.server_tls()).build().unwrap(), echo).await;
    let _silent = tokio::net::TcpStream::connect(address).await.unwrap();
    let mut tls =
        crate::tls::send_over_tls(tokio::net::TcpStream::connect(address).await.unwrap(), &ca, None, REQUEST).await;
    assert_eq!(Head::read(&mut tls).await.status(), 429);
}
