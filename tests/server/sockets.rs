//! Listening on sockets that the application has made.

use halyard_ws::Server;
use halyard_ws::server::{Listener, ListeningSocket};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use crate::programs::PATIENCE;
use crate::wire::*;

async fn has_caps_and_shutdown<L: ListeningSocket<Addr: Clone + 'static>, S: AsyncRead + AsyncWrite + Unpin>(
    socket: L,
    connect: impl AsyncFn(L::Addr) -> S,
) {
    let server = Server::builder().max_connections(1).build().unwrap();
    let listener: Listener<L::Addr> = server.listen(socket).unwrap();
    let (address, serving) = (listener.local_addr(), tokio::spawn(listener.serve(echo)));
    let mut clients = Vec::new();
    for status in [101, 503] {
        let mut client = connect(address.clone()).await;
        client.write_all(REQUEST.as_bytes()).await.unwrap();
        assert_eq!(Head::read(&mut client).await.status(), status);
        clients.push(client);
    }
    let mut client = clients.swap_remove(0);
    drop(clients);
    expect_echo(&mut client).await;
    tokio::spawn(server.shutdown());
    expect_close(&mut client, 1001).await;
    assert!(!serving.is_finished());
    answer_close(client).await;
    timeout(PATIENCE, serving).await.unwrap().unwrap();
}

#[tokio::test]
async fn tcp_listeners_of_tokio_and_std_are_taken_over() {
    let connect = async |address| tokio::net::TcpStream::connect::<std::net::SocketAddr>(address).await.unwrap();
    has_caps_and_shutdown(tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), connect).await;
    has_caps_and_shutdown(std::net::TcpListener::bind("127.0.0.1:0").unwrap(), connect).await;
}

#[cfg(unix)]
mod unix {
    use std::os::unix::net;

    use tokio::net::{UnixListener, UnixStream};

    use super::*;
    use crate::proxy_protocol::V1;

    #[tokio::test]
    async fn unix_listeners_of_tokio_and_std_are_taken_over() {
        let directory = tempfile::tempdir().unwrap();
        let connect =
            async |address: net::SocketAddr| UnixStream::connect(address.as_pathname().unwrap()).await.unwrap();
        has_caps_and_shutdown(UnixListener::bind(directory.path().join("tokio")).unwrap(), connect).await;
        has_caps_and_shutdown(net::UnixListener::bind(directory.path().join("std")).unwrap(), connect).await;
    }

    #[tokio::test]
    async fn a_peer_has_an_address_only_through_the_proxy_protocol() {
        let directory = tempfile::tempdir().unwrap();
        for (balancer, header, peer) in [("127.0.0.1", &b""[..], "unknown"), ("unix", V1, "192.0.2.1:5000")] {
            let (server, path) = (Server::builder().proxy_protocol([balancer]), directory.path().join(balancer));
            tokio::spawn(server.build().unwrap().listen(UnixListener::bind(&path).unwrap()).unwrap().serve(tell_peer));
            let mut client = UnixStream::connect(path).await.unwrap();
            client.write_all(&[header, REQUEST.as_bytes()].concat()).await.unwrap();
            assert_eq!(told_peer(&mut client).await, peer);
        }
    }

    #[cfg(feature = "tls")]
    #[tokio::test]
    async fn tls_keeps_its_name_and_certificates() {
        let (ca, directory) = (crate::certs::TestCa::new(), tempfile::tempdir().unwrap());
        let server = Server::builder().tls(ca.server_tls().require_client_certificate(ca.roots())).build().unwrap();
        let path = directory.path().join("socket");
        tokio::spawn(server.listen(UnixListener::bind(&path).unwrap()).unwrap().serve(async |incoming| {
            assert_eq!((incoming.server_name(), incoming.client_certificates().len()), (Some("localhost"), 1));
            echo(incoming).await
        }));
        let (client, identity) = (UnixStream::connect(path).await.unwrap(), ca.issue(&["alice.example"]));
        let mut tls = crate::tls::send_over_tls(client, &ca, Some(&identity), REQUEST).await;
        assert_eq!(Head::read(&mut tls).await.status(), 101);
        expect_echo(&mut tls).await;
    }
}
