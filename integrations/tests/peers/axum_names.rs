//! The left column of the migration guide's table of names in axum. Compiling this file is the test.
#![allow(dead_code, unused_must_use)]

fn with_axum(upgrade: axum::extract::ws::WebSocketUpgrade, names: [&'static str; 1], size: usize) {
    let handler = async |socket: axum::extract::ws::WebSocket| _ = socket.protocol();
    let callback = drop;
    let upgrade = upgrade.protocols(names).max_message_size(size);
    let upgrade = upgrade.on_failed_upgrade(callback);
    upgrade.on_upgrade(handler);
}
