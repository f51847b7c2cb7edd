//! The reads and writes that a transport sees, and what a connection learns from it.

use std::io::ErrorKind;

use halyard_ws::broadcast::Hub;
use halyard_ws::{Bytes, Client, Error, Message, Prepared, Server};
use tokio::net::{TcpListener, TcpStream};

use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn an_interrupted_read_is_tried_again_and_any_other_error_ends_the_connection() {
    let (mut ws, peer) = wire::server();
    peer.state().read_error = Some(ErrorKind::Interrupted);
    waits(ws.recv());
    peer.send(TEXT, "still here");
    assert_eq!(at_once(ws.recv()).unwrap().unwrap(), "still here".into());
    peer.state().read_error = Some(ErrorKind::ConnectionReset);
    assert!(matches!(at_once(ws.recv()), Some(Err(Error::Io(error))) if error.kind() == ErrorKind::ConnectionReset));
    assert!(at_once(ws.recv()).is_none());
}

#[tokio::test(start_paused = true)]
async fn the_middle_of_a_long_frame_is_read_straight_into_its_message() {
    let (mut ws, peer) = wire::client();
    peer.send(BINARY, vec![7; (640 << 10) + 1000]);
    let message = at_once(ws.recv()).unwrap().unwrap();
    let (memory, reads) = (addresses(message.as_bytes()), peer.state().reads.clone());
    let reads: Vec<_> = reads.iter().map(|read| (memory.contains(&read.start), read.len() >> 10)).collect();
    assert_eq!(reads, [(false, 128), (true, 256), (true, 256), (false, 128)]);
}

#[tokio::test(start_paused = true)]
async fn a_server_copies_less_than_a_kibibyte_and_refers_to_more() {
    for (len, slices) in [(1023, 1), (1024, 4)] {
        let (mut ws, peer) = wire::server();
        at_once(ws.feed(vec![0; len])).unwrap();
        at_once(ws.send_uncompressed(vec![0; len])).unwrap();
        // A prepared message is shared together with its header.
        let prepared = Prepared::from(vec![0; len - 4]);
        at_once(ws.feed_prepared(&prepared)).unwrap();
        at_once(ws.send_prepared(&prepared)).unwrap();
        assert_eq!(peer.state().writes.iter().map(Vec::len).collect::<Vec<_>>(), [slices, slices.min(2)]);
    }
}

#[tokio::test(start_paused = true)]
async fn large_payloads_that_are_fed_together_leave_in_one_write() {
    let large = Message::Binary(Bytes::from(vec![0; 2000]));
    for count in 1..8 {
        let (mut ws, peer) = wire::server();
        (0..count).for_each(|_| at_once(ws.feed(large.clone())).unwrap());
        at_once(ws.send("last")).unwrap();
        assert_eq!(peer.state().writes.len(), 1, "{count} payloads");
    }
}

#[tokio::test(start_paused = true)]
async fn an_interrupted_write_is_tried_again() {
    let (mut ws, peer) = wire::server();
    peer.state().write_error = Some(ErrorKind::Interrupted);
    at_once(ws.send("again")).unwrap();
    assert_eq!(peer.payloads(), [b"again"]);
}

#[tokio::test(start_paused = true)]
async fn the_replies_to_one_read_leave_in_one_write() {
    let (mut ws, log) = Probe::server(Script::once(&b"\x81\x81\0\0\0\0a".repeat(64)));
    for _ in 0..64 {
        let message = ws.recv().await.unwrap().unwrap();
        ws.feed(message).await.unwrap();
    }
    assert!(log.lock().unwrap().writes.is_empty());
    stays_pending(ws.recv()).await;
    let writes = &log.lock().unwrap().writes;
    assert_eq!((writes.len(), &writes[0][0].1), (1, &b"\x81\x01a".repeat(64)));
}

#[tokio::test(start_paused = true)]
async fn a_server_writes_a_large_payload_by_reference() {
    let (mut ws, log) = Probe::server(Script::default());
    let payload = halyard_ws::Bytes::from(noise(200_000));
    ws.send(payload.clone()).await.unwrap();
    assert_eq!(log.lock().unwrap().writes[0][1].0, payload.as_ptr().addr());
}

#[tokio::test(start_paused = true)]
async fn a_burst_leaves_in_one_write_from_memory_that_subscribers_share() {
    let hub = Hub::new();
    let mut subscribers = [Probe::server(Script::default()), Probe::server(Script::default())];
    let _subscriptions = subscribers.each_mut().map(|(ws, _)| ws.subscribe(&hub, "news"));
    for index in 0..16 {
        assert_eq!(hub.publish("news", vec![index; 2048]), 2);
    }
    for (ws, _) in &mut subscribers {
        stays_pending(ws.recv()).await;
    }
    let [first, second] = subscribers.map(|(_, log)| log.lock().unwrap().writes.clone());
    assert_eq!((first.len(), first[0].len()), (1, 16));
    assert!(first == second, "addresses and contents are the same");
}

#[tokio::test(start_paused = true)]
async fn leftover_bytes_come_first() {
    let (near, mut far) = tokio::io::duplex(64);
    let mut ws = Client::builder().build().unwrap().adopt(near, &agreed(""), *b"\x81\x01a\x81\x02b").unwrap();
    tokio::io::AsyncWriteExt::write_all(&mut far, b"c").await.unwrap();
    assert_eq!([message(&mut ws).await, message(&mut ws).await], ["a".into(), "bc".into()]);
}

#[cfg(feature = "tls")]
#[tokio::test(start_paused = true)]
async fn the_tail_of_a_message_leaves_rustls_while_the_application_only_reads() {
    let (start, (mut client, mut server)) = (tokio::time::Instant::now(), tls_pair(3000).await);
    server.feed(noise(4 << 20)).await.unwrap();
    tokio::spawn(server.drain());
    assert!(message(&mut client).await.as_bytes() == noise(4 << 20));
    assert_eq!(start.elapsed(), secs(0));
}

#[tokio::test]
async fn a_connection_finds_the_socket_that_a_connector_made() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let client = Client::builder().connector(move |_, _| TcpStream::connect(address)).build().unwrap();
    let accepting = async { Server::builder().build().unwrap().accept(listener.accept().await.unwrap().0).await };
    let (ws, _server) = tokio::try_join!(client.connect(format!("ws://{address}")), accepting).unwrap();
    assert_eq!(ws.peer_addr(), Some(address));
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

    use crate::harness::*;

    async fn upgraded() -> (WebSocket, wire::Peer) {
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

    /// hyper gives an error of its own only if an HTTP/2 stream is reset in the middle of a poll, so the wire stands in.
    #[tokio::test(start_paused = true)]
    async fn an_error_of_hypers_own_is_a_closed_stream_and_any_other_is_passed_on() {
        let (wire, peer) = Wire::to(Role::Client);
        peer.write("no request\r\n");
        let unused = service_fn(async |_| Ok::<_, Infallible>(hyper::Response::new(String::new())));
        let hypers = http1::Builder::new().serve_connection(TokioIo::new(wire), unused).await.unwrap_err();
        for (cause, text) in [(hypers.into(), "the HTTP/2 stream was closed"), ("unplugged".into(), "unplugged")] {
            let (mut ws, peer) = upgraded().await;
            peer.state().read_error = Some(ErrorKind::Other);
            peer.state().cause_of_read_error = Some(cause);
            assert_eq!(at_once(ws.recv()).unwrap().unwrap_err().to_string(), format!("I/O failed: {text}"));
        }
    }
}
