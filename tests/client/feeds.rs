//! A feed's login, heartbeat, idle timeout and task, against our own server in memory and on a paused clock.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use halyard_ws::broadcast::Hub;
use halyard_ws::client::{ClientBuilder, FeedSender, Interruption, Reconnecting, Update, Updates};
use halyard_ws::error::TrySendError;
use halyard_ws::http::HeaderMap;
use halyard_ws::{Error, Message, Server, WebSocket};
use tokio::io::DuplexStream;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::{Instant, sleep, timeout};

use crate::peer::{bad_setting, direct};

const SECOND: Duration = Duration::from_secs(1);
const DAY: Duration = Duration::from_secs(86_400);

type Peer = WebSocket<DuplexStream>;

struct Service {
    connections: UnboundedReceiver<Peer>,
    is_up: Arc<AtomicBool>,
}

impl Service {
    async fn accept(&mut self) -> Peer {
        timeout(DAY, self.connections.recv()).await.expect("the feed did not connect").unwrap()
    }
}

fn service(client: ClientBuilder) -> (Reconnecting, Service) {
    let ((accepted, connections), is_up) = (unbounded_channel(), Arc::new(AtomicBool::new(true)));
    let service = Service { connections, is_up: is_up.clone() };
    let client = client.connector(move |_, _| {
        let (accepted, is_up) = (accepted.clone(), is_up.load(Relaxed));
        async move {
            if !is_up {
                return Err(io::ErrorKind::ConnectionRefused.into());
            }
            let (near, far) = tokio::io::duplex(4096);
            let server = Server::builder().keepalive_interval(None).build().unwrap();
            tokio::spawn(server.accept(far).map(move |ws| ws.map(|ws| drop(accepted.send(ws)))));
            Ok(near)
        }
    });
    (client.build().unwrap().reconnecting("ws://service.invalid"), service)
}

/// The updates of a feed in either form, which is read all the time.
fn follow(mut feed: Reconnecting, is_spawned: bool) -> UnboundedReceiver<String> {
    let (log, logged) = unbounded_channel();
    tokio::spawn(async move {
        if is_spawned {
            let (_sender, mut updates) = feed.spawn();
            while log.send(describe(updates.recv().await)).is_ok() {}
        } else {
            while log.send(describe(feed.recv().await)).is_ok() {}
        }
    });
    logged
}

fn describe(update: Option<Result<Update, Error>>) -> String {
    match update {
        Some(Ok(Update::Connected { .. })) => "connected".into(),
        Some(Ok(Update::Message(message))) => message.as_text().unwrap().into(),
        Some(Ok(Update::Interrupted { cause: Interruption::Closed(frame), .. })) => format!("closed {}", frame.code()),
        Some(Ok(Update::Interrupted { cause: Interruption::Failed(error), .. })) => format!("{error:?}"),
        other => panic!("the feed ended: {other:?}"),
    }
}

async fn next(updates: &mut Updates) -> String {
    describe(timeout(DAY, updates.recv()).await.expect("no update came"))
}

async fn text(peer: &mut Peer) -> String {
    timeout(DAY, peer.recv()).await.expect("no message came").unwrap().unwrap().as_text().unwrap().into()
}

async fn log_in(mut ws: WebSocket) -> Result<WebSocket, Error> {
    ws.send("login").await?;
    match ws.recv().await.transpose()? {
        Some(answer) if answer == Message::from("welcome") => Ok(ws),
        _ => Err(Error::Closed),
    }
}

async fn welcome(service: &mut Service) -> Peer {
    let mut peer = service.accept().await;
    assert_eq!(text(&mut peer).await, "login");
    assert!(timeout(5 * SECOND, peer.recv()).await.is_err(), "a message passed the login");
    peer.send("welcome").await.unwrap();
    peer
}

