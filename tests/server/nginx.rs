//! The nginx configuration of docs/deployment.md, run as it is printed.

use futures_util::{SinkExt, StreamExt};
use halyard_ws::Server;
use halyard_ws::http::Response;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use crate::guide::Proxy;
use crate::programs::{Process, example};
use crate::wire::*;

#[tokio::test]
async fn the_documented_configuration_proxies_sockets_and_pages() {
    let backend = serve(&Server::builder().plain_http(async |_| Response::new("ok")).build().unwrap(), echo).await;
    let Some(nginx) = Proxy::nginx([backend; 2]).await else { return };
    let front = nginx.address;

    // The page's origin passes only if nginx forwards `Host` with its port.
    let mut request = format!("ws://{front}/chat").into_client_request().unwrap();
    request.headers_mut().insert("origin", format!("http://{front}").parse().unwrap());
    let (mut client, _) = tokio_tungstenite::connect_async(request).await.unwrap();
    let message = Message::binary(vec![7; 1 << 20]);
    client.send(message.clone()).await.unwrap();
    assert!(client.next().await.unwrap().unwrap() == message);
    client.close(None).await.unwrap();
    assert!(client.next().await.unwrap().unwrap().is_close());

    assert_eq!(ask(front, with("Origin: https://other.example")).await.0.status(), 403);
    expect(&mut ask(front, "GET /health HTTP/1.1\r\nHost: a\r\n\r\n").await.1, b"ok").await;
}

#[tokio::test]
async fn it_takes_more_clients_than_debians_settings_do() {
    // A process of its own, since this one may have only 1,024 file descriptors.
    let mut server = Process::spawn(example("echo_server").arg("127.0.0.1:0"));
    let backend = server.read_line().await.strip_prefix("listening on ").unwrap().parse().unwrap();
    let Some(nginx) = Proxy::nginx([backend; 2]).await else { return };
    let mut clients = Vec::new();
    for _ in 0..400 {
        clients.push(open(nginx.address).await);
    }
    expect_echo(&mut clients[0]).await;
}

#[cfg(feature = "axum")]
#[tokio::test]
async fn an_axum_route_learns_the_clients_address() {
    use std::net::SocketAddr;

    use halyard_ws::axum::WebSocketRequest;
    use halyard_ws::http::HeaderMap;

    fn for_client(server: &Server, headers: &HeaderMap) -> Option<Server> {
        let ip = headers.get("x-forwarded-for")?.to_str().ok()?.parse().ok()?;
        Some(server.for_peer(SocketAddr::new(ip, 0)))
    }

    crate::guide::expect_printed("fn for_client", include_str!("nginx.rs"));
    let server = Server::builder().max_connections_per_address(1).build().unwrap();
    let route = move |headers: HeaderMap, request: WebSocketRequest| async move {
        request.on_upgrade(&for_client(&server, &headers).unwrap(), async |mut ws| {
            ws.send(ws.peer_addr().unwrap().to_string()).await?;
            ws.drain().await
        })
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let Some(nginx) = Proxy::nginx([listener.local_addr().unwrap(); 2]).await else { return };
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(route)).into_future());

    let (head, mut tcp) = ask(nginx.address, with("X-Forwarded-For: 192.0.2.1")).await;
    assert_eq!((head.status(), short_frame(&mut tcp, 0x81).await), (101, b"127.0.0.1:0".to_vec()));
    assert_eq!(ask(nginx.address, REQUEST).await.0.status(), 429);
}
