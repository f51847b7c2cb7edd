//! This has a binary to itself, since memory that other tests had freed would hide a leak.
#![cfg(target_family = "wasm")]

mod support;

use support::{MS, open, sleep, text};

/// Pages of WebAssembly memory, and JavaScript objects that Rust holds.
async fn use_connections(count: usize) -> (usize, u32) {
    for number in 0..count {
        let mut ws = open("echo").await;
        ws.send("read").await.unwrap();
        assert_eq!(text(ws.recv().await), "read");
        ws.feed("never read").await.unwrap();
        match number % 3 {
            0 => drop(ws),
            1 => drop(ws.split()),
            _ => drop(ws.spawn()),
        }
    }
    sleep(200 * MS).await;
    (core::arch::wasm32::memory_size::<0>(), wasm_bindgen::externref_heap_live_count())
}

#[support::test]
async fn a_thousand_connections_leave_nothing_behind() {
    let before = use_connections(30).await;
    assert_eq!(use_connections(1000).await, before);
}
