//! What a client does alike natively, in a page and in a Worker.

mod support;

use std::time::Duration;

use futures_util::future::join;
use futures_util::stream::FusedStream;
use futures_util::{SinkExt, StreamExt};
use halyard_ws::client::{Interruption, Target, Update};
use halyard_ws::error::{ConnectCause, Misuse, Timeout, TrySendError};
use halyard_ws::http::Uri;
use halyard_ws::{Client, Error, Message, ReuniteError, WebSocket, connect};
use support::{MS, dead_url, end_of, open, sleep, text, url, within};

fn describe(update: Option<Result<Update, Error>>) -> String {
    match update.unwrap().unwrap() {
        Update::Connected { gap, .. } => if gap.is_some() { "reconnected" } else { "connected" }.into(),
        Update::Message(message) => message.as_text().unwrap().into(),
        Update::Interrupted { cause: Interruption::Closed(frame), .. } => format!("closed {}", frame.code()),
        Update::Interrupted { cause: Interruption::Failed(error), .. } => format!("{error:?}"),
        Update::Interrupted { cause, .. } => panic!("{cause}"),
    }
}

fn cause(outcome: Result<WebSocket, Error>) -> String {
    let Err(Error::Connect(error)) = outcome else { panic!("{outcome:?}") };
    format!("{:?}", error.cause())
}

#[support::test]
async fn messages_come_back_as_they_were_sent() {
    let mut ws = open("echo?sent").await;
    let large: Vec<u8> = (0..1 << 20).map(|number: u32| (number % 251) as u8).collect();
    for message in [Message::from(""), "\u{feff}é\0🦀".into(), Vec::new().into(), large.into()] {
        ws.send(message.clone()).await.unwrap();
        assert!(ws.recv().await.unwrap().unwrap() == message);
    }
    for number in 0..500 {
        ws.feed(number.to_string()).await.unwrap();
    }
    ws.flush().await.unwrap();
    for number in 0..500 {
        assert_eq!(text(ws.recv().await), number.to_string());
    }
    assert!(ws.close_frame().is_none() && ws.subprotocol().is_none());
    ws.close_with(4321, &"é".repeat(61)).await.unwrap();
    assert_eq!(end_of("sent").await, 4321);
}

#[support::test]
async fn json_comes_back_and_a_message_that_does_not_parse_ends_nothing() {
    let mut ws = open("echo").await;
    ws.send("{").await.unwrap();
    ws.send(Message::json(&("price", 7)).unwrap()).await.unwrap();
    assert!(matches!(ws.recv().await.unwrap().unwrap().parse_json::<u32>(), Err(Error::Json(_))));
    assert_eq!(ws.recv().await.unwrap().unwrap().parse_json::<(&str, u32)>().unwrap(), ("price", 7));
}

#[support::test]
async fn subprotocols_are_checked_offered_and_agreed() {
    let client = Client::builder().subprotocols(["other", "chat"]).build().unwrap();
    assert_eq!(client.connect(url("echo")).await.unwrap().subprotocol(), Some("chat"));
    let target = |names: &[&str]| Target::new(url("echo").replace("ws:", "http:")).subprotocols(names.iter().copied());
    assert_eq!(client.connect(target(&[])).await.unwrap().subprotocol(), None);
    for names in [&[""][..], &["a b"], &["a,b"], &["é"], &["a", "a"]] {
        assert!(matches!(client.connect(target(names)).await, Err(Error::Config(_))));
        assert!(matches!(Client::builder().subprotocols(names.iter().copied()).build(), Err(Error::Config(_))));
    }
}

#[support::test]
async fn a_bad_url_is_named_and_no_error_shows_a_secret() {
    for (bad, expected) in [
        ("/relative".to_owned(), "UnsupportedScheme"),
        (url("").replace("ws:", "ftp:"), "UnsupportedScheme"),
        ("ws://".into(), "InvalidHost"),
        (url("echo#"), "Fragment"),
        (url("ec\nho"), "InvalidCharacter"),
    ] {
        assert_eq!(cause(connect(bad).await), expected);
    }
    let dead = dead_url().await;
    let error = connect(format!("{}/secret?secret", dead.replace("//", "//me:secret@"))).await.unwrap_err();
    assert!(error.to_string().contains(&dead[5..]) && !format!("{error} {error:?}").contains("secret"), "{error}");
}

#[support::test]
async fn the_peers_close_follows_its_messages_and_sending_then_fails() {
    let mut ws = open("close/1008").await;
    assert_eq!(text(ws.recv().await), "last");
    assert!(ws.recv().await.is_none());
    let frame = ws.close_frame().unwrap();
    assert_eq!((frame.code(), frame.reason()), (1008.into(), "done"));
    assert!(matches!(ws.send("late").await, Err(Error::Closed)));
    ws.close().await.unwrap();
}

