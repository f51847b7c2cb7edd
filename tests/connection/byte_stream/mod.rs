//! The `AsyncRead + AsyncWrite` form.

mod ending;
mod truncation;

use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::sleep;

use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn a_byte_stream_pings_while_one_message_is_read_slowly() {
    let (ws, peer) = wire::server();
    let mut stream = ws.into_byte_stream();
    peer.send(BINARY, "abc");
    at_once(stream.read_u8()).unwrap();
    pass(21_000).await;
    at_once(stream.read_u8()).unwrap();
    assert_eq!(peer.first_bytes(), [PING]);
}

#[tokio::test(start_paused = true)]
async fn a_byte_stream_whose_peer_goes_away_fails_to_shut_down() {
    for len in [5000, 100_000] {
        let (client, server) = pair();
        tokio::spawn(sleep(secs(1)).map(|()| drop(server)));
        let mut stream = client.into_byte_stream();
        stream.write_all(&vec![7; len]).await.unwrap();
        assert!(stream.shutdown().await.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn a_byte_stream_shuts_down_behind_a_reader_that_pauses() {
    let (client, server) = pair();
    let reading = tokio::spawn(async {
        sleep(secs(30)).await;
        tokio::io::copy(&mut server.into_byte_stream(), &mut tokio::io::sink()).await
    });
    let mut stream = client.into_byte_stream();
    stream.write_all(&[7; 100_000]).await.unwrap();
    stream.shutdown().await.unwrap();
    assert_eq!(reading.await.unwrap().unwrap(), 100_000);
}

#[tokio::test(start_paused = true)]
async fn a_byte_stream_writes_64_kib_at_a_time_and_its_flush_waits() {
    let (ws, peer) = wire::server();
    let mut stream = ws.into_byte_stream();
    peer.block();
    assert_eq!(at_once(stream.write(&[])).unwrap(), 0);
    assert_eq!(at_once(stream.write(&vec![0; 70_000])).unwrap(), 64 << 10);
    waits(stream.flush());
    peer.unblock();
    at_once(stream.flush()).unwrap();
    assert_eq!(peer.first_bytes(), [BINARY]);
}

#[tokio::test(start_paused = true)]
async fn a_byte_stream_frees_a_message_with_its_last_byte() {
    let (ws, peer) = wire::client();
    let mut stream = ws.into_byte_stream();
    peer.send(BINARY, [0; 5000]);
    at_once(stream.read_exact(&mut [0; 4999])).unwrap();
    let [_, freed] = measure(|| _ = at_once(stream.read_u8()));
    assert!(freed >= 5000, "{freed} bytes");
}

#[tokio::test(start_paused = true)]
async fn a_byte_stream_sends_a_ping_that_is_overdue_although_its_timer_is_set_for_later() {
    let (ws, peer) = wire::server();
    let mut stream = ws.into_byte_stream();
    // A server that waits is silent for as long as it hears its peer.
    for bytes in ["a", "bc"] {
        run_for(15_000, stream.read_u8()).await;
        peer.send(BINARY, bytes);
        at_once(stream.read_u8()).unwrap();
    }
    assert_eq!(peer.frames(), []);
    at_once(stream.read_u8()).unwrap();
    assert_eq!(peer.first_bytes(), [PING]);
}
