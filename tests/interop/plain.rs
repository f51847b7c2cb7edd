//! Messages, pings and closing against npm's ws and Python's websockets, without compression.

use halyard_ws::{CloseCode, Role};
use serde_json::Value;
use tokio::process::Command;

use crate::peer::{Ours, assert_echo, assert_echoes_of_every_size, next, npm_ws, python_websockets};

#[tokio::test]
async fn our_client_with_npm_ws() {
    converse(Role::Client, npm_ws).await;
}

#[tokio::test]
async fn our_server_with_npm_ws() {
    converse(Role::Server, npm_ws).await;
}

#[tokio::test]
async fn our_client_with_python_websockets() {
    converse(Role::Client, python_websockets).await;
}

#[tokio::test]
async fn our_server_with_python_websockets() {
    converse(Role::Server, python_websockets).await;
}

async fn converse(role: Role, peer: fn() -> Option<Command>) {
    let Some(command) = peer() else { return };
    let (mut ws, mut process, _tap) = Ours::with_defaults(role).meet(command, Value::Null).await;
    assert!(!ws.is_compressed());
    assert_echoes_of_every_size(&mut ws).await;

    ws.send("ping").await.unwrap();
    assert_eq!(next(&mut ws).await, Some("pong hello".into()));
    ws.ping("ours").await.unwrap();
    assert_echo(&mut ws, "after the pong").await;
    assert!(ws.round_trip_time().is_some());

    ws.close_with(CloseCode::GOING_AWAY, "tschüß").await.unwrap();
    assert_eq!(process.read_line().await, "closed 1001 tschüß");

    let (mut ws, mut process, _tap) = Ours::with_defaults(role).meet(peer().unwrap(), Value::Null).await;
    ws.send("close").await.unwrap();
    assert_eq!(next(&mut ws).await, None);
    let frame = ws.close_frame().unwrap();
    assert_eq!((u16::from(frame.code()), frame.reason()), (4001, "asked to"));
    assert!(process.read_line().await.starts_with("closed 4001"));
}
