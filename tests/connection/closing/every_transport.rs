//! The closing handshake, and ends that are not clean.

use futures_util::SinkExt;
use halyard_ws::error::{Misuse, Timeout};
use halyard_ws::{CloseCode, Error, Server};
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep};

use super::*;

#[tokio::test(start_paused = true)]
async fn both_ends_close_cleanly_without_waiting_for_a_deadline() {
    for client_first in [true, false] {
        let (start, (client, server)) = (Instant::now(), pair(64).await);
        let (mut first, mut second) = if client_first { (client, server) } else { (server, client) };
        let (closed, end) = tokio::join!(first.close_with(4000, "done"), second.recv());
        assert!(closed.is_ok() && end.is_none());
        let frame = second.close_frame().unwrap();
        assert_eq!((frame.code(), frame.reason()), (4000.into(), "done"));
        assert_elapsed(start, secs(0));
    }
}

#[tokio::test(start_paused = true)]
async fn simultaneous_closes_are_clean() {
    let (mut client, mut server) = pair(64).await;
    tokio::try_join!(client.close(), SinkExt::close(&mut server)).unwrap();
}

#[tokio::test(start_paused = true)]
async fn messages_before_a_close_in_the_same_read_are_answered_first() {
    let (ws, mut peer) = server().await;
    peer.write(
        [peer.frame(TEXT, "a"), peer.frame(TEXT, "b"), peer.frame(CLOSE, [3, 232]), peer.frame(TEXT, "c")].concat(),
    )
    .await;
    echo(ws).await.unwrap();
    peer.expect(TEXT, "a").await;
    peer.expect(TEXT, "b").await;
    peer.expect_close(1000).await;
    peer.expect_end().await;
}

#[tokio::test(start_paused = true)]
async fn closing_after_the_peer_sends_exactly_one_close() {
    let (mut ws, mut peer) = server().await;
    peer.send(CLOSE, "").await;
    for _ in 0..3 {
        assert!(ws.recv().await.is_none());
        ws.close().await.unwrap();
    }
    assert_eq!(ws.close_frame().unwrap().code(), CloseCode::NO_STATUS);
    assert!(matches!(ws.send("late").await, Err(Error::Closed)));
    peer.expect(CLOSE, "").await;
    peer.expect_end().await;
}

#[tokio::test(start_paused = true)]
async fn a_client_lets_the_server_end_the_transport_first() {
    let (mut ws, mut peer) = client().await;
    peer.send_close(1001, "bye").await;
    assert!(ws.recv().await.is_none(), "a server that never hangs up does not spoil the close");
    peer.expect(CLOSE, b"\x03\xE9bye").await;
    peer.expect_nothing().await;
    peer.expect_end().await;
}

#[tokio::test(start_paused = true)]
async fn messages_between_the_two_closes_can_be_read() {
    let (mut ws, mut peer) = server().await;
    ws.feed("queued").await.unwrap();
    ws.start_close(CloseCode::NORMAL, "").await.unwrap();
    assert!(matches!(ws.send("late").await, Err(Error::Closed)));
    peer.expect(TEXT, "queued").await;
    peer.expect_close(1000).await;
    peer.write([peer.frame(PING, ""), peer.frame(TEXT, "crossing"), peer.frame(CLOSE, [3, 232])].concat()).await;
    assert_eq!(message(&mut ws).await, "crossing".into());
    assert!(ws.recv().await.is_none());
    peer.expect_end().await;
}

