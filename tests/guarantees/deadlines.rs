//! When keepalive pings, and when a peer is given up.

use std::time::Duration;

use halyard_ws::error::Timeout;
use halyard_ws::{Error, Server};
use tokio::io::AsyncReadExt;

use crate::task::*;
use crate::wire::*;

async fn time_to_keepalive_failure(ws: &mut Ws) -> u128 {
    let (end, took) = timed(ws.recv()).await;
    assert!(matches!(end, Some(Err(Error::Timeout(Timeout::Keepalive)))), "{end:?}");
    took
}

#[tokio::test(start_paused = true)]
async fn a_ping_behind_256_kib_has_the_write_timeout_to_be_answered() {
    for (len, time) in [(255 << 10, 40_000), (256 << 10, 80_000)] {
        let (mut ws, _peer) = server();
        at_once(ws.send(vec![0; len])).unwrap();
        assert_eq!(time_to_keepalive_failure(&mut ws).await, time);
    }
}

#[tokio::test(start_paused = true)]
async fn the_wait_for_a_pong_leaves_out_the_time_in_which_a_write_was_blocked() {
    for holds_flushes in [false, true] {
        let (mut ws, peer) = server();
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
    let (mut ws, peer) = server();
    pass(100_000).await;
    peer.block();
    run_for(59_000, ws.send("stuck")).await;
    peer.take_only(1);
    assert!(matches!(timed(ws.flush()).await, (Err(Error::Timeout(Timeout::Write)), 60_000)));
    assert!(peer.state().is_released);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_hears_its_peer_still_pings_and_a_server_does_not() {
    for ((mut ws, peer), pings) in [(client as fn() -> _, 1), (server, 0)].into_iter().map(|(end, n)| (end(), n)) {
        run_for(15_000, ws.recv()).await;
        peer.send(PONG, "");
        run_for(4999, ws.recv()).await;
        assert_eq!(peer.first_bytes(), []);
        run_for(10_000, ws.recv()).await;
        assert_eq!(peer.first_bytes(), vec![PING; pings]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_reader_with_messages_at_hand_pings_at_each_interval() {
    let (mut ws, peer) = server();
    peer.write(peer.frame(TEXT, "backlog").repeat(10));
    for pings in [0, 0, 1, 0, 1, 0, 1] {
        at_once(ws.recv()).unwrap().unwrap();
        assert_eq!(peer.first_bytes(), vec![PING; pings]);
        pass(11_000).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_byte_stream_pings_while_one_message_is_read_slowly() {
    let (ws, peer) = server();
    let mut stream = ws.into_byte_stream();
    peer.send(BINARY, "abc");
    at_once(stream.read_u8()).unwrap();
    pass(21_000).await;
    at_once(stream.read_u8()).unwrap();
    assert_eq!(peer.first_bytes(), [PING]);
}

#[tokio::test(start_paused = true)]
async fn a_deadline_that_is_years_away_is_kept() {
    let years = Duration::from_secs(3 * 365 * 24 * 60 * 60);
    let (mut ws, peer) = server_with(Server::builder().keepalive_interval(years));
    run_for(years.as_millis() as u64 - 1000, ws.recv()).await;
    assert_eq!(peer.first_bytes(), []);
    assert_eq!(time_to_keepalive_failure(&mut ws).await, 21_000);
}

#[tokio::test(start_paused = true)]
async fn a_waiting_reader_keeps_the_deadline_of_a_write_that_was_given_up() {
    let (ws, peer) = server_with(Server::builder().keepalive_interval(None));
    let (mut writer, reader) = ws.split();
    let reading = tokio::spawn(reader.drain());
    pass(1000).await;
    peer.block();
    waits(writer.send("stuck"));
    assert!(matches!(timed(reading).await, (Ok(Err(Error::Timeout(Timeout::Write))), 60_000)));
}

#[tokio::test(start_paused = true)]
async fn a_task_that_never_lets_the_runtimes_timer_run_still_pings() {
    let (mut ws, peer) = server();
    for pings in [0, 1] {
        peer.send(TEXT, "next");
        at_once(ws.recv()).unwrap().unwrap();
        assert_eq!(peer.first_bytes(), vec![PING; pings]);
        // The first poll moves the clock, and only then yields to the runtime.
        let _ = Task::default().poll(tokio::time::advance(Duration::from_secs(21)));
    }
}
