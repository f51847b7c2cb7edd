//! The write deadline, and pings behind data. No deadline ends a connection whose peer is slow but steady.

use halyard_ws::error::Timeout;
use halyard_ws::{Error, Server, WebSocket};
use tokio::io::{AsyncReadExt, duplex};
use tokio::time::{Instant, sleep};

use crate::harness::*;
use crate::keepalive::time_to_keepalive_failure;

#[tokio::test(start_paused = true)]
async fn a_ping_behind_a_large_message_on_a_slow_link_kills_nothing() {
    // The second transport takes the whole message at once, as a kernel's buffers may.
    for (capacity, pause) in [(10_000, secs(30)), (ROOMY, secs(1))] {
        let (mut ws, mut peer) = pipe::server_with(Server::builder(), capacity, "");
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
    let (start, (ws, mut peer)) = (Instant::now(), pipe::server_with(Server::builder(), 100, ""));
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
async fn a_ping_behind_256_kib_has_the_write_timeout_to_be_answered() {
    for (len, time) in [(255 << 10, 40_000), (256 << 10, 80_000)] {
        let (mut ws, _peer) = wire::server();
        at_once(ws.send(vec![0; len])).unwrap();
        assert_eq!(time_to_keepalive_failure(&mut ws).await, time);
    }
}

#[tokio::test(start_paused = true)]
async fn the_wait_for_a_pong_leaves_out_the_time_in_which_a_write_was_blocked() {
    for holds_flushes in [false, true] {
        let (mut ws, peer) = wire::server();
        run_for(25_000, ws.recv()).await;
        if holds_flushes {
            peer.state().holds_flushes = true;
        } else {
            peer.block();
        }
        at_once(ws.feed("slow")).unwrap();
        run_for(30_000, ws.recv()).await;
        peer.unblock();
        assert_eq!(time_to_keepalive_failure(&mut ws).await, 15_000);
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_is_given_up_60_s_after_it_blocked_or_last_moved() {
    let (mut ws, peer) = wire::server();
    pass(100_000).await;
    peer.block();
    run_for(59_000, ws.send("stuck")).await;
    peer.take_only(1);
    assert!(matches!(timed(ws.flush()).await, (Err(Error::Timeout(Timeout::Write)), 60_000)));
    assert!(peer.state().is_released);
}

#[tokio::test(start_paused = true)]
async fn a_waiting_reader_keeps_the_deadline_of_a_write_that_was_given_up() {
    let (ws, peer) = wire::server_with(Server::builder().keepalive_interval(None));
    let (mut writer, reader) = ws.split();
    let reading = tokio::spawn(reader.drain());
    pass(1000).await;
    peer.block();
    waits(writer.send("stuck"));
    assert!(matches!(timed(reading).await, (Ok(Err(Error::Timeout(Timeout::Write))), 60_000)));
}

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
    clock::pace_quickly();
    read_slowly(far, 90);
    let (start, mut ws) = (Instant::now(), adopt_server(Server::builder(), near));
    assert!(matches!(ws.send(vec![0; 32 << 20]).await, Err(Error::Timeout(Timeout::Write))));
    assert!((secs(130)..secs(170)).contains(&start.elapsed()), "{:?}", start.elapsed());
}

#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn a_ping_waits_its_turn_in_the_socket_while_the_peer_reads_towards_it() {
    let (near, far) = sockets().await;
    clock::pace_quickly();
    read_slowly(far, 90);
    let (start, mut ws) = (Instant::now(), adopt_server(Server::builder(), near));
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
    clock::pace_quickly();
    a_slow_reader_keeps_its_feed(server, client).await;
}

#[tokio::test(start_paused = true)]
async fn a_slow_server_keeps_its_feed() {
    let (client, server) = join(duplex(1 << 20));
    a_slow_reader_keeps_its_feed(client, server).await;
}