#[tokio::test(start_paused = true)]
async fn a_writer_leaves_the_last_messages_to_its_reader() {
    let (client, server) = pair(1000).await;
    let (server, (mut writer, mut reader)) = (tokio::spawn(echo(server)), client.split());
    writer.feed("last").await.unwrap();
    writer.close().await.unwrap();
    assert_eq!(reader.recv().await.unwrap().unwrap(), "last".into());
    assert!(reader.recv().await.is_none());
    assert_eq!(writer.close_frame().unwrap().code(), CloseCode::NORMAL);
    server.await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_writer_without_a_reader_runs_the_whole_handshake() {
    let (client, server) = pair(1000).await;
    let (_server, (mut writer, _)) = (tokio::spawn(echo(server)), client.split());
    writer.close().await.unwrap();
    assert_eq!(writer.close_frame().unwrap().code(), CloseCode::NORMAL);
}

#[tokio::test(start_paused = true)]
async fn the_closing_deadline_holds_for_a_silent_peer_and_a_chatty_one() {
    for chatty in [false, true] {
        let (start, (mut ws, mut peer)) = (Instant::now(), server().await);
        tokio::spawn(async move {
            while !chatty || peer.io.write_all(&peer.frame(TEXT, "more")).await.is_ok() {
                sleep(secs(1) / 3).await;
            }
        });
        assert!(matches!(ws.close().await, Err(Error::Timeout(Timeout::Closing))));
        assert_elapsed(start, secs(5));
        assert_eq!(ws.close_frame().unwrap().code(), CloseCode::ABNORMAL);
        assert!(ws.recv().await.is_none());
    }
}

#[tokio::test(start_paused = true)]
async fn the_closing_deadline_reaches_a_reader_that_was_already_waiting() {
    let (start, (ws, _peer)) = (Instant::now(), server().await);
    let (mut writer, reader) = ws.split();
    let reading = tokio::spawn(reader.drain());
    sleep(secs(1)).await;
    writer.close().await.unwrap();
    assert!(matches!(reading.await.unwrap(), Err(Error::Timeout(Timeout::Closing))));
    assert_elapsed(start, secs(6));
}

#[tokio::test(start_paused = true)]
async fn the_closing_deadline_holds_for_a_peer_that_does_not_read() {
    // A socket that holds unsent bytes is given several of these timeouts.
    let (mut ws, _peer) = server_with(Server::builder().close_timeout(secs(1) / 4), 10, "").await;
    ws.feed(noise(OVERFULL)).await.unwrap();
    let error = ws.close().await.unwrap_err();
    assert!(matches!(error, Error::Timeout(Timeout::Closing)), "{error:?}");
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_only_stopped_writing_still_gets_its_replies() {
    let (ws, mut peer) = server().await;
    peer.send(TEXT, "a").await;
    peer.io.shutdown().await.unwrap();
    assert!(matches!(echo(ws).await, Err(Error::ConnectionLost)));
    peer.expect(TEXT, "a").await;
    peer.expect_end().await;
}

#[tokio::test(start_paused = true)]
async fn an_invalid_code_or_reason_sends_nothing() {
    let (mut ws, mut peer) = server().await;
    for code in [0, 999, 1004, 1005, 1006, 1015, 2999, 5000] {
        assert!(matches!(ws.close_with(code, "").await, Err(Error::Misuse(Misuse::CloseCode(_)))), "{code}");
    }
    let too_long = ws.close_with(1000, &"é".repeat(62)).await;
    assert!(matches!(too_long, Err(Error::Misuse(Misuse::CloseReasonTooLong))));
    peer.expect_nothing().await;
    ws.start_close(4999, &"x".repeat(123)).await.unwrap();
    assert_eq!(peer.next().await.1.len(), 125);
}

#[tokio::test(start_paused = true)]
async fn draining_after_a_violation_is_bounded() {
    let (start, (mut ws, mut peer)) = (Instant::now(), server().await);
    let talking = tokio::spawn(async move {
        while peer.io.write_all(b"\xFF\xFF").await.is_ok() {
            sleep(secs(1) / 3).await;
        }
    });
    assert!(matches!(failure(&mut ws).await, Error::Protocol(_)));
    assert_elapsed(start, secs(0));
    talking.await.unwrap();
    // QEMU shows our Close as unsent until it is acknowledged, and a peer with bytes yet to read gets twelve timeouts.
    let most = if std::env::var_os("UNDER_QEMU").is_some() { secs(63) } else { secs(8) };
    assert!((secs(5)..most).contains(&start.elapsed()), "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn dropping_writes_what_is_queued_and_no_close() {
    let (mut ws, mut peer) = server().await;
    ws.feed("queued").await.unwrap();
    drop(ws);
    peer.expect(TEXT, "queued").await;
    peer.expect_end().await;
}
