//! The haproxy configuration of docs/deployment.md, with both versions of the PROXY protocol.

use std::net::SocketAddr;

use halyard_ws::Server;
use halyard_ws::server::ServerBuilder;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::guide::Proxy;
use crate::wire::*;

const VERSIONS: [&str; 2] = ["send-proxy", "send-proxy-v2"];

async fn start(builder: ServerBuilder, version: &str) -> Option<(Proxy, SocketAddr)> {
    let backend = serve(&builder.build().unwrap(), tell_peer).await;
    let haproxy = Proxy::haproxy([backend; 2], version).await?;
    let front = haproxy.address;
    Some((haproxy, front))
}

#[tokio::test]
async fn the_server_learns_the_clients_address() {
    for version in VERSIONS {
        let Some((_haproxy, front)) = start(Server::builder().proxy_protocol(["127.0.0.1"]), version).await else {
            return;
        };
        let mut tcp = TcpStream::connect(front).await.unwrap();
        tcp.write_all(REQUEST.as_bytes()).await.unwrap();
        assert_eq!(told_peer(&mut tcp).await, tcp.local_addr().unwrap().to_string());
        expect_echo(&mut tcp).await;
    }
}

#[cfg(feature = "tls")]
#[tokio::test]
async fn tls_follows_the_header() {
    let ca = crate::certs::TestCa::new();
    for version in VERSIONS {
        let builder = Server::builder().proxy_protocol(["127.0.0.0/8"]).tls(ca.server_tls());
        let Some((_haproxy, front)) = start(builder, version).await else { return };
        let mut tls = crate::tls::send_over_tls(TcpStream::connect(front).await.unwrap(), &ca, None, REQUEST).await;
        assert_eq!(told_peer(&mut tls).await, tls.get_ref().0.local_addr().unwrap().to_string());
        expect_echo(&mut tls).await;
    }
}

#[tokio::test]
async fn a_server_that_expects_no_header_says_so() {
    for version in VERSIONS {
        let Some((_haproxy, front)) = start(Server::builder(), version).await else { return };
        let (head, mut tcp) = ask(front, REQUEST).await;
        assert_eq!(head.status(), 400);
        expect(&mut tcp, b"a PROXY protocol header arrived").await;
    }
}
