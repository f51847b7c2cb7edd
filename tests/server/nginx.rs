//! The nginx configuration of docs/deployment.md, run as it is printed.

use futures_util::{SinkExt, StreamExt};
use halyard_ws::Server;
use halyard_ws::http::Response;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use crate::programs::{Process, free_address, program};
use crate::wire::*;

#[tokio::test]
async fn the_documented_configuration_proxies_sockets_and_pages() {
    let Some(mut nginx) = program("nginx", "nginx") else { return };
    let backend = serve(&Server::builder().plain_http(async |_| Response::new("ok")).build().unwrap(), echo).await;
    let front = free_address();

    let page = include_str!("../../docs/deployment.md");
    let documented = page.split_once("```nginx").unwrap().1.split_once("```").unwrap().0;
    assert!(documented.contains("listen 80;") && documented.contains("127.0.0.1:9001"));
    let site =
        documented.replace("listen 80;", &format!("listen {front};")).replace("127.0.0.1:9001", &backend.to_string());
    let temporary =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};"));
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}} http {{ access_log off; {} {site} }}",
        temporary.concat()
    );
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("nginx.conf"), config).unwrap();
    let _nginx =
        Process::listening(nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(directory.path()), front).await;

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
