//! What a server counts.

use std::time::Duration;

use halyard_ws::Server;
use halyard_ws::broadcast::Hub;
use halyard_ws::http::Response;
use tokio::io::AsyncWriteExt;

use crate::listener::stalled;
use crate::wire::*;

fn nonzero(counts: impl Iterator<Item = (&'static str, u64)>) -> Vec<(&'static str, u64)> {
    counts.filter(|(_, count)| *count > 0).collect()
}

#[tokio::test(start_paused = true)]
async fn each_refusal_is_counted_once_under_its_cause() {
    let requests = [
        (edited("GET", "PUT"), "bad_request"),
        ("GET / HTTP/1.1\r\n\r\n".into(), "not_websocket"),
        (with("Origin: null"), "forbidden_origin"),
        ("\x16\x03\x01".into(), "tls"),
        ("PROXY UNKNOWN\r\n".into(), "proxy_protocol"),
        ("GET /".into(), "timeout"),
        (String::new(), "disconnected"),
        (REQUEST.into(), "application"),
    ];
    for (request, cause) in requests {
        let (server, (io, mut client)) = (Server::default(), sent(request).await);
        if cause == "disconnected" {
            client.shutdown().await.unwrap();
        }
        if let Ok(incoming) = server.read_request(io).await {
            assert_eq!(server.stats().pending_handshakes, 1);
            incoming.refuse(Response::new("")).await.unwrap();
        }
        let stats = server.stats();
        assert_eq!(nonzero(stats.refusals.by_cause()), [(cause, 1)]);
        assert_eq!((stats.pending_handshakes, stats.accepted_handshakes, stats.closes), (0, 0, Default::default()));
    }
}

#[tokio::test(start_paused = true)]
async fn each_end_is_counted_once_under_its_cause() {
    let endings: [(&[u8], _); 9] = [
        (b"\x88\x82\0\0\0\0\x03\xe8", "normal"),
        (b"\x88\x82\0\0\0\0\x03\xe9", "going_away"),
        (b"\x88\x82\0\0\0\0\x0f\xa1", "other_code"),
        (b"\x81\x00", "protocol_error"),
        (b"\x81\x86\0\0\0\0Hello!", "message_too_big"),
        (b"", "lagged"),
        (b"", "timeout"),
        (b"", "lost"),
        (MASKED_HELLO, "dropped"),
    ];
    for (ending, cause) in endings {
        let server = Server::builder().max_message_size(5).build().unwrap();
        let (mut ws, _, mut client) = accepted(&server, [REQUEST.as_bytes(), ending].concat()).await;
        assert_eq!(server.stats().open_connections, 1);
        let hub = Hub::builder().backlog_messages(1).build().unwrap();
        let _subscription = ws.subscribe(&hub, "news");
        match cause {
            "lagged" => (0..2).for_each(|_| _ = hub.publish("news", "extra")),
            "lost" => client.shutdown().await.unwrap(),
            _ => {}
        }
        ws.recv().await;
        drop(ws);
        let stats = server.stats();
        assert_eq!(nonzero(stats.closes.by_cause()), [(cause, 1)]);
        assert_eq!((stats.open_connections, stats.accepted_handshakes, stats.refusals), (0, 1, Default::default()));
    }
}

#[tokio::test]
async fn a_listener_counts_slow_handshakes_and_not_plain_http() {
    let server = Server::builder().plain_http(async |_| Response::new("ok")).build().unwrap();
    let address = serve(&server, echo).await;
    assert_eq!(ask(address, "GET / HTTP/1.1\r\n\r\n").await.0.status(), 200);
    let _slow = stalled(address).await;
    eventually(|| server.stats().pending_handshakes == 1).await;
    tokio::time::pause();
    tokio::time::sleep(Duration::from_secs(11)).await;
    assert_eq!(nonzero(server.stats().refusals.by_cause()), [("timeout", 1)]);
    assert_eq!(server.stats().pending_handshakes, 0);
}
