//! The PROXY protocol, byte by byte.

use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

use halyard_ws::error::{HandshakeError, Timeout};
use halyard_ws::server::ServerBuilder;
use halyard_ws::{Error, Server};
use tokio::io::{AsyncWriteExt, duplex};
use tokio::net::TcpStream;
use tokio::time::Instant;

use crate::wire::*;

const BALANCER: &str = "10.1.2.3:4";
pub(crate) const V1: &[u8] = b"PROXY TCP4 192.0.2.1 198.51.100.2 5000 443\r\n";
const V2_ADDRESSES: &[u8] = b"\xc0\x00\x02\x01\xc6\x33\x64\x02\x13\x88\x01\xbb";

fn v2(command: u8, family: u8, body: &[u8]) -> Vec<u8> {
    [b"\r\n\r\n\0\r\nQUIT\n", &[command, family][..], &(body.len() as u16).to_be_bytes(), body].concat()
}

fn behind_balancer(builder: ServerBuilder) -> Server {
    builder.proxy_protocol(["10.0.0.0/8"]).build().unwrap().for_peer(BALANCER.parse().unwrap())
}

fn with_request(header: &[u8]) -> Vec<u8> {
    [header, REQUEST.as_bytes()].concat()
}

#[tokio::test]
async fn the_header_names_the_peer_wherever_reads_are_cut() {
    let v6 = "2001:db8::1".parse::<Ipv6Addr>().unwrap().octets();
    let headers = [
        (V1.to_vec(), "192.0.2.1:5000"),
        (b"PROXY TCP6 2001:db8::1 ::1 65535 0\r\n".to_vec(), "[2001:db8::1]:65535"),
        (b"PROXY UNKNOWN\r\n".to_vec(), BALANCER),
        (format!("{:x<105}\r\n", "PROXY UNKNOWN ").into_bytes(), BALANCER),
        (v2(0x21, 0x11, V2_ADDRESSES), "192.0.2.1:5000"),
        (v2(0x21, 0x11, &[V2_ADDRESSES, b"\x04\x20\x00", &[0; 0x2000]].concat()), "192.0.2.1:5000"),
        (v2(0x21, 0x21, &[&v6[..], &[0; 16], b"\x13\x88\x01\xbb"].concat()), "[2001:db8::1]:5000"),
        (v2(0x20, 0x00, b""), BALANCER),
        (v2(0x20, 0x11, V2_ADDRESSES), BALANCER),
        (v2(0x21, 0x31, &[0; 216]), BALANCER),
    ];
    let server = behind_balancer(Server::builder());
    for (header, peer) in headers {
        for capacity in (1..120).chain([1 << 16]) {
            let ((io, mut client), bytes) = (duplex(capacity), with_request(&header));
            let (incoming, _) = tokio::join!(server.read_request(io), client.write_all(&bytes));
            assert_eq!(incoming.unwrap().peer_addr(), Some(peer.parse().unwrap()));
        }
    }
}

#[tokio::test]
async fn a_balancer_must_send_a_valid_header() {
    let server = behind_balancer(Server::builder());
    assert!(matches!(refused(&server, REQUEST).await.0, HandshakeError::MissingProxyHeader));
    let twice = with_request(&V1.repeat(2));
    assert!(matches!(refused(&server, twice).await.0, HandshakeError::UnexpectedProxyHeader));

    let lines = [
        "TCP4 192.0.2.1 192.0.2.2 1 2\n",
        "TCP4 192.0.2.1 192.0.2.2 1\r\n",
        "TCP4 192.0.2.1 192.0.2.2 1 2 3\r\n",
        "TCP4  192.0.2.1 192.0.2.2 1 2\r\n",
        "TCP4 192.0.2.01 192.0.2.2 1 2\r\n",
        "TCP4 192.0.2.1 192.0.2.2 01 2\r\n",
        "TCP4 192.0.2.1 192.0.2.2 +1 2\r\n",
        "TCP4 192.0.2.1 192.0.2.2 1 65536\r\n",
        "TCP4 ::1 ::1 1 2\r\n",
        "TCP6 ::1 192.0.2.2 1 2\r\n",
        "UDP4 192.0.2.1 192.0.2.2 1 2\r\n",
        "\n",
        &format!("{:x<100}\r\n", "UNKNOWN "),
    ];
    let binary =
        [(0x11, 0x11, 12), (0x22, 0x11, 12), (0x21, 0x41, 12), (0x21, 0x13, 12), (0x21, 0x11, 11), (0x21, 0x21, 12)];
    let binary = binary.map(|(command, family, len)| v2(command, family, &V2_ADDRESSES[..len]));
    for header in lines.iter().map(|line| format!("PROXY {line}").into_bytes()).chain(binary) {
        let (error, _) = refused(&server, with_request(&header)).await;
        assert!(matches!(error, HandshakeError::MalformedProxyHeader), "{error}: {}", header.escape_ascii());
    }
}

