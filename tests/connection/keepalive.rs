//! When keepalive pings, and when a silent peer is given up.

use std::time::Duration;

use halyard_ws::error::Timeout;
use halyard_ws::{Client, Error, Server};
use tokio::io::{AsyncWriteExt, duplex};
use tokio::time::{Instant, sleep, timeout};

use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn a_silent_peer_is_pinged_after_20_s_and_failed_20_s_later() {
    let (start, (ws, mut peer)) = (Instant::now(), pipe::server());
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
    let (ws, mut peer) = pipe::server();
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
    let (ws, mut peer) = pipe::server();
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
    let (mut ws, mut peer) = pipe::server();
    assert!(timeout(secs(21), ws.recv()).await.is_err());
    peer.expect(PING, "").await;
    peer.send(PONG, "").await;
    sleep(secs(300)).await;
    assert!(timeout(secs(19), ws.recv()).await.is_err());
    peer.expect_nothing().await;
}

#[tokio::test(start_paused = true)]
async fn an_application_that_was_away_pings_before_it_judges() {
    let (mut ws, mut peer) = pipe::server();
    sleep(secs(300)).await;
    assert!(timeout(secs(19), ws.recv()).await.is_err());
    peer.expect(PING, "").await;
}

#[tokio::test(start_paused = true)]
async fn keepalive_can_be_off_or_endless() {
    for interval in [None, Some(Duration::MAX), Some(secs(u32::MAX.into()))] {
        let (mut ws, mut peer) = pipe::server_with(Server::builder().keepalive_interval(interval), ROOMY, "");
        assert!(timeout(secs(1 << 26), ws.recv()).await.is_err());
        peer.expect_nothing().await;
    }
}

#[tokio::test(start_paused = true)]
async fn without_a_write_timeout_keepalive_ends_a_dead_link() {
    let (start, (mut ws, _peer)) = (Instant::now(), pipe::server_with(Server::builder().write_timeout(None), 100, ""));
    ws.feed(noise(1000)).await.unwrap();
    assert!(matches!(failure(&mut ws).await, Error::Timeout(Timeout::Keepalive)));
    assert_eq!(start.elapsed(), secs(40));
}

async fn expect_a_ping_every_20_s(peer: &mut impl Io) {
    let start = Instant::now();
    for count in 1..=5 {
        assert_eq!(timeout(secs(21), Frame::read(peer)).await.expect("no ping came").first, PING);
        assert_eq!(start.elapsed(), count * secs(20));
    }
}

#[tokio::test(start_paused = true)]
async fn pings_go_on_while_the_peer_never_answers() {
    let (near, mut far) = duplex(4096);
    tokio::spawn(adopt_server(Server::builder().keepalive_timeout(Duration::MAX), near).drain());
    expect_a_ping_every_20_s(&mut far).await;
    let (near, mut far) = duplex(4096);
    tokio::spawn(adopt_client(Client::builder().keepalive_timeout(Duration::MAX), near).drain());
    expect_a_ping_every_20_s(&mut far).await;
}

#[tokio::test(start_paused = true)]
async fn a_client_that_only_receives_is_heard_at_each_interval() {
    for (burst, pause) in [(1, millis(0)), (500, millis(50))] {
        let (near, far) = duplex(1 << 20);
        let (mut ws, (from, mut to)) = (adopt_client(Client::builder(), near), tokio::io::split(far));
        tokio::spawn(async move {
            while to.write_all(&b"\x81\x01a".repeat(burst)).await.is_ok() {
                sleep(millis(700)).await;
            }
        });
        tokio::spawn(async move {
            while ws.recv().await.is_some() {
                sleep(pause).await;
            }
        });
        expect_a_ping_every_20_s(&mut tokio::io::join(from, tokio::io::sink())).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_talks_and_is_answered_needs_no_ping() {
    let (mut client, mut server) = pair();
    tokio::spawn(async move { while client.send("a").await.is_ok() && client.recv().await.is_some() {} });
    for _ in 0..10 {
        assert!(matches!(server.recv_event().await, Some(Ok(halyard_ws::Event::Message(_)))));
        sleep(secs(15)).await;
        server.send("b").await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_pauses_before_each_question_needs_no_ping() {
    let (mut ws, peer) = wire::client();
    for _ in 0..10 {
        run_for(15_000, ws.recv()).await;
        at_once(ws.send("question")).unwrap();
        assert_eq!(peer.first_bytes(), [TEXT]);
        peer.send(TEXT, "answer");
        at_once(ws.recv()).unwrap().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn pings_do_not_pile_up_behind_a_blocked_write() {
    let (near, mut far) = duplex(1);
    let builder = Server::builder().keepalive_timeout(Duration::MAX).write_timeout(None);
    tokio::spawn(adopt_server(builder, near).drain());
    sleep(secs(1001)).await;
    assert_eq!(Frame::read(&mut far).await.first, PING);
    far.write_all(MASKED_PING).await.unwrap();
    assert_eq!(Frame::read(&mut far).await.first, PONG);
}

pub async fn time_to_keepalive_failure(ws: &mut wire::Ws) -> u128 {
    let (end, took) = timed(ws.recv()).await;
    assert!(matches!(end, Some(Err(Error::Timeout(Timeout::Keepalive)))), "{end:?}");
    took
}

#[tokio::test(start_paused = true)]
async fn a_client_that_hears_its_peer_still_pings_and_a_server_does_not() {
    for ((mut ws, peer), pings) in
        [(wire::client as fn() -> _, 1), (wire::server, 0)].into_iter().map(|(end, n)| (end(), n))
    {
        run_for(15_000, ws.recv()).await;
        peer.send(PONG, "");
        run_for(4999, ws.recv()).await;
        assert_eq!(peer.first_bytes(), b"");
        run_for(10_000, ws.recv()).await;
        assert_eq!(peer.first_bytes(), vec![PING; pings]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_reader_with_messages_at_hand_pings_at_each_interval() {
    let (mut ws, peer) = wire::server();
    peer.write(peer.frame(TEXT, "backlog").repeat(10));
    for pings in [0, 0, 1, 0, 1, 0, 1] {
        at_once(ws.recv()).unwrap().unwrap();
        assert_eq!(peer.first_bytes(), vec![PING; pings]);
        pass(11_000).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_deadline_that_is_years_away_is_kept() {
    let years = Duration::from_secs(3 * 365 * 24 * 60 * 60);
    let (mut ws, peer) = wire::server_with(Server::builder().keepalive_interval(years));
    run_for(years.as_millis() as u64 - 1000, ws.recv()).await;
    assert_eq!(peer.first_bytes(), b"");
    assert_eq!(time_to_keepalive_failure(&mut ws).await, 21_000);
}

#[tokio::test(start_paused = true)]
async fn a_task_that_never_lets_the_runtimes_timer_run_still_pings() {
    let (mut ws, peer) = wire::server();
    for pings in [0, 1] {
        peer.send(TEXT, "next");
        at_once(ws.recv()).unwrap().unwrap();
        assert_eq!(peer.first_bytes(), vec![PING; pings]);
        // The first poll moves the clock, and only then yields to the runtime.
        let _ = Task::default().poll(tokio::time::advance(Duration::from_secs(21)));
    }
}