#[track_caller]
fn assert_took(start: Instant, seconds: u32) {
    assert!(start.elapsed().abs_diff(seconds * SECOND) < SECOND / 10, "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn the_login_comes_first_on_each_connection_and_any_failure_of_it_is_an_interruption() {
    for is_spawned in [false, true] {
        let (feed, mut service) = service(direct());
        let mut log = follow(feed.after_connect(log_in).heartbeat(SECOND, "beat"), is_spawned);

        let mut refusing = service.accept().await;
        refusing.send("go away").await.unwrap();
        assert_eq!(log.recv().await.unwrap(), "Closed");

        let (_silent, start) = (service.accept().await, Instant::now());
        assert_eq!(log.recv().await.unwrap(), "Timeout(AfterConnect)");
        assert_took(start, 10);

        for _ in 0..2 {
            let mut peer = welcome(&mut service).await;
            assert!(log.is_empty());
            assert_eq!(log.recv().await.unwrap(), "connected");
            assert_eq!(text(&mut peer).await, "beat");
            peer.close_with(1012, "").await.unwrap();
            assert_eq!(log.recv().await.unwrap(), "closed 1012");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn heartbeats_keep_their_interval_whether_or_not_messages_arrive() {
    for is_spawned in [false, true] {
        let (feed, mut service) = service(direct());
        let _log = follow(feed.heartbeat(10 * SECOND, "beat"), is_spawned);
        let (mut peer, start) = (service.accept().await, Instant::now());
        for beat in 1..=6 {
            if beat > 3 {
                sleep(7 * SECOND).await;
                peer.send("news").await.unwrap();
            }
            assert_eq!(text(&mut peer).await, "beat");
            assert_took(start, beat * 10);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn only_messages_hold_off_the_idle_timeout() {
    for is_spawned in [false, true] {
        let (feed, mut service) = service(direct().keepalive_interval(SECOND));
        let mut log = follow(feed.heartbeat(10 * SECOND, "beat").idle_timeout(35 * SECOND), is_spawned);
        let (server, mut messages) = service.accept().await.spawn();
        assert_eq!(log.recv().await.unwrap(), "connected");
        for _ in 0..3 {
            sleep(34 * SECOND).await;
            server.send("news").await.unwrap();
            assert_eq!(log.recv().await.unwrap(), "news");
        }
        let start = Instant::now();
        assert_eq!(timeout(DAY, log.recv()).await.unwrap().unwrap(), "Timeout(Idle)");
        assert_took(start, 35);
        while let Some(Ok(_)) = messages.recv().await {}
        assert_eq!(messages.close_frame().unwrap().code(), 1001.into());
        assert_eq!(log.recv().await.unwrap(), "connected");
    }
}

/// A browser treats a hidden tab like this.
#[tokio::test(start_paused = true)]
async fn a_feed_that_runs_once_a_minute_blames_the_server_only_for_unanswered_heartbeats() {
    let (feed, mut service) = service(direct());
    let mut feed = feed.heartbeat(10 * SECOND, "beat").idle_timeout(35 * SECOND);
    assert_eq!(describe(feed.recv().await), "connected");
    let (server, mut beats) = service.accept().await.spawn();
    let mut wake_up = async || {
        assert!(feed.recv().now_or_never().is_none());
        sleep(60 * SECOND).await;
        timeout(3 * SECOND, feed.recv()).await.map(describe).ok()
    };
    for _ in 0..5 {
        let answer = async {
            let beat = beats.recv().await.unwrap().unwrap();
            sleep(2 * SECOND).await;
            server.send(beat).await.unwrap();
        };
        assert_eq!(tokio::join!(wake_up(), answer).0.unwrap(), "beat");
    }
    for _ in 0..3 {
        assert_eq!(wake_up().await, None);
    }
    assert_eq!(wake_up().await.unwrap(), "Timeout(Idle)");
}

#[tokio::test(start_paused = true)]
async fn a_time_of_zero_is_refused_and_the_longest_is_never() {
    let feed = || service(direct()).0;
    assert_eq!(bad_setting(feed().heartbeat(Duration::ZERO, "").recv().await.unwrap()), "heartbeat");
    assert_eq!(bad_setting(feed().idle_timeout(Duration::ZERO).spawn().1.recv().await.unwrap()), "idle_timeout");

    let (feed, mut service) = service(direct());
    let mut log = follow(feed.heartbeat(Duration::MAX, "beat").idle_timeout(Duration::MAX), true);
    assert!(timeout(100 * SECOND, service.accept().await.spawn().1.recv()).await.is_err());
    assert_eq!(log.recv().await.unwrap(), "connected");
}

#[tokio::test(start_paused = true)]
async fn what_is_sent_in_a_gap_is_bounded_and_follows_the_login_once_and_in_order() {
    let (feed, mut service) = service(direct().write_queue_size(1000));
    service.is_up.store(false, Relaxed);
    let (sender, mut updates) = feed.after_connect(log_in).spawn();
    for round in 0..3 {
        while next(&mut updates).await == "connected" {}
        let numbered = |number| format!("{round} {number:098}");
        let queued = (0..).take_while(|&number| sender.try_send(numbered(number)).is_ok()).take(100).count();
        assert!((2..=10).contains(&queued), "{queued}");
        assert!(matches!(sender.try_send(numbered(0)), Err(TrySendError::Full(_))));
        assert!(timeout(100 * SECOND, sender.send(numbered(999))).await.is_err());
        assert!(sender.flush().now_or_never().is_none());

        service.is_up.store(true, Relaxed);
        let sending = async {
            for number in queued..200 {
                sender.send(numbered(number)).await.unwrap();
            }
            sender.flush().await.unwrap();
        };
        let receiving = async {
            let mut peer = welcome(&mut service).await;
            for number in 0..200 {
                assert_eq!(text(&mut peer).await, numbered(number));
            }
            peer
        };
        let peer = tokio::join!(sending, receiving).1;
        while next(&mut updates).await != "connected" {}
        service.is_up.store(false, Relaxed);
        drop(peer);
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_that_dies_with_its_connection_fails_one_flush_and_is_not_sent_again() {
    let (feed, mut service) = service(direct());
    let (sender, mut updates) = feed.spawn();
    let deaf = service.accept().await;
    sender.send("x".repeat(100_000)).await.unwrap();
    sleep(SECOND).await;
    drop(deaf);
    assert_eq!(next(&mut updates).await, "connected");
    next(&mut updates).await;
    sender.send("next").await.unwrap();
    let mut peer = service.accept().await;
    assert_eq!(text(&mut peer).await, "next");
    assert!(sender.flush().await.is_err());
    sender.flush().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_spawned_feed_beats_and_reconnects_while_the_application_is_away() {
    let (feed, mut service) = service(direct());
    let (_sender, mut updates) = feed.heartbeat(10 * SECOND, "beat").spawn();
    for round in ["a", "b", "c"] {
        let mut peer = service.accept().await;
        assert_eq!(text(&mut peer).await, "beat");
        peer.send(round).await.unwrap();
        peer.close_with(1001, "").await.unwrap();
    }
    for round in ["a", "b", "c"] {
        for expected in ["connected", round, "closed 1001"] {
            assert_eq!(next(&mut updates).await, expected);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn unread_messages_hold_the_server_back_and_are_not_taken_for_silence() {
    let (feed, mut service) = service(direct().write_queue_size(1000));
    let (_sender, mut updates) = feed.heartbeat(10 * SECOND, "beat").idle_timeout(15 * SECOND).spawn();
    let ((mut writer, mut reader), sent) = (service.accept().await.split(), Arc::new(AtomicUsize::new(0)));
    let counter = sent.clone();
    tokio::spawn(async move { while writer.send(format!("{:0500}", counter.fetch_add(1, Relaxed))).await.is_ok() {} });
    for _ in 0..4 {
        assert_eq!(reader.recv().await.unwrap().unwrap(), Message::from("beat"));
    }
    assert!(sent.load(Relaxed) < 500);
    assert_eq!(next(&mut updates).await, "connected");
    for number in 0..1000 {
        assert_eq!(next(&mut updates).await, format!("{number:0500}"));
    }
}

/// A loop that answers each update cannot read on while it waits for its answer to leave.
#[tokio::test(start_paused = true)]
async fn unread_messages_do_not_keep_a_sender_from_the_next_connection() {
    for is_end_final in [false, true] {
        let (feed, mut service) = service(direct().write_queue_size(1000));
        let (sender, mut updates) = feed.spawn();
        let mut peer = service.accept().await;
        for number in 0..8 {
            peer.send(format!("{number:0500}")).await.unwrap();
        }
        if is_end_final {
            peer.start_close(1000, "").await.unwrap();
        }
        drop(peer);
        for answer in ["lost", "refused"] {
            sleep(SECOND).await;
            _ = sender.send(answer).await;
            _ = timeout(DAY, sender.flush()).await.expect("the flush waits for the updates to be read");
        }
        if !is_end_final {
            assert_eq!(text(&mut service.accept().await).await, "refused");
        }
        assert_eq!(next(&mut updates).await, "connected");
        for number in 0..8 {
            assert_eq!(next(&mut updates).await, format!("{number:0500}"));
        }
        assert_eq!(updates.recv().await.is_none(), is_end_final);
    }
}

#[tokio::test(start_paused = true)]
async fn what_dead_connections_leave_unread_is_bounded_and_its_loss_is_reported() {
    let (feed, mut service) = service(direct());
    let (sender, mut updates) = feed.spawn();
    tokio::spawn(async move {
        while sender.send("tick").await.is_ok() {
            sleep(SECOND).await;
        }
    });
    for _ in 0..8 {
        service.accept().await.send(vec![0; 4 << 20]).await.unwrap();
    }
    service.accept().await;
    let (mut kept, mut lost) = (0, 0);
    while let Ok(update) = timeout(SECOND / 10, updates.recv()).await {
        match update.unwrap().unwrap() {
            Update::Message(_) => kept += 1,
            Update::Interrupted { cause: Interruption::Failed(Error::ReadQueueFull { .. }), .. } => lost += 1,
            _ => {}
        }
    }
    assert_eq!((kept, lost), (5, 3));
}

#[tokio::test(start_paused = true)]
async fn a_loss_fails_every_flush_that_was_waiting() {
    let (feed, mut service) = service(direct());
    let (sender, _updates) = feed.spawn();
    let deaf = service.accept().await;
    sender.send("x".repeat(100_000)).await.unwrap();
    let (first, second, ()) = tokio::join!(sender.flush(), sender.flush(), sleep(SECOND).map(|()| drop(deaf)));
    assert!(first.is_err() && second.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_application_is_no_orderly_end() {
    let (feed, mut service) = service(direct());
    let (sender, mut updates) = feed.spawn();
    let panicking = tokio::spawn(async move {
        next(&mut updates).await;
        panic!("as planned");
    });
    assert!(panicking.await.is_err());
    drop(sender);
    let mut peer = service.accept().await;
    assert!(peer.recv().await.is_none());
    assert_eq!(peer.close_frame().unwrap().code(), 1011.into());
}

#[tokio::test(start_paused = true)]
async fn a_feed_that_is_relayed_to_a_hub_waits_for_subscribers_that_keep_reading() {
    for is_spawned in [false, true] {
        let (hub, (feed, mut service)) = (Hub::builder().backlog_messages(16).build().unwrap(), service(direct()));
        let (near, far) = tokio::io::duplex(1024);
        let (member, _member_input) = Server::default().adopt(near, &HeaderMap::new(), []).unwrap().spawn();
        let mut visitor = direct().build().unwrap().adopt(far, &HeaderMap::new(), []).unwrap();
        let _subscription = member.subscribe(&hub, "prices");
        tokio::spawn(async move {
            let publish = |update| {
                if let Ok(Update::Message(message)) = update {
                    hub.publish("prices", message);
                }
            };
            let mut feed = feed;
            if is_spawned {
                return feed.spawn().1.map(publish).collect().await;
            }
            while let Some(update) = feed.recv().await {
                publish(update);
            }
        });
        let mut peer = service.accept().await;
        tokio::spawn(async move {
            for _ in 0..300 {
                peer.send("x".repeat(500)).await.unwrap();
            }
            peer.drain().await
        });
        for _ in 0..300 {
            sleep(SECOND / 1000).await;
            assert_eq!(text(&mut visitor).await.len(), 500);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn unread_reports_of_a_long_outage_are_bounded_and_do_not_stop_the_feed() {
    let (feed, mut service) = service(direct());
    service.is_up.store(false, Relaxed);
    let (_sender, mut updates) = feed.spawn();
    sleep(DAY / 8).await;
    service.is_up.store(true, Relaxed);
    for _ in 0..200 {
        drop(service.accept().await);
    }
    let mut peer = service.accept().await;
    peer.send("back").await.unwrap();
    let mut reports = Vec::new();
    while reports.last().is_none_or(|last| last != "back") {
        reports.push(next(&mut updates).await);
    }
    assert!(reports.len() <= 130 && reports[reports.len() - 2] == "connected", "{}", reports.len());
}

#[tokio::test(start_paused = true)]
async fn closing_or_dropping_the_handles_sends_what_is_queued_and_ends_the_feed() {
    for code in [None, Some(1001)] {
        let (feed, mut service) = service(direct());
        let (sender, mut updates) = feed.spawn();
        sender.send("only").await.unwrap();
        assert!(matches!(sender.close_with(1005, "").await, Err(Error::Misuse(_))));
        let closing = async move {
            let Some(code) = code else { return };
            sender.close_with(code, "").await.unwrap();
            assert!(matches!(sender.send("late").await, Err(Error::Closed)));
            assert_eq!(next(&mut updates).await, "connected");
            assert!(updates.recv().await.is_none());
        };
        let serving = async {
            let mut peer = service.accept().await;
            assert_eq!(text(&mut peer).await, "only");
            assert!(peer.recv().await.is_none());
            assert_eq!(peer.close_frame().unwrap().code(), code.unwrap_or(1000).into());
        };
        tokio::join!(closing, serving);
        assert!(service.connections.recv().await.is_none(), "the task lives on");
    }
}

#[tokio::test(start_paused = true)]
async fn closing_in_a_gap_is_prompt_and_fails_if_messages_were_waiting() {
    for has_message in [false, true] {
        let (feed, service) = service(direct());
        service.is_up.store(false, Relaxed);
        let (sender, mut updates) = feed.spawn();
        next(&mut updates).await;
        if has_message {
            sender.send("never").await.unwrap();
        }
        let start = Instant::now();
        assert_eq!(sender.close().await.is_err(), has_message);
        assert_took(start, 0);
        assert!(updates.recv().await.is_none());
    }
}

#[tokio::test(start_paused = true)]
async fn an_open_feed_can_be_spawned_and_an_ended_one_resumed() {
    let (mut feed, mut service) = service(direct());
    assert_eq!(describe(feed.recv().await), "connected");
    let (sender, mut updates) = feed.spawn();
    service.accept().await.close_with(4000, "again").await.unwrap();
    assert!(updates.recv().await.is_none());
    assert_eq!(updates.close_frame().unwrap().reason(), "again");
    assert!(matches!(sender.try_send("refused"), Err(TrySendError::Failed(Error::Closed))));
    updates.resume();
    sender.send("resumed").await.unwrap();
    assert_eq!(text(&mut service.accept().await).await, "resumed");
    assert!(updates.close_frame().is_none());
}

#[tokio::test(start_paused = true)]
async fn a_hook_that_panics_leaves_nobody_waiting() {
    let (feed, _service) = service(direct().write_queue_size(1));
    let (sender, mut updates) = feed.after_connect(|_| async { panic!("as planned") }).spawn();
    sender.send("queued").await.unwrap();
    assert!(matches!(sender.send("waiting").await, Err(Error::Closed)) && sender.flush().await.is_err());
    assert!(matches!(updates.recv().await, Some(Err(Error::ConnectionLost))));
    updates.resume();
    assert!(updates.recv().await.is_none());
}

#[test]
fn the_handles_and_their_futures_can_cross_threads() {
    fn shareable<T: Send + Sync + Unpin + 'static>() {}
    shareable::<(FeedSender, Updates)>();
    let _ = |sender: FeedSender, mut updates: Updates| {
        tokio::spawn(async move {
            _ = (sender.send("").await, sender.flush().await, sender.close().await, updates.recv().await);
        })
    };
}
