//! What a connection holds on the heap. These count bytes, not time.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::pin::pin;

use bytes::BytesMut;
use halyard_ws::frame::Codec;
use halyard_ws::{Client, Role, Server};
use tokio_util::codec::Decoder;

use crate::peer::*;
use crate::transport::{Probe, Script};

thread_local!(static LIVE: Cell<isize> = const { Cell::new(0) });

struct Counting;

#[allow(unsafe_code, reason = "an allocator cannot be written without it")]
// SAFETY: every call is passed on to the system allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LIVE.set(LIVE.get() + layout.size() as isize);
        // SAFETY: the caller's contract is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE.set(LIVE.get() - layout.size() as isize);
        // SAFETY: the caller's contract is the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// How much dropping `value` frees.
fn held<T>(value: T) -> isize {
    let before = LIVE.get();
    drop(value);
    before - LIVE.get()
}

/// How much the connection holds after taking `input` and echoing it, beyond what its transport holds.
async fn held_after(input: &[u8], script: Script) -> isize {
    let (probe, _log) = Probe::new(script);
    let client = Client::builder().build().unwrap();
    let mut ws = client.adopt(probe, &agreed(""), input).unwrap();
    while let Ok(message) = tokio::time::timeout(secs(1), ws.recv()).await {
        ws.feed(message.unwrap().unwrap()).await.unwrap();
    }
    held(ws)
}

#[tokio::test(start_paused = true)]
async fn an_idle_connection_owns_no_buffer_even_after_a_very_large_message() {
    let (_, peer) = client();
    for len in [64, 16 << 10, 8 << 20] {
        let held = held_after(&peer.frame(BINARY, noise(len)), Script::default()).await;
        assert!(held < 256, "{held} bytes after a message of {len}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_memory_of_a_very_large_message_does_not_stay_in_a_pool() {
    let (before, (mut client, server)) = (LIVE.get(), pair(1 << 16));
    tokio::spawn(echo(server));
    client.send(vec![0; 24 << 20]).await.unwrap();
    message(&mut client).await;
    assert!(LIVE.get() - before < 2 << 20, "{} bytes", LIVE.get() - before);
}

#[tokio::test(start_paused = true)]
async fn a_declared_length_reserves_nothing() {
    let (_, peer) = client();
    let held = held_after(&[peer.header(BINARY, 64 << 20), vec![0; 100]].concat(), Script::default()).await;
    assert!(held < 4096, "{held} bytes");
}

#[tokio::test(start_paused = true)]
async fn floods_of_empty_fragments_and_of_unanswerable_pings_are_bounded() {
    let (_, peer) = client();
    let fragments = [peer.frame(TEXT_START, ""), peer.frame(MORE, "").repeat(100_000)].concat();
    assert!(held_after(&fragments, Script::default()).await < 1024);
    let pings = peer.frame(PING, [0; 125]).repeat(20_000);
    assert!(held_after(&pings, Script::default().never_writable()).await < 300 << 10);
}

#[tokio::test(start_paused = true)]
async fn a_small_message_pins_only_itself() {
    let (mut ws, mut peer) = server();
    peer.write(
        [
            peer.frame(TEXT, "small"),
            peer.frame(TEXT_START, "sm"),
            peer.frame(LAST, "all"),
            peer.frame(BINARY, noise(99_000)),
        ]
        .concat(),
    )
    .await;
    let kept = [message(&mut ws).await, message(&mut ws).await];
    drop(ws);
    assert_eq!(held(kept), 10);
}

/// Doubling past a large limit would overflow on a 32-bit platform.
#[tokio::test(start_paused = true)]
async fn a_growing_message_takes_no_more_room_than_the_limit() {
    let (mut ws, mut peer) = server_with(Server::builder().max_message_size(70_000), ROOMY, "");
    let more = peer.frame(MORE, [0; 1000]).repeat(68);
    peer.write([peer.frame(BINARY_START, [0; 1000]), more, peer.frame(LAST, [0; 1000])].concat()).await;
    assert_eq!(held(message(&mut ws).await), 70_000);
}

#[test]
fn the_codec_takes_no_more_room_than_a_frame_needs() {
    let (mut codec, mut input) = (Codec::new(Role::Client), BytesMut::from(&b"\x82\x7E\x9C\x40"[..]));
    let frame = (0..40).find_map(|_| {
        input.extend_from_slice(&[0; 1000]);
        codec.decode(&mut input).unwrap()
    });
    assert_eq!(held(frame), 40_000);
}

#[tokio::test(start_paused = true)]
async fn a_stalled_connection_keeps_only_its_unwritten_tail() {
    let (mut busy, _peer) = client();
    busy.send(noise(60_000)).await.unwrap();
    let (mut stalled, _log) = Probe::client(Script::default().never_writable());
    assert!(poll_once(pin!(stalled.send("tail"))).await.is_pending());
    assert!(held(stalled) < 2048);
}

#[cfg(feature = "deflate")]
#[tokio::test(start_paused = true)]
async fn a_compressing_connection_keeps_only_its_history() {
    let client = Client::builder().deflate(halyard_ws::Deflate::new()).build().unwrap();
    let (probe, _log) = Probe::new(Script::default());
    let mut ws = client.adopt(probe, &agreed("permessage-deflate"), *b"\xC1\x07\xF2\x48\xCD\xC9\xC9\x07\x00").unwrap();
    let text = ws.recv().await.unwrap().unwrap().as_text().unwrap().repeat(20_000);
    ws.send(text).await.unwrap();
    assert!((1024..1500).contains(&held(ws)));
}

#[cfg(feature = "hyper")]
#[tokio::test(start_paused = true)]
async fn unread_empty_messages_over_http2_cost_little_more_than_their_bytes() {
    let (near, far) = tokio::io::duplex(ROOMY);
    let client = Client::builder().http2().build().unwrap();
    let (ws, mut bare) =
        tokio::join!(client.connect_over(near, "ws://localhost"), crate::rows::handshake::accept(far, ""));
    for _ in 0..20_000 {
        tokio::io::AsyncWriteExt::write_all(&mut bare, b"\x82\x00").await.unwrap();
    }
    tokio::time::sleep(secs(1)).await;
    let held = held(ws);
    assert!((40_000..1 << 20).contains(&held), "{held} bytes");
}