#[tokio::test]
async fn only_listed_addresses_are_believed() {
    let listed = ["10.1.0.0/16", "192.0.2.9", "fd00::/8", "::ffff:172.16.0.0/108"];
    let server = Server::builder().proxy_protocol(listed).build().unwrap();
    let from = |ip: &str| server.for_peer(SocketAddr::new(ip.parse().unwrap(), 1));
    for ip in ["10.1.255.255", "::ffff:10.1.0.1", "192.0.2.9", "fdff::1", "172.31.0.1"] {
        assert_eq!(accepted(&from(ip), with_request(V1)).await.0.peer_addr(), "192.0.2.1:5000".parse().ok());
    }
    for stranger in ["10.2.0.0", "192.0.2.8", "fe00::1", "172.32.0.1", "a01::"].map(from).iter().chain([&server]) {
        assert!(matches!(refused(stranger, with_request(V1)).await.0, HandshakeError::UnexpectedProxyHeader));
        accepted(stranger, REQUEST).await;
    }
}

#[tokio::test]
async fn a_header_that_was_not_expected_is_named_on_any_port() {
    let builders = [
        Server::builder(),
        #[cfg(feature = "tls")]
        Server::builder().tls(crate::certs::TestCa::new().server_tls()),
    ];
    for server in builders.map(|builder| builder.build().unwrap()) {
        for header in [V1, &v2(0x21, 0x11, V2_ADDRESSES)] {
            for capacity in [1, 4, 1024] {
                let (io, client) = duplex(capacity);
                let (mut reader, mut writer) = tokio::io::split(client);
                let writing = async {
                    writer.write_all(header).await.unwrap();
                    writer.shutdown().await.unwrap();
                };
                let (outcome, (), answer) = tokio::join!(server.accept(io), writing, rest(&mut reader));
                assert!(matches!(outcome, Err(Error::Handshake(HandshakeError::UnexpectedProxyHeader))));
                assert!(answer.starts_with("HTTP/1.1 400") && answer.contains("PROXY protocol"), "{answer}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_opening_deadline_covers_the_header() {
    let ((io, _client), start) = (sent(&V1[..20]).await, Instant::now());
    assert!(matches!(behind_balancer(Server::builder()).accept(io).await, Err(Error::Timeout(Timeout::Opening))));
    assert_eq!(start.elapsed(), Duration::from_secs(10));
}

#[tokio::test]
async fn the_caps_count_the_client_and_not_the_balancer() {
    let builder = Server::builder().max_connections_per_address(1).max_pending_handshakes_per_address(1);
    let address = serve(&builder.proxy_protocol(["127.0.0.1"]).build().unwrap(), echo).await;
    let _silent = TcpStream::connect(address).await.unwrap();
    let mut held = Vec::new();
    for (client, status) in [("192.0.2.1", 101), ("192.0.2.2", 101), ("192.0.2.1", 429)] {
        let (head, tcp) = ask(address, format!("PROXY TCP4 {client} 192.0.2.9 1 2\r\n{REQUEST}")).await;
        assert_eq!(head.status(), status);
        held.push(tcp);
    }
}

#[cfg(feature = "tls")]
#[tokio::test(start_paused = true)]
async fn tls_may_begin_in_the_same_read_as_the_header() {
    let ca = crate::certs::TestCa::new();
    let server = behind_balancer(Server::builder().tls(ca.server_tls()));
    let (io, client) = sent(V1).await;
    // The client goes first, so that its whole ClientHello is waiting behind the header.
    let (_tls, ws) = tokio::join!(biased; crate::tls::send_over_tls(client, &ca, None, REQUEST), server.accept(io));
    assert_eq!(ws.unwrap().peer_addr(), "192.0.2.1:5000".parse().ok());

    let (io, mut client) = sent([V1, b"\x16\x03\x01\x00\x04\x01\x00\x00\x00"].concat()).await;
    let (outcome, ()) = tokio::join!(server.accept(io), async move { expect(&mut client, b"\x15").await });
    assert!(matches!(outcome, Err(Error::Handshake(HandshakeError::Tls(_)))));
}
