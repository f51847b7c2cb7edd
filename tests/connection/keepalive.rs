//! Keepalive and the write deadline.

use std::time::Duration;

use halyard_ws::error::Timeout;
use halyard_ws::{Error, Server};
use tokio::io::AsyncReadExt;
use tokio::time::{Instant, sleep, timeout};

use crate::peer::*;

#[tokio::test(start_paused = true)]
async fn a_silent_peer_is_pinged_after_20_s_and_failed_20_s_later() {
    let (start, (ws, mut peer)) = (Instant::now(), server());
    let reading = tokio::spawn(ws.drain());
    sleep(secs(15)).await;
    peer.write([0x81]).await;
    peer.expect(PING, "").await;
    assert_eq!(start.elapsed(), secs(35));
    assert!(matches!(reading.await.unwrap(), Err(Error::Timeout(Timeout::Keepalive))));
    assert_eq!(start.elapsed(), secs(55));
    peer.expect_end().await;
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_answers_lives_on_for_an_application_that_only_writes() {
    let (ws, mut peer) = server();
    let (writer, reader) = ws.split();
    let reading = tokio::spawn(reader.drain());
    for _ in 0..30 {
        peer.expect(PING, "").await;
        sleep(secs(19)).await;
        peer.send(PONG, "").await;
        peer.send(PING, "ours").await;
        peer.expect(PONG, "ours").await;
    }
    assert!(!reading.is_finished());
    assert_eq!(writer.round_trip_time(), Some(secs(19)));
}

#[tokio::test(start_paused = true)]
async fn a_busy_peer_is_not_pinged_until_it_falls_silent() {
    let (ws, mut peer) = server();
    tokio::spawn(ws.drain());
    for _ in 0..1003 {
        sleep(secs(1) / 10).await;
        peer.send(TEXT, "busy").await;
    }
    let silent = Instant::now();
    peer.expect(PING, "").await;
    assert!((secs(20)..=secs(20) + secs(20) / 8).contains(&silent.elapsed()), "{:?}", silent.elapsed());
}

#[tokio::test(start_paused = true)]
async fn bytes_waiting_in_the_transport_count_as_life() {
    let (mut ws, mut peer) = server();
    assert!(timeout(secs(21), ws.recv()).await.is_err());
    peer.expect(PING, "").await;
    peer.send(PONG, "").await;
    sleep(secs(300)).await;
    assert!(timeout(secs(19), ws.recv()).await.is_err());
    peer.expect_nothing().await;
}

#[tokio::test(start_paused = true)]
async fn an_application_that_was_away_pings_before_it_judges() {
    let (mut ws, mut peer) = server();
    sleep(secs(300)).await;
    assert!(timeout(secs(19), ws.recv()).await.is_err());
    peer.expect(PING, "").await;
}

#[tokio::test(start_paused = true)]
async fn keepalive_can_be_off_or_endless() {
    for interval in [None, Some(Duration::MAX), Some(secs(u32::MAX.into()))] {
        let (mut ws, mut peer) = server_with(Server::builder().keepalive_interval(interval), ROOMY, "");
        assert!(timeout(secs(1 << 26), ws.recv()).await.is_err());
        peer.expect_nothing().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_ping_behind_a_large_message_on_a_slow_link_kills_nothing() {
    // The second transport takes the whole message at once, as a kernel's buffers may.
    for (capacity, pause) in [(10_000, secs(30)), (ROOMY, secs(1))] {
        let (mut ws, mut peer) = server_with(Server::builder(), capacity, "");
        ws.feed(noise(700_000 - 10)).await.unwrap();
        let reading = tokio::spawn(async move { ws.recv().await });
        for _ in 0..70 {
            sleep(pause).await;
            peer.io.read_exact(&mut [0; 10_000]).await.unwrap();
        }
        peer.expect(PING, "").await;
        peer.send(TEXT, "here").await;
        assert_eq!(reading.await.unwrap().unwrap().unwrap(), "here".into());
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_fails_60_s_after_its_last_progress_and_both_halves_hear_of_it() {
    let (start, (ws, mut peer)) = (Instant::now(), server_with(Server::builder(), 100, ""));
    let (mut writer, reader) = ws.split();
    let reading = tokio::spawn(reader.drain());
    let (sent, _) = tokio::join!(writer.send(noise(1000)), async {
        sleep(secs(50)).await;
        peer.io.read_exact(&mut [0; 100]).await.unwrap();
    });
    assert!(matches!(sent, Err(Error::Timeout(Timeout::Write))));
    assert!(matches!(reading.await.unwrap(), Err(Error::Timeout(Timeout::Write))));
    assert_eq!(start.elapsed(), secs(110));
}

#[tokio::test(start_paused = true)]
async fn without_a_write_timeout_keepalive_ends_a_dead_link() {
    let (start, (mut ws, _peer)) = (Instant::now(), server_with(Server::builder().write_timeout(None), 100, ""));
    ws.feed(noise(1000)).await.unwrap();
    assert!(matches!(failure(&mut ws).await, Error::Timeout(Timeout::Keepalive)));
    assert_eq!(start.elapsed(), secs(40));
}
