//! One chat node, with nothing else installed.

use std::net::SocketAddr;
use std::process::Stdio;

use halyard_ws::{CloseCode, Message, WebSocket};
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::programs::{PATIENCE, Process, example, free_address};

async fn start() -> (Process, SocketAddr) {
    let address = free_address();
    (Process::listening(example("chat").arg(address.to_string()), address).await, address)
}

async fn join(node: SocketAddr, query: &str) -> WebSocket {
    let mut ws = halyard_ws::connect(format!("ws://{node}/socket?{query}")).await.unwrap();
    assert_eq!(event(&mut ws).await, json!({ "type": "status", "isolated": false }));
    ws
}

async fn event(ws: &mut WebSocket) -> Value {
    let message = timeout(PATIENCE, ws.recv()).await.unwrap().unwrap().unwrap();
    serde_json::from_str(message.as_text().expect("a page parses only text")).unwrap()
}

#[tokio::test]
async fn lines_reach_their_room_and_no_other() {
    let (_node, address) = start().await;
    let mut speaker = join(address, "room=a&name=%22quoted%22").await;
    let mut listener = join(address, "room=a&name=listener").await;
    let mut outsider = join(address, "room=everyone&name=outsider").await;

    outsider.send("first").await.unwrap();
    assert_eq!(event(&mut outsider).await["text"], "first");
    let text = "\"},{\"type\":\"status\"\n";
    speaker.send(text).await.unwrap();
    for ws in [&mut speaker, &mut listener] {
        assert_eq!(event(ws).await, json!({ "type": "line", "name": "\"quoted\"", "text": text }));
    }
    outsider.send("second").await.unwrap();
    assert_eq!(event(&mut outsider).await["text"], "second");
}

#[tokio::test]
async fn bad_names_and_messages_are_refused() {
    let (_node, address) = start().await;
    for query in ["", "room=a", "room=a&name=+", &format!("name=a&room={}", "x".repeat(33))] {
        let error = halyard_ws::connect(format!("ws://{address}/socket?{query}")).await.unwrap_err();
        assert!(error.to_string().contains("400"), "{query}: {error}");
    }
    let too_long = Message::from("x".repeat(5000));
    for (message, code) in [(vec![0].into(), CloseCode::UNSUPPORTED_DATA), (too_long, CloseCode::MESSAGE_TOO_BIG)] {
        let mut ws = join(address, "room=a&name=a").await;
        ws.send(message).await.unwrap();
        assert!(ws.recv().await.is_none());
        assert_eq!(ws.close_frame().unwrap().code(), code);
    }
}

#[tokio::test]
async fn a_bad_redis_url_is_refused_without_being_printed() {
    let mut chat = example("chat");
    chat.args(["127.0.0.1:0", "--redis", "http://:hunter2@127.0.0.1"]).stderr(Stdio::piped());
    let output = Process::spawn(&mut chat).finish().await;
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && stderr.contains("--redis") && !stderr.contains("hunter2"), "{stderr}");
    assert_eq!(stderr.contains("--features json,redis"), !cfg!(feature = "redis"), "{stderr}");
}
