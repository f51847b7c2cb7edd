//! A server's rate limits, and floods of control frames.

use halyard_ws::Server;
use halyard_ws::server::ServerBuilder;
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
use tokio::time::Instant;

use super::{MIB, echoed};
use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn a_flood_of_control_frames_pauses_reading_for_a_millisecond_each_within_bounds() {
    for (pings, pause) in [(23, 0), (24, 100), (300, 300), (1100, 1000)] {
        let (mut ws, peer) = wire::client();
        peer.write(peer.frame(PING, "").repeat(pings));
        waits(ws.recv());
        assert_eq!(peer.first_bytes(), vec![PONG; pings]);
        peer.send(TEXT, "after");
        assert_eq!(timed(ws.recv()).await.1, pause);
        peer.send(TEXT, "calm");
        at_once(ws.recv()).unwrap().unwrap();
        let sizes: Vec<_> = peer.state().reads.iter().map(|read| read.len() >> 10).collect();
        assert_eq!(sizes, [128, if pause == 0 { 128 } else { 4 }, 128]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_flood_also_slows_a_drain_but_not_a_closing_handshake() {
    let (mut ws, peer) = wire::server();
    peer.write(peer.frame(PONG, "").repeat(50));
    waits(ws.recv());
    peer.send(CLOSE, NORMAL);
    at_once(ws.close()).unwrap();

    for is_closing in [false, true] {
        let (mut ws, peer) = wire::server();
        peer.write(peer.frame(PONG, "").repeat(50));
        waits(ws.recv());
        peer.send(CLOSE, NORMAL);
        if is_closing {
            at_once(ws.start_close(1000, "")).unwrap();
            assert!(matches!(timed(ws.recv()).await, (None, 100)));
        } else {
            assert!(matches!(timed(ws.drain()).await, (Ok(()), 100)));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn every_one_of_a_run_of_long_pings_is_answered_if_the_peer_reads() {
    let (mut ws, peer) = wire::client();
    peer.write(peer.frame(PING, [0; 125]).repeat(200));
    waits(ws.recv());
    assert_eq!(peer.first_bytes(), [PONG; 200]);
    assert_eq!(peer.state().writes.len(), 4);
}

#[tokio::test(start_paused = true)]
async fn messages_and_pings_past_a_seconds_worth_wait_their_turn() {
    for (first, messages) in [(TEXT, 13), (PING, 1)] {
        let (mut ws, peer) = wire::server_with(Server::builder().max_messages_per_second(10));
        peer.write([peer.frame(first, "").repeat(12), peer.frame(TEXT, "")].concat());
        assert_eq!(timed(receive(&mut ws, messages)).await.1, 300);
        assert_eq!(peer.state().reads[0].len(), 16 << 10);
    }
}

#[tokio::test(start_paused = true)]
async fn bytes_past_a_seconds_worth_are_read_an_eighth_of_that_at_a_time() {
    let (mut ws, peer) = wire::server_with(Server::builder().max_bytes_per_second(8000));
    peer.send(BINARY, vec![0; 23_500]);
    let took = timed(receive(&mut ws, 1)).await.1;
    assert!((1875..1880).contains(&took), "{took} ms");
    assert!(peer.state().reads.iter().all(|read| read.len() == 1000));
}

#[tokio::test(start_paused = true)]
async fn under_a_generous_rate_limit_each_run_of_50_pings_costs_50_ms() {
    for (pings, pause) in [(49, 0), (50, 50), (149, 100)] {
        let (mut ws, peer) = wire::server_with(Server::builder().max_messages_per_second(1_000_000));
        peer.write([peer.frame(PING, "").repeat(pings), peer.frame(TEXT, "")].concat());
        assert_eq!(timed(receive(&mut ws, 1)).await.1, pause);
    }
}

/// How long it takes to have so many messages echoed.
async fn time_to_echo(builder: ServerBuilder, count: usize, len: usize) -> f64 {
    let (start, (mut writer, mut reader)) = (Instant::now(), echoed(&builder.build().unwrap()).0.split());
    tokio::spawn(async move {
        for _ in 0..count {
            writer.feed(vec![0; len]).await.unwrap();
        }
    });
    for _ in 0..count {
        reader.recv().await.unwrap().unwrap();
    }
    start.elapsed().as_secs_f64()
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_allows_a_seconds_worth_at_once_and_then_slows_the_peer() {
    let messages = || Server::builder().max_messages_per_second(10);
    assert_eq!(time_to_echo(messages(), 10, 5).await, 0.0);
    assert_eq!(time_to_echo(messages(), 11, 5).await, 0.1);
    assert_eq!(time_to_echo(messages(), 1010, 5).await, 100.0);
    assert_eq!(time_to_echo(messages(), 2, MIB).await, 0.0);
    for (count, len) in [(1000, 994), (1, 1_000_000)] {
        let took = time_to_echo(Server::builder().max_bytes_per_second(10_000), count, len).await;
        assert!((98.8..99.2).contains(&took), "{took}");
    }
}

/// How long it takes to have so many pings answered, each of them.
async fn time_to_pong(builder: ServerBuilder, count: usize) -> f64 {
    let (start, (near, far)) = (Instant::now(), duplex(MIB));
    let (mut from, mut to) = tokio::io::split(far);
    tokio::spawn(adopt_server(builder, near).drain());
    to.write_all(&[&[PING, 0x80 | 125][..], &[0; 4 + 125]].concat().repeat(count)).await.unwrap();
    let mut pongs = vec![0; 127 * count];
    from.read_exact(&mut pongs).await.unwrap();
    assert!(pongs.chunks(127).all(|pong| pong[0] == PONG));
    start.elapsed().as_secs_f64()
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_pings_is_answered_slowly_by_default() {
    assert_eq!(time_to_pong(Server::builder(), 1000).await, 0.0);
    let took = time_to_pong(Server::builder(), 2000).await;
    assert!((4.0..4.3).contains(&took), "{took}");
}

#[tokio::test(start_paused = true)]
async fn a_generous_rate_limit_does_not_let_a_flood_of_pings_through() {
    for builder in [Server::builder().max_bytes_per_second(MIB), Server::builder().max_messages_per_second(50_000)] {
        let took = time_to_pong(builder, 2000).await;
        assert!((1.0..2.1).contains(&took), "{took}");
    }
}
