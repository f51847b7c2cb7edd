//! Processes that are forked from one that has already used the library.

use std::collections::HashSet;
use std::io::{Read, Write};

use halyard_ws::Client;
use tokio::io::AsyncReadExt;

use crate::peer::*;

const ALONE: &str = "HALYARD_TEST_ALONE";

/// A line each for a new connection's key, its first two masking keys, and the key of a carried handshake.
fn keys(client: &Client) -> String {
    tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(async {
        let Exchange { outcome, request, mut server } = exchange(direct(), "ws://a.test", switching).await;
        let (mut ws, mut frames) = (outcome.unwrap(), [0; 12]);
        for _ in 0..2 {
            ws.send("").await.unwrap();
        }
        server.read_exact(&mut frames).await.unwrap();
        let carried = &client.handshake().headers()["sec-websocket-key"];
        format!("{}\n{frames:x?}\n{carried:?}\n", field(&request, "Sec-WebSocket-Key").unwrap())
    })
}

#[allow(unsafe_code, reason = "the standard library cannot fork")]
fn in_a_fork(work: impl FnOnce() -> String) -> String {
    let (mut reader, mut writer) = std::io::pipe().unwrap();
    // SAFETY: this test is alone in its process, so no other thread is in the middle of anything.
    let child = unsafe { libc::fork() };
    if child == 0 {
        let _ = writer.write_all(work().as_bytes());
        // SAFETY: this takes no pointer, and ends the child without running the parent's exit handlers.
        unsafe { libc::_exit(0) }
    }
    drop(writer);
    let mut output = String::new();
    reader.read_to_string(&mut output).unwrap();
    // SAFETY: the status may be null.
    assert_eq!(unsafe { libc::waitpid(child, std::ptr::null_mut(), 0) }, child);
    output
}

#[test]
fn forked_processes_share_no_keys() {
    if std::env::var_os(ALONE).is_none() {
        // A fork would inherit the locks and the sockets of the other tests.
        let mut alone = std::process::Command::new(std::env::current_exe().unwrap());
        let output = alone.args(["--exact", "forks::forked_processes_share_no_keys"]).env(ALONE, "1").output().unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        return assert!(report.contains("ok. 1 passed"), "{report}");
    }
    let client = direct().build().unwrap();
    let family = || in_a_fork(|| keys(&client)) + &in_a_fork(|| keys(&client)) + &keys(&client);
    let all = keys(&client) + &in_a_fork(|| keys(&client) + &family()) + &family();
    assert_eq!(all.lines().collect::<HashSet<_>>().len(), 8 * 3, "{all}");
}