#[support::test]
async fn sending_after_our_own_close_fails() {
    let mut ws = open("echo").await;
    ws.close().await.unwrap();
    assert!(matches!(ws.feed("late").await, Err(Error::Closed)) && ws.recv().await.is_none());
}

#[support::test]
async fn a_lost_connection_is_one_error_after_its_messages() {
    let mut ws = open("vanish").await;
    assert_eq!(text(ws.recv().await), "last");
    assert!(matches!(ws.recv().await, Some(Err(Error::ConnectionLost))) && ws.recv().await.is_none());
    assert_eq!(ws.close_frame().unwrap().code(), 1006.into());
    assert!(ws.send("late").await.is_err() && ws.close().await.is_err());
}

#[support::test]
async fn a_close_that_may_not_be_sent_ends_nothing() {
    let mut ws = open("echo").await;
    for code in [0, 999, 1005, 1006, 2999, 5000] {
        assert!(matches!(ws.close_with(code, "").await, Err(Error::Misuse(Misuse::CloseCode(_)))));
    }
    assert!(matches!(ws.close_with(1000, &"é".repeat(62)).await, Err(Error::Misuse(Misuse::CloseReasonTooLong))));
    ws.send("alive").await.unwrap();
    assert_eq!(text(ws.recv().await), "alive");
}

#[support::test]
async fn the_size_limit_counts_bytes() {
    let client = Client::builder().max_message_size(100).build().unwrap();
    for (fits, too_big) in [("é".repeat(50).into(), "é".repeat(51).into()), (vec![0; 100].into(), vec![0; 101].into())]
    {
        let mut ws = client.connect(url("echo")).await.unwrap();
        for message in [&fits, &too_big] {
            ws.send(Message::clone(message)).await.unwrap();
        }
        assert_eq!(ws.recv().await.unwrap().unwrap(), fits);
        assert!(matches!(ws.recv().await, Some(Err(Error::MessageTooBig { limit: 100, .. }))));
        assert!(ws.recv().await.is_none());
    }
}

#[support::test]
async fn a_peer_that_does_not_read_holds_up_sending_until_the_deadline() {
    let client = Client::builder().write_timeout(1000 * MS).build().unwrap();
    for flushes in [true, false] {
        let (mut ws, part) = (client.connect(url("deaf")).await.unwrap(), Message::from(vec![0; 1 << 20]));
        let mut taken = 0;
        let error = loop {
            match if flushes { ws.send(part.clone()).await } else { ws.feed(part.clone()).await } {
                Ok(()) => taken += 1,
                Err(error) => break error,
            }
            assert!(taken < 32, "far more was taken than the network holds");
        };
        assert!(matches!(error, Error::Timeout(Timeout::Write)), "{error}");
        assert!(ws.flush().await.is_err() && ws.close().await.is_err());
    }
}

#[support::test]
async fn a_slow_reader_may_take_longer_than_the_deadline() {
    let client = Client::builder().write_timeout(3000 * MS).build().unwrap();
    client.connect(url("slow")).await.unwrap().send(vec![0; 32 << 20]).await.unwrap();
}

#[support::test]
async fn opening_and_closing_have_deadlines() {
    let client = Client::builder().open_timeout(100 * MS).build().unwrap();
    assert_eq!(cause(client.connect(url("late/5000")).await), format!("{:?}", ConnectCause::TimedOut));
    let client = Client::builder().close_timeout(100 * MS).open_timeout(Duration::MAX).build().unwrap();
    let mut ws = client.connect(url("deaf")).await.unwrap();
    assert!(matches!(ws.close().await, Err(Error::Timeout(Timeout::Closing))));
    assert!(matches!(Client::builder().open_timeout(Duration::ZERO).build(), Err(Error::Config(_))));
}

#[support::test]
async fn halves_are_a_sink_and_a_stream() {
    let (mut writer, mut reader) = open("echo?halves").await.split();
    let message = |number: usize| Message::from(format!("{number:010000}"));
    let mut messages = futures_util::stream::iter((0..200).map(message).map(Ok));
    let (sent, echoed) = join(writer.send_all(&mut messages), reader.by_ref().take(200).collect::<Vec<_>>()).await;
    sent.unwrap();
    assert!(echoed.into_iter().map(Result::unwrap).eq((0..200).map(message)));
    let (closed, end) = join(SinkExt::close(&mut writer), reader.next()).await;
    assert!(closed.is_ok() && end.is_none());
    assert_eq!(end_of("halves").await, 1000);
}

#[support::test]
async fn halves_reunite_with_what_has_arrived_and_only_with_each_other() {
    let uri: Uri = url("echo").parse().unwrap();
    let (mut writer, reader) = connect(&uri).await.unwrap().split();
    let (mut other_writer, other_reader) = Client::default().connect(uri).await.unwrap().split();
    writer.send("early").await.unwrap();
    sleep(100 * MS).await;
    let ReuniteError(writer, other_reader) = writer.reunite(other_reader).unwrap_err();
    let mut ws = reader.reunite(writer).unwrap();
    ws.send("restart").await.unwrap();
    assert_eq!(text(ws.recv().await), "early");
    assert!(!ws.is_terminated() && ws.recv().await.is_none() && ws.is_terminated());

    other_writer.send("discarded").await.unwrap();
    assert!(matches!(join(other_writer.close(), other_reader.drain()).await, (Ok(()), Ok(()))));
    assert!(matches!(open("vanish").await.drain().await, Err(Error::ConnectionLost)));
}

