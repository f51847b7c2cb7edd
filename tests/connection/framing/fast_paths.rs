//! The fast paths for small messages give what the general paths give.

use halyard_ws::{Client, Message, Server};
use rand::prelude::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

use crate::harness::*;

fn traffic() -> Vec<Message> {
    let mut rng = StdRng::seed_from_u64(11);
    let lens = [0, 1, 99, 100, 101, 125, 126, 127, 1023, 1024, 1025].repeat(20);
    let message = |len| if rng.random() { "é".repeat(len / 2).into() } else { vec![rng.random(); len].into() };
    lens.into_iter().map(message).collect()
}

/// `send_uncompressed` never takes the fast path.
async fn written(fragment_size: usize, by_the_fast_path: bool) -> Vec<u8> {
    let (near, mut far) = duplex(1 << 20);
    let mut ws = adopt_server(Server::builder().fragment_size(fragment_size), near);
    for message in traffic() {
        if by_the_fast_path { ws.feed(message).await } else { ws.send_uncompressed(message).await }.unwrap();
    }
    drop(ws);
    let mut bytes = Vec::new();
    far.read_to_end(&mut bytes).await.unwrap();
    bytes
}

#[tokio::test(start_paused = true)]
async fn both_ways_write_the_same_bytes() {
    for fragment_size in [100, usize::MAX] {
        assert!(written(fragment_size, true).await == written(fragment_size, false).await);
    }
}

#[tokio::test(start_paused = true)]
async fn both_ways_read_the_same_messages() {
    // Frames that come a byte at a time never take the fast path.
    for capacity in [1, 1 << 20] {
        let (bytes, (near, mut far)) = (written(usize::MAX, true).await, duplex(capacity));
        let mut ws = adopt_client(Client::builder(), near);
        let _writing = tokio::spawn(async move { far.write_all(&bytes).await.map(|()| far) });
        for expected in traffic() {
            assert_eq!(message(&mut ws).await, expected);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn both_ways_unmask_the_same_messages() {
    for capacity in [1, 1 << 20] {
        let (mut ws, mut peer) = pipe::server_with(Server::builder(), capacity, "");
        let frame = |message: &Message| peer.frame(if message.is_text() { TEXT } else { BINARY }, message.as_bytes());
        let bytes: Vec<u8> = traffic().iter().flat_map(frame).collect();
        let _writing = tokio::spawn(async move { peer.io.write_all(&bytes).await.map(|()| peer) });
        for expected in traffic() {
            assert_eq!(message(&mut ws).await, expected);
        }
    }
}
