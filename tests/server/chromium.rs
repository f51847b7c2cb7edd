//! RFC 8441 against a real browser.

use std::sync::Arc;

use axum::Router;
use axum::response::Html;
use axum::routing::{any, get};
use halyard_ws::axum::Upgrade;
use halyard_ws::http::{Method, Version};
use halyard_ws::{Deflate, Server};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::certs::TestCa;
use crate::programs::{Process, node_with_chromium};
use crate::wire::echo_messages;

/// Chromium opens a WebSocket over HTTP/2 only on a connection that it already has, here that of the page.
const SCRIPT: &str = r#"(async () => {
    const browser = await require("chromium").launch(["--ignore-certificate-errors"]);
    const page = await browser.newPage();
    await page.goto(process.argv[1]);
    const outcome = await page.evaluate(() => new Promise((resolve) => {
        const socket = new WebSocket(`wss://${location.host}/ws`, ["other", "chat"]);
        const text = Array.from({ length: 100000 }, (_, index) => `é${index}`).join();
        const seen = [];
        socket.onopen = () => socket.send(text);
        socket.onmessage = ({ data }) => {
            if (seen.push(data === text ? "echo" : data) === 2) socket.close(1000);
        };
        socket.onclose = ({ code, wasClean }) => resolve({ seen, code, wasClean, protocol: socket.protocol });
    }));
    console.log(JSON.stringify(outcome));
    await browser.close();
})()"#;

#[tokio::test]
async fn chromium_opens_a_websocket_over_http2() {
    let Some(mut node) = node_with_chromium() else { return };
    let socket = async |method: Method, version: Version, upgrade: Upgrade| {
        upgrade.on_upgrade(async move |mut ws| {
            ws.send(format!("{method} {version:?} compressed={}", ws.is_compressed())).await?;
            echo_messages(ws).await
        })
    };
    let server = Server::builder().subprotocols(["chat"]).deflate(Deflate::new()).build().unwrap();
    let app = Router::new().route("/", get(Html("<title>page</title>"))).route("/ws", any(socket)).with_state(server);

    let mut tls = TestCa::new().localhost().rustls_server_config();
    tls.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(tls));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://{}/", listener.local_addr().unwrap());
    tokio::spawn(async move {
        loop {
            let accepting = acceptor.accept(listener.accept().await.unwrap().0);
            let service = TowerToHyperService::new(app.clone());
            tokio::spawn(async move {
                let mut http = auto::Builder::new(TokioExecutor::new());
                http.http2().enable_connect_protocol();
                http.serve_connection_with_upgrades(TokioIo::new(accepting.await?), service).await
            });
        }
    });

    let mut browser = Process::spawn(node.args(["-e", SCRIPT, &url]));
    let outcome: Value = serde_json::from_str(&browser.read_line().await).unwrap();
    let seen = ["CONNECT HTTP/2.0 compressed=true", "echo"];
    assert_eq!(outcome, json!({ "seen": seen, "code": 1000, "wasClean": true, "protocol": "chat" }));
    assert!(browser.finish().await.status.success());
}
