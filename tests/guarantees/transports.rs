//! What a connection learns from a socket, and what passes through hyper to the transport beneath.

use halyard_ws::{Client, Server};
use tokio::net::{TcpListener, TcpStream};

#[tokio::test]
async fn a_connection_finds_the_socket_that_a_connector_made() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let client = Client::builder().connector(move |_, _| TcpStream::connect(address)).build().unwrap();
    let accepting = async { Server::builder().build().unwrap().accept(listener.accept().await.unwrap().0).await };
    let (ws, _server) = tokio::try_join!(client.connect(format!("ws://{address}")), accepting).unwrap();
    assert_eq!(ws.peer_addr(), Some(address));
}

#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn a_publishers_patience_starts_again_when_a_subscribers_socket_is_sampled_as_moving() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let _peer = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let socket = listener.accept().await.unwrap().0;
    socket.writable().await.unwrap();
    let hub = halyard_ws::broadcast::Hub::builder().backlog_bytes(usize::MAX).backlog_messages(4).build().unwrap();
    let mut ws = Server::builder().build().unwrap().adopt(socket, &Default::default(), []).unwrap();
    let (_subscription, message) = (ws.subscribe(&hub, "room"), halyard_ws::Prepared::from(vec![0; 32 << 20]));
    (0..4).for_each(|_| _ = hub.publish("room", message.clone()));
    tokio::spawn(ws.drain());
    // The first sample comes after a second. Without it the wait would end after five.
    let pause = crate::hubs::pause_of(crate::wire::server()).await;
    assert!(pause >= 6000, "{pause} ms");
}

#[cfg(feature = "hyper")]
mod through_hyper {
    use std::convert::Infallible;
    use std::io::ErrorKind;

    use halyard_ws::hyper::Upgrade;
    use halyard_ws::{Error, Role, Server, WebSocket};
    use hyper::server::conn::http1;
    use hyper::service::service_fn;
    use hyper_util::rt::TokioIo;

    use crate::task::*;
    use crate::wire::*;

    async fn upgraded() -> (WebSocket, Peer) {
        let ((wire, peer), (opened, mut opening)) = (Wire::to(Role::Client), tokio::sync::mpsc::unbounded_channel());
        peer.write(
            "GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
             Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n",
        );
        let service = service_fn(move |mut request| {
            let upgrade = Upgrade::new(&Server::builder().build().unwrap(), &mut request).unwrap();
            let (response, ws) = upgrade.accept::<String>();
            assert!(opened.send(ws).is_ok());
            std::future::ready(Ok::<_, Infallible>(response))
        });
        http1::Builder::new().serve_connection(TokioIo::new(wire), service).with_upgrades().await.unwrap();
        peer.state().output.clear();
        (opening.recv().await.unwrap().await.unwrap(), peer)
    }

    #[tokio::test(start_paused = true)]
    async fn a_flush_and_a_shutdown_reach_the_transport() {
        let (mut ws, peer) = upgraded().await;
        peer.state().holds_flushes = true;
        waits(ws.send("held"));
        peer.unblock();
        peer.send(CLOSE, NORMAL);
        assert!(at_once(ws.recv()).is_none());
        assert_eq!(peer.state().shutdowns, 1);
    }

    #[tokio::test(start_paused = true)]
    async fn a_read_error_follows_the_messages_before_it_and_a_broken_pipe_is_an_end() {
        for kind in [ErrorKind::ConnectionReset, ErrorKind::BrokenPipe] {
            let (mut ws, peer) = upgraded().await;
            peer.send(TEXT, "before");
            peer.state().read_error = Some(kind);
            assert_eq!(at_once(ws.recv()).unwrap().unwrap(), "before".into());
            match at_once(ws.recv()).unwrap().unwrap_err() {
                Error::Io(error) => assert_eq!([error.kind(), kind], [ErrorKind::ConnectionReset; 2]),
                other => assert!(matches!(other, Error::ConnectionLost) && kind == ErrorKind::BrokenPipe, "{other}"),
            }
        }
    }
}
