//! How long a close waits for the peer.

use std::time::Duration;

use halyard_ws::error::Timeout;
use halyard_ws::{Error, Server};
use tokio::io::{AsyncWriteExt, duplex};
use tokio::time::{Instant, sleep, timeout};

use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn a_slow_application_gets_up_to_16_mib_past_the_closing_deadline() {
    for (excess, is_cut_off) in [(0, false), (1, true)] {
        let (mut ws, peer) = wire::client();
        at_once(ws.start_close(1000, "")).unwrap();
        pass(6000).await;
        let (len, last_two) = ((1 << 16) - 4, peer.frame(BINARY, "").repeat(2));
        let frame = halyard_ws::Bytes::from(peer.frame(BINARY, vec![0; len]));
        for _ in 0..255 {
            peer.write(frame.clone());
            at_once(ws.recv()).unwrap().unwrap();
        }
        peer.write([peer.frame(BINARY, vec![0; len - last_two.len() + excess]), last_two].concat());
        at_once(ws.recv()).unwrap().unwrap();
        // The deadline was found a second late, and is put off by that long.
        pass(1000).await;
        assert_eq!(matches!(at_once(ws.recv()), Some(Err(Error::Timeout(Timeout::Closing)))), is_cut_off);
    }
}

/// How long a closing handshake lasts when the peer sends one of `frames` every 4 s.
async fn closing_time(mut ws: wire::Ws, peer: wire::Peer, frames: &[u8]) -> u128 {
    let closing = tokio::spawn(async move { timed(ws.close()).await });
    for first in frames {
        pass(4000).await;
        peer.send(*first, "ack");
    }
    let (outcome, took) = closing.await.unwrap();
    assert!(matches!(outcome, Err(Error::Timeout(Timeout::Closing))));
    took
}

#[tokio::test(start_paused = true)]
async fn one_answer_to_each_message_that_has_left_extends_a_close() {
    let cases: [(bool, &[u8], u128); 5] = [
        (false, &[TEXT, TEXT], 9000),
        (false, &[TEXT ^ FIN, 0, FIN, TEXT], 17_000),
        (false, &[TEXT ^ FIN, PONG], 9000),
        (false, &[PONG], 5000),
        (true, &[TEXT], 5000),
    ];
    for (is_blocked, frames, time) in cases {
        let (mut ws, peer) = wire::server();
        at_once(ws.send("question")).unwrap();
        if is_blocked {
            peer.block();
        }
        assert_eq!(closing_time(ws, peer, frames).await, time, "{frames:?}");
    }
    let (mut ws, peer) = wire::server();
    at_once(ws.ping("no message")).unwrap();
    assert_eq!(closing_time(ws, peer, &[TEXT]).await, 5000);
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
    clock::pace_quickly();
    a_close_waits(ends, 200, 10_000, millis(100), true).await;
}

#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn a_close_waits_for_a_peer_on_tcp_whose_answers_come_long_before_any_room() {
    let ends = sockets().await;
    clock::pace_quickly();
    a_close_waits(ends, 90, 10_000, millis(600), true).await;
}

#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn a_close_waits_for_a_silent_peer_on_tcp_that_is_still_taking_messages() {
    let ends = sockets().await;
    clock::pace_quickly();
    a_close_waits(ends, 150, 10_000, millis(250), false).await;
}

#[tokio::test(start_paused = true)]
async fn a_close_waits_for_a_peer_that_makes_room_or_answers_each_message() {
    a_close_waits(duplex(4096), 20, 5000, secs(2), false).await;
    a_close_waits(duplex(1 << 20), 200, 100, millis(100), true).await;
}

/// How long a close takes against a peer that never reads and talks four times a second.
async fn close_against_a_talker<S: Io>((near, mut far): (S, S), count: usize, len: usize) -> Duration {
    let mut ws = adopt_server(Server::builder(), near);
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
    clock::pace_quickly();
    let took = close_against_a_talker(ends, 100, 10_000).await;
    assert!((secs(15)..secs(85)).contains(&took), "{took:?}");
}

#[tokio::test(start_paused = true)]
async fn a_close_waits_for_an_answer_that_is_still_arriving() {
    let (near, mut far) = duplex(4096);
    let mut ws = adopt_client(halyard_ws::Client::builder(), near);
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

#[tokio::test(start_paused = true)]
async fn replies_that_have_arrived_outlast_the_closing_deadline() {
    let (mut client, server) = join(duplex(4 << 20));
    tokio::spawn(echo(server));
    for _ in 0..50 {
        client.feed(vec![0; 20_000]).await.unwrap();
    }
    client.start_close(1000, "").await.unwrap();
    for _ in 0..50 {
        sleep(secs(3)).await;
        message(&mut client).await;
    }
    assert!(client.recv().await.is_none());
}

#[tokio::test(start_paused = true)]
async fn a_close_that_the_transport_never_takes_fails_after_one_timeout() {
    let (start, (mut ws, _peer)) = (Instant::now(), pipe::server_with(Server::builder(), 10, ""));
    ws.feed(noise(100)).await.unwrap();
    assert!(matches!(ws.close().await, Err(Error::Timeout(Timeout::Closing))));
    assert_eq!(start.elapsed(), secs(5));
}

#[tokio::test(start_paused = true)]
async fn the_closing_deadline_holds_when_input_never_pauses() {
    let mut ws = Probe::client(Script::endless(b"\x81\x01a")).0;
    let closing = tokio::spawn(async move { ws.close().await });
    tokio::task::yield_now().await;
    tokio::time::advance(secs(5)).await;
    assert!(matches!(closing.await.unwrap(), Err(Error::Timeout(Timeout::Closing))));
}

/// A connection with some messages queued, of which its peer takes nothing.
async fn stalled(form: Form, (ws, peer): (wire::Ws, wire::Peer)) -> (Handle<Wire>, wire::Peer) {
    let mut handle = form.of(ws);
    peer.block();
    for _ in 0..3 {
        handle.feed(vec![0; 10_000]).await.unwrap();
        pass(1).await;
    }
    (handle, peer)
}

#[tokio::test(start_paused = true)]
async fn a_close_to_a_stalled_peer_fails_after_one_timeout_in_every_form() {
    in_each(Form::ALL, async |form| {
        for end in [wire::server, wire::client] {
            let (mut handle, _peer) = stalled(form, end()).await;
            let outcome = timed(handle.close()).await;
            assert!(matches!(outcome, (Err(Error::Timeout(Timeout::Closing)), 5000)), "{outcome:?}");
        }
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn the_close_of_a_peer_that_takes_nothing_does_not_start_the_deadline_again() {
    in_each(Form::ALL, async |form| {
        for end in [wire::server, wire::client] {
            let (mut handle, peer) = stalled(form, end()).await;
            let (outcome, ()) = tokio::join!(timed(handle.close()), async {
                pass(4000).await;
                peer.send(CLOSE, NORMAL);
            });
            assert!(matches!(outcome, (Err(_), 5000)), "{outcome:?}");
        }
    })
    .await;
}
