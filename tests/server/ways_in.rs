//! Caps, statistics, addresses and shutdown are the same for every way in which a connection can arrive.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use axum::routing::any;
use halyard_ws::axum::{Upgrade, WebSocketRequest};
use halyard_ws::{Error, Server, WebSocket};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::axum::serve_router;
use crate::hyper::{connect_http2, extended_connect, send};
use crate::programs::PATIENCE;
use crate::wire::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Listener,
    Accept,
    Adopt,
    Hyper,
    AxumRequest,
    AxumUpgrade,
}

const WAYS: [Way; 6] = [Way::Listener, Way::Accept, Way::Adopt, Way::Hyper, Way::AxumRequest, Way::AxumUpgrade];

async fn greet(mut ws: WebSocket) -> Result<(), Error> {
    ws.send(ws.peer_addr().unwrap().to_string()).await?;
    echo_messages(ws).await
}

async fn start(server: &Server, way: Way) -> SocketAddr {
    let server = server.clone();
    match way {
        Way::Listener => serve(&server, tell_peer).await,
        Way::AxumRequest => {
            let route = async move |request: WebSocketRequest| request.on_upgrade(&server, greet);
            serve_router(Router::new().route("/chat", any(route))).await
        }
        Way::AxumUpgrade => {
            let route = async |upgrade: Upgrade| upgrade.on_upgrade(greet);
            serve_router(Router::new().route("/chat", any(route)).with_state(server)).await
        }
        _ => {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let address = listener.local_addr().unwrap();
            tokio::spawn(async move {
                loop {
                    tokio::spawn(take(server.clone(), way, listener.accept().await.unwrap().0));
                }
            });
            address
        }
    }
}

async fn take(server: Server, way: Way, mut tcp: TcpStream) -> Result<(), Error> {
    match way {
        Way::Accept => greet(server.accept(tcp).await?).await,
        Way::Adopt => {
            Head::read(&mut tcp).await;
            tcp.write_all(b"HTTP/1.1 101 \r\n\r\n").await?;
            greet(server.adopt(tcp, &Default::default(), [])?).await
        }
        _ => {
            let server = server.for_peer(tcp.peer_addr()?);
            let service = service_fn(move |mut request| {
                let response = halyard_ws::hyper::Upgrade::new(&server, &mut request).map(|upgrade| {
                    let (response, opening) = upgrade.accept::<String>();
                    tokio::spawn(async { greet(opening.await?).await });
                    response
                });
                std::future::ready(Ok::<_, Infallible>(response.unwrap_or_else(|refusal| refusal.into_response())))
            });
            let _ = http1::Builder::new().serve_connection(TokioIo::new(tcp), service).with_upgrades().await;
            Ok(())
        }
    }
}

async fn greeted(address: SocketAddr) -> TcpStream {
    let mut tcp = TcpStream::connect(address).await.unwrap();
    tcp.write_all(REQUEST.as_bytes()).await.unwrap();
    assert_eq!(told_peer(&mut tcp).await, tcp.local_addr().unwrap().to_string());
    tcp
}

#[tokio::test]
async fn one_cap_spans_every_way_in() {
    let caps = [(Server::builder().max_connections(2), 503), (Server::builder().max_connections_per_address(2), 429)];
    for (builder, status) in caps {
        let server = builder.build().unwrap();
        let listener = start(&server, Way::Listener).await;
        let _first = greeted(listener).await;
        for way in WAYS {
            let address = if way == Way::Listener { listener } else { start(&server, way).await };
            let second = greeted(address).await;
            let (head, mut third) = ask(address, REQUEST).await;
            match way {
                Way::Adopt => assert_eq!(rest(&mut third).await, ""),
                _ => assert_eq!(head.status(), status, "{way:?}"),
            }
            drop(second);
            eventually(|| server.stats().open_connections == 1).await;
        }
        let stats = server.stats();
        let refused = if status == 503 { stats.refusals.server_full } else { stats.refusals.address_full };
        assert_eq!((stats.accepted_handshakes, refused, stats.closes.lost, stats.pending_handshakes), (7, 6, 6, 0));
    }
}

#[tokio::test]
async fn shutdown_closes_and_waits_for_every_way_in() {
    for way in WAYS {
        let server = Server::builder().shutdown_timeout(Duration::from_secs(3600)).build().unwrap();
        let address = start(&server, way).await;
        let mut tcp = greeted(address).await;
        let shutdown = tokio::spawn(server.shutdown());
        expect_close(&mut tcp, 1001).await;
        if !matches!(way, Way::Listener | Way::Adopt) {
            assert_eq!(ask(address, REQUEST).await.0.status(), 503, "{way:?}");
        }
        assert!(!shutdown.is_finished(), "{way:?}");
        answer_close(tcp).await;
        timeout(PATIENCE, shutdown).await.unwrap().unwrap();
        assert_eq!((server.stats().open_connections, server.stats().closes.going_away), (0, 1), "{way:?}");
    }
}

#[tokio::test]
async fn each_http2_stream_is_a_connection() {
    let server = Server::builder().max_connections_per_address(1).build().unwrap();
    let mut sender = connect_http2(start(&server, Way::AxumRequest).await).await;
    let request = || extended_connect("/chat").header("sec-websocket-version", "13");
    let mut stream = TokioIo::new(hyper::upgrade::on(send(&mut sender, request()).await).await.unwrap());
    assert!(short_frame(&mut stream, 0x81).await.starts_with(b"127.0.0.1:"));
    assert_eq!(send(&mut sender, request()).await.status(), 429);
    tokio::spawn(server.shutdown());
    expect_close(&mut stream, 1001).await;
}
