//! Keepalive as a sign of life.

use std::time::Duration;

use halyard_ws::{Client, Server};
use tokio::io::{AsyncWriteExt, duplex};
use tokio::time::{Instant, sleep, timeout};

use crate::support::*;

async fn expect_a_ping_every_20_s(peer: &mut impl Io) {
    let start = Instant::now();
    for count in 1..=5 {
        assert_eq!(timeout(secs(21), next_frame(peer)).await.expect("no ping came"), PING);
        assert_eq!(start.elapsed(), count * secs(20));
    }
}

#[tokio::test(start_paused = true)]
async fn pings_go_on_while_the_peer_never_answers() {
    let (near, mut far) = duplex(4096);
    tokio::spawn(server(Server::builder().keepalive_timeout(Duration::MAX), near).drain());
    expect_a_ping_every_20_s(&mut far).await;
    let (near, mut far) = duplex(4096);
    tokio::spawn(client(Client::builder().keepalive_timeout(Duration::MAX), near).drain());
    expect_a_ping_every_20_s(&mut far).await;
}

#[tokio::test(start_paused = true)]
async fn a_client_that_only_receives_is_heard_at_each_interval() {
    for (burst, pause) in [(1, millis(0)), (500, millis(50))] {
        let (near, far) = duplex(1 << 20);
        let (mut ws, (from, mut to)) = (client(Client::builder(), near), tokio::io::split(far));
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
async fn pings_do_not_pile_up_behind_a_blocked_write() {
    let (near, mut far) = duplex(1);
    let builder = Server::builder().keepalive_timeout(Duration::MAX).write_timeout(None);
    tokio::spawn(server(builder, near).drain());
    sleep(secs(1001)).await;
    assert_eq!(next_frame(&mut far).await, PING);
    far.write_all(MASKED_PING).await.unwrap();
    assert_eq!(next_frame(&mut far).await, PONG);
}
