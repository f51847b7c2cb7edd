//! No deadline ends a connection whose peer is slow but steady.

use std::time::Duration;

use halyard_ws::error::Timeout;
use halyard_ws::{Error, Server, WebSocket};
#[cfg(target_os = "linux")]
use tokio::io::AsyncReadExt;
use tokio::io::{AsyncWriteExt, duplex};
use tokio::time::{Instant, sleep, timeout};

use crate::support::*;

/// Reads 10 kB a second for so many seconds, and then nothing.
#[cfg(target_os = "linux")]
fn read_slowly(mut io: impl Io, seconds: u64) {
    tokio::spawn(async move {
        for _ in 0..10 * seconds {
            io.read_exact(&mut [0; 1000]).await.unwrap();
            sleep(millis(100)).await;
        }
        std::future::pending::<()>().await;
    });
}

#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn a_write_on_tcp_fails_only_once_the_peer_has_stopped_taking_it() {
    let (near, far) = sockets().await;
    pace_the_clock();
    read_slowly(far, 90);
    let (start, mut ws) = (Instant::now(), server(Server::builder(), near));
    assert!(matches!(ws.send(vec![0; 32 << 20]).await, Err(Error::Timeout(Timeout::Write))));
    assert!((secs(130)..secs(170)).contains(&start.elapsed()), "{:?}", start.elapsed());
}

#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn a_ping_waits_its_turn_in_the_socket_while_the_peer_reads_towards_it() {
    let (near, far) = sockets().await;
    pace_the_clock();
    read_slowly(far, 90);
    let (start, mut ws) = (Instant::now(), server(Server::builder(), near));
    ws.send(vec![0; 1_500_000]).await.unwrap();
    assert!(matches!(ws.recv().await, Some(Err(Error::Timeout(Timeout::Keepalive)))));
    assert!((secs(130)..secs(190)).contains(&start.elapsed()), "{:?}", start.elapsed());
}

async fn a_slow_reader_keeps_its_feed<S: Io>(feeding: WebSocket<S>, mut reading: WebSocket<S>) {
    let (mut writer, reader) = feeding.split();
    let watching = tokio::spawn(reader.drain());
    tokio::spawn(async move {
        for _ in 0..2000 {
            writer.send(vec![0; 100]).await.unwrap();
            sleep(millis(25)).await;
        }
    });
    for _ in 0..2000 {
        message(&mut reading).await;
        sleep(millis(60)).await;
    }
    assert!(!watching.is_finished());
}

#[tokio::test(start_paused = true)]
async fn a_slow_client_on_tcp_keeps_its_feed() {
    let (client, server) = join(sockets().await);
    pace_the_clock();
    a_slow_reader_keeps_its_feed(server, client).await;
}

#[tokio::test(start_paused = true)]
async fn a_slow_server_keeps_its_feed() {
    let (client, server) = join(duplex(1 << 20));
    a_slow_reader_keeps_its_feed(client, server).await;
}

/// The server sends and closes, while the client takes a message at each `pause`.
async fn a_close_waits<S: Io>(ends: (S, S), count: usize, len: usize, pause: Duration, acknowledges: bool) {
    let (mut client, mut server) = join(ends);
    let closing = tokio::spawn(async move {
        for _ in 0..count {
            server.feed(vec![0; len]).await?;
        }
        server.close().await
    });
    for _ in 0..count {
        message(&mut client).await;
        if acknowledges {
            client.send("ack").await.unwrap();
        }
        sleep(pause).await;
    }
    assert!(client.recv().await.is_none());
    closing.await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_close_waits_for_a_peer_on_tcp_that_is_still_taking_messages() {
    let ends = sockets().await;
    pace_the_clock();
    a_close_waits(ends, 200, 10_000, millis(100), true).await;
}

#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn a_close_waits_for_a_peer_on_tcp_whose_answers_come_long_before_any_room() {
    let ends = sockets().await;
    pace_the_clock();
    a_close_waits(ends, 90, 10_000, millis(600), true).await;
}

#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn a_close_waits_for_a_silent_peer_on_tcp_that_is_still_taking_messages() {
    let ends = sockets().await;
    pace_the_clock();
    a_close_waits(ends, 150, 10_000, millis(250), false).await;
}

#[tokio::test(start_paused = true)]
async fn a_close_waits_for_a_peer_that_makes_room_or_answers_each_message() {
    a_close_waits(duplex(4096), 20, 5000, secs(2), false).await;
    a_close_waits(duplex(1 << 20), 200, 100, millis(100), true).await;
}

/// How long a close takes against a peer that never reads and talks four times a second.
async fn close_against_a_talker<S: Io>((near, mut far): (S, S), count: usize, len: usize) -> Duration {
    let mut ws = server(Server::builder(), near);
    for _ in 0..count {
        ws.feed(vec![0; len]).await.unwrap();
    }
    tokio::spawn(async move {
        while far.write_all(MASKED_TEXT).await.is_ok() {
            sleep(millis(250)).await;
        }
    });
    let start = Instant::now();
    assert!(matches!(timeout(secs(100), ws.close()).await, Ok(Err(Error::Timeout(Timeout::Closing)))));
    start.elapsed()
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_only_talks_cannot_hold_a_close_for_long() {
    assert_eq!(close_against_a_talker(duplex(4096), 100, 1000).await, secs(5));
    assert_eq!(close_against_a_talker(duplex(1 << 20), 9, 10).await, secs(7));
    assert_eq!(close_against_a_talker(duplex(1 << 20), 1000, 10).await, secs(60));
}

#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn a_peer_on_tcp_that_only_talks_cannot_hold_a_close_for_long() {
    let ends = sockets().await;
    pace_the_clock();
    let took = close_against_a_talker(ends, 100, 10_000).await;
    assert!((secs(15)..secs(85)).contains(&took), "{took:?}");
}

#[tokio::test(start_paused = true)]
async fn a_close_waits_for_an_answer_that_is_still_arriving() {
    let (near, mut far) = duplex(4096);
    let mut ws = client(halyard_ws::Client::builder(), near);
    ws.feed("question").await.unwrap();
    ws.start_close(1000, "").await.unwrap();
    let answering = async {
        for byte in b"\x81\x06answer\x88\x00" {
            far.write_u8(*byte).await.unwrap();
            sleep(secs(2)).await;
        }
    };
    let ((), (answer, end)) = tokio::join!(answering, async { (message(&mut ws).await, ws.recv().await) });
    assert!(answer == "answer".into() && end.is_none());
}
