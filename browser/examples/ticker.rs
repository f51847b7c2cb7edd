//! One client for a terminal and for a page. It follows the echo server, and shows each answer to its heartbeat.
//!
//! docs/browser.md has the commands. Only `main` and `show` differ between the two.

use std::time::Duration;

use halyard_ws::client::Update;
use halyard_ws::{Client, Error, WebSocket};

async fn follow(url: &str) -> Result<(), Error> {
    let (sender, mut updates) = Client::default()
        .reconnecting(url)
        .after_connect(|mut ws: WebSocket| async move {
            ws.send("subscribe").await?;
            Ok(ws)
        })
        .heartbeat(Duration::from_secs(1), "tick")
        .idle_timeout(Duration::from_secs(5))
        .spawn();
    sender.send("hello").await?;
    while let Some(update) = updates.recv().await {
        match update? {
            Update::Connected { .. } => show("-- connected"),
            Update::Message(message) => show(message.as_text().unwrap_or("(binary)")),
            Update::Interrupted { cause, .. } => show(&format!("-- {cause}")),
        }
    }
    Ok(())
}

async fn run(url: Option<String>) {
    if let Err(error) = follow(url.as_deref().unwrap_or("ws://127.0.0.1:9001")).await {
        show(&format!("error: {error}"));
    }
}

#[cfg(not(target_family = "wasm"))]
#[tokio::main(flavor = "current_thread")]
async fn main() {
    run(std::env::args().nth(1)).await;
}

#[cfg(not(target_family = "wasm"))]
fn show(line: &str) {
    println!("{line}");
}

/// The server's URL may follow a `#` in the page's.
#[cfg(target_family = "wasm")]
fn main() {
    let page = web_sys::window().and_then(|window| window.document()?.url().ok()).unwrap_or_default();
    wasm_bindgen_futures::spawn_local(run(page.split_once('#').map(|(_, url)| url.to_owned())));
}

#[cfg(target_family = "wasm")]
fn show(line: &str) {
    if let Some(body) = web_sys::window().and_then(|window| window.document()?.body()) {
        let _ = body.append_with_str_2(line, "\n");
    }
}
