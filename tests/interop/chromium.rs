//! Short compressed messages against a real browser.

use std::net::Ipv4Addr;

use halyard_ws::{Deflate, Server};
use tokio::net::TcpListener;
use tokio::time::timeout;

use crate::peer::{assert_echo, short_messages};
use crate::programs::{PATIENCE, Process, node_with_chromium};
use crate::tap::Tap;

const ECHO: &str = r#"(async () => {
    const browser = await require("chromium").launch();
    const page = await browser.newPage();
    const code = await page.evaluate((url) => new Promise((resolve) => {
        const socket = new WebSocket(url);
        socket.onmessage = ({ data }) => socket.send(data);
        socket.onclose = ({ code }) => resolve(code);
    }), process.argv[1]);
    console.log(code);
    await browser.close();
})()"#;

#[tokio::test]
async fn short_messages_pass_compressed_in_both_directions() {
    let Some(mut node) = node_with_chromium() else { return };
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let tap = Tap::before(listener.local_addr().unwrap()).await;
    let mut browser = Process::spawn(node.args(["-e", ECHO, &tap.url()]));
    let (tcp, _) = timeout(PATIENCE, listener.accept()).await.expect("the browser did not connect").unwrap();
    // A blank page has an origin of its own.
    let server = Server::builder().allow_any_origin().deflate(Deflate::new().min_size(0)).build().unwrap();
    let mut ws = server.accept(tcp).await.unwrap();
    for text in short_messages() {
        assert_echo(&mut ws, text).await;
    }
    ws.close().await.unwrap();
    drop(ws);
    assert_eq!(browser.read_line().await.trim(), "1000");
    assert!(browser.finish().await.status.success());

    let (theirs, ours) = tap.finish().await;
    for side in [theirs, ours] {
        assert_eq!(side.messages.iter().filter(|message| message.compressed).count(), short_messages().len());
    }
}