#[support::test]
async fn spawned_senders_share_a_bounded_queue_and_close_when_dropped() {
    let (sender, mut receiver) = open("echo?spawned").await.spawn();
    let (clone, part) = (sender.clone(), "x".repeat(1000));
    let queued = (0..1000).take_while(|_| clone.try_send(&part).is_ok()).count();
    assert!(queued < 1000 && matches!(sender.try_send(&part), Err(TrySendError::Full(_))));
    sender.send("last").await.unwrap();
    for _ in 0..queued {
        assert_eq!(text(receiver.recv().await), part);
    }
    assert_eq!(text(receiver.recv().await), "last");
    clone.flush().await.unwrap();
    drop((sender, clone, receiver));
    assert_eq!(end_of("spawned").await, 1000);

    let (sender, _) = open("close/4000").await.spawn();
    assert_eq!(sender.closed().await.unwrap().code(), 4000.into());
}

#[support::test]
async fn the_end_of_a_spawned_connection_comes_after_its_messages() {
    let (sender, mut receiver) = open("echo").await.spawn();
    for message in ["first", "second", "restart"] {
        sender.send(message).await.unwrap();
    }
    assert_eq!(text(receiver.recv().await), "first");
    assert!(within(1000 * MS, sender.closed()).await.is_none() && receiver.close_frame().is_none());
    let reading = async {
        assert_eq!(text(receiver.recv().await), "second");
        assert!(receiver.recv().await.is_none());
    };
    assert_eq!(join(sender.closed(), reading).await.0.unwrap().code(), 1012.into());
    assert_eq!(receiver.close_frame().unwrap().code(), 1012.into());

    let (sender, _never_read) = open("close/4000").await.spawn();
    assert_eq!(sender.closed().await.unwrap().code(), 4000.into());
}

#[support::test]
async fn closing_gives_up_on_a_peer_that_does_not_read() {
    let client = Client::builder().close_timeout(100 * MS).build().unwrap();
    let (sender, _) = client.connect(url("deaf")).await.unwrap().spawn();
    sender.send(vec![0; 24 << 20]).await.unwrap();
    let outcome = within(15_000 * MS, sender.close()).await;
    assert!(matches!(outcome, Some(Err(Error::Timeout(Timeout::Closing)))), "{outcome:?}");
}

#[support::test]
async fn a_cancelled_connect_leaves_nothing_open() {
    assert!(within(1000 * MS, connect(url("late/3000?cancelled"))).await.is_none());
    assert_eq!(end_of("cancelled").await, 1006);
}

#[support::test]
async fn a_feed_logs_in_again_before_what_was_sent_in_the_gap() {
    let client = Client::builder().backoff(MS, 20 * MS).build().unwrap();
    let feed = client.reconnecting(url("unused")).before_attempt(|_| async { Ok(Target::new(url("echo?feed"))) });
    let feed = feed.after_connect(|mut ws: WebSocket| async move {
        sleep(20 * MS).await;
        ws.send("login").await?;
        Ok(ws)
    });
    let (sender, mut updates) = feed.spawn();
    for greeting in ["connected", "reconnected"] {
        sender.send("in the gap").await.unwrap();
        sender.flush().await.unwrap();
        for expected in [greeting, "login", "in the gap"] {
            assert_eq!(describe(updates.recv().await), expected);
        }
        if greeting == "connected" {
            sender.send("restart").await.unwrap();
            assert_eq!(describe(updates.recv().await), "closed 1012");
            end_of("feed").await;
        }
    }
    sender.close_with(4000, "").await.unwrap();
    assert!(updates.recv().await.is_none());
    assert_eq!(end_of("feed").await, 4000);
}

#[support::test]
async fn a_feed_beats_notices_silence_and_retries_a_dead_host() {
    let client = Client::builder().backoff(MS, 20 * MS).build().unwrap();
    let mut beating = client.reconnecting(url("echo")).heartbeat(20 * MS, "beat").idle_timeout(Duration::MAX);
    for expected in ["connected", "beat", "beat"] {
        assert_eq!(describe(beating.recv().await), expected);
    }
    let mut silent = client.reconnecting(url("echo")).idle_timeout(50 * MS);
    for expected in ["connected", "Timeout(Idle)", "reconnected"] {
        assert_eq!(describe(silent.recv().await), expected);
    }
    let mut dead = client.reconnecting(dead_url().await);
    for _ in 0..2 {
        assert!(describe(dead.recv().await).starts_with("Connect("));
    }
}
