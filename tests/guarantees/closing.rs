//! Who ends the transport, when, and what the application is told.

use std::io::ErrorKind;

use futures_util::SinkExt;
use halyard_ws::Error;
use halyard_ws::error::{Misuse, Timeout};

use crate::task::*;
use crate::wire::*;

#[tokio::test(start_paused = true)]
async fn a_server_ends_the_transport_as_soon_as_it_has_answered_a_close() {
    let (mut ws, peer) = server();
    peer.send(CLOSE, NORMAL);
    assert!(at_once(ws.recv()).is_none());
    assert_eq!(peer.frames(), [(CLOSE, NORMAL.into())]);
    assert_eq!(peer.state().shutdowns, 1);
    assert!(peer.state().is_released);
}

#[tokio::test(start_paused = true)]
async fn a_client_gives_the_server_a_second_to_end_the_transport() {
    let (mut ws, peer) = client();
    peer.send(CLOSE, NORMAL);
    waits(ws.recv());
    assert_eq!(peer.state().shutdowns, 0);
    assert!(matches!(timed(ws.recv()).await, (None, 1000)));
    assert_eq!(peer.state().shutdowns, 1);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_fails_the_connection_shuts_its_side_down_at_once() {
    let (mut ws, peer) = client();
    peer.send(RESERVED, "");
    waits(ws.recv());
    assert_eq!(peer.state().shutdowns, 1);
}

#[tokio::test(start_paused = true)]
async fn a_server_lingers_until_a_peer_that_talks_past_its_close_is_quiet() {
    let (mut ws, peer) = server();
    peer.write([peer.frame(CLOSE, NORMAL), b"more".into()].concat());
    waits(ws.recv());
    assert_eq!(peer.state().shutdowns, 1);
    // What came while the application was away is no silence.
    pass(2000).await;
    peer.write("and more");
    assert!(matches!(timed(ws.recv()).await, (None, 1000)));
    assert_eq!(peer.state().shutdowns, 1);
}

#[tokio::test(start_paused = true)]
async fn lingering_begins_when_the_close_has_left_unless_the_peer_has_ended_by_then() {
    for (has_ended, lingering) in [(false, 1000), (true, 0)] {
        let (mut ws, peer) = server();
        peer.block();
        peer.send(RESERVED, "");
        if has_ended {
            peer.end();
        }
        run_for(3000, ws.recv()).await;
        peer.unblock();
        assert!(matches!(timed(ws.recv()).await, (Some(Err(Error::Protocol(_))), took) if took == lingering));
        assert_eq!(peer.first_bytes(), [CLOSE]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_pong_fails_no_flush_but_the_close_that_follows_fails() {
    let (mut ws, peer) = server();
    peer.state().write_error = Some(ErrorKind::BrokenPipe);
    peer.send(PING, "");
    waits(ws.recv());
    at_once(ws.flush()).unwrap();
    assert!(matches!(at_once(ws.start_close(1000, "")), Err(Error::Io(_))));
}

#[tokio::test(start_paused = true)]
async fn a_close_reports_an_earlier_failure_although_nothing_was_lost() {
    let (mut ws, peer) = server();
    peer.send(RESERVED, "");
    waits(ws.recv());
    assert!(matches!(at_once(ws.start_close(1000, "")), Err(Error::Protocol(_))));
}

#[tokio::test(start_paused = true)]
async fn a_leaked_message_writer_fails_the_next_send_and_the_close_leaves_at_once() {
    let (mut ws, peer) = server();
    let mut message = ws.stream_text();
    at_once(message.write("half")).unwrap();
    std::mem::forget(message);
    assert!(matches!(at_once(ws.feed("next")), Err(Error::Misuse(Misuse::AbandonedMessage))));
    assert_eq!(peer.first_bytes(), [TEXT ^ FIN, CLOSE]);
}

#[tokio::test(start_paused = true)]
async fn a_slow_application_gets_up_to_16_mib_past_the_closing_deadline() {
    for (excess, is_cut_off) in [(0, false), (1, true)] {
        let (mut ws, peer) = client();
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
        assert_eq!(matches!(at_once(ws.recv()), Some(Err(Error::Timeout(Timeout::Closing)))), is_cut_off);
    }
}

/// How long a closing handshake lasts when the peer sends one of `frames` every 4 s.
async fn closing_time(mut ws: Ws, peer: Peer, frames: &[u8]) -> u128 {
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
        let (mut ws, peer) = server();
        at_once(ws.send("question")).unwrap();
        if is_blocked {
            peer.block();
        }
        assert_eq!(closing_time(ws, peer, frames).await, time, "{frames:?}");
    }
    let (mut ws, peer) = server();
    at_once(ws.ping("no message")).unwrap();
    assert_eq!(closing_time(ws, peer, &[TEXT]).await, 5000);
}

#[tokio::test(start_paused = true)]
async fn a_closing_sink_waits_a_second_for_a_silent_peer_and_four_for_one_that_has_spoken() {
    assert!(matches!(timed(SinkExt::close(&mut server().0)).await, (Ok(()), 1000)));
    let (mut ws, peer) = server();
    run_for(600, SinkExt::close(&mut ws)).await;
    peer.send(TEXT, "late");
    assert!(matches!(timed(SinkExt::close(&mut ws)).await, (Ok(()), 4000)));
    assert_eq!(at_once(ws.recv()).unwrap().unwrap(), "late".into());
}

#[tokio::test(start_paused = true)]
async fn a_closing_sink_goes_on_reading_while_its_close_has_not_left() {
    let (mut ws, peer) = server();
    peer.block();
    run_for(1500, SinkExt::close(&mut ws)).await;
    peer.unblock();
    assert!(matches!(timed(SinkExt::close(&mut ws)).await, (Ok(()), 500)));
}

#[tokio::test(start_paused = true)]
async fn a_closing_sink_reads_about_a_mebibyte_ahead() {
    for (len, count, is_full) in [(100_000, 10, false), (100_000, 11, true), (0, 2000, false)] {
        let (mut ws, peer) = client();
        peer.write(peer.frame(BINARY, vec![0; len]).repeat(count));
        assert_eq!(is_ready(SinkExt::close(&mut ws)), is_full, "{count} messages of {len} bytes");
    }
}

#[tokio::test(start_paused = true)]
async fn what_the_stream_takes_makes_room_for_a_closing_sink_to_read_ahead() {
    let (mut ws, peer) = client();
    let frame = peer.frame(BINARY, vec![0; 400_000]);
    peer.write(frame.repeat(3));
    at_once(SinkExt::close(&mut ws)).unwrap();
    at_once(ws.recv()).unwrap().unwrap();
    waits(SinkExt::close(&mut ws));
    peer.write(frame);
    at_once(SinkExt::close(&mut ws)).unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_closing_sink_stops_reading_when_the_stream_takes_over() {
    let ((mut ws, peer), closing, reading) = (server(), Task::default(), Task::default());
    closing.waits(SinkExt::close(&mut ws));
    peer.send(TEXT, "read ahead");
    closing.waits(SinkExt::close(&mut ws));
    assert!(reading.run(ws.recv()).is_ready() && !closing.is_woken());
    reading.waits(ws.recv());
    assert!(closing.is_woken() && closing.run(SinkExt::close(&mut ws)).is_ready());
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_is_dropped_by_a_panic_leaves_its_transport_alone() {
    let (mut ws, peer) = server();
    at_once(ws.feed("unfinished work")).unwrap();
    let task = tokio::spawn(async move {
        let _ws = ws;
        std::panic::resume_unwind(Box::new(()))
    });
    assert!(task.await.is_err());
    assert_eq!(peer.frames(), []);
}
