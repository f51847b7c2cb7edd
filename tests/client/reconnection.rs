//! Reconnecting: what is retried, when, and what the application is told.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use halyard_ws::client::{Interruption, Reconnecting, Update};
use halyard_ws::{Error, Message};

use crate::peer::*;
use crate::programs::{Process, example, free_address};

const MS: Duration = Duration::from_millis(1);

fn feed(address: std::net::SocketAddr) -> Reconnecting {
    direct().backoff(MS, 20 * MS).build().unwrap().reconnecting(format!("ws://{address}"))
}

async fn next(feed: &mut Reconnecting) -> Update {
    feed.recv().await.unwrap().unwrap()
}

/// Passes over interruptions, and gives the gap.
async fn connected(feed: &mut Reconnecting) -> Option<Duration> {
    loop {
        match next(feed).await {
            Update::Connected { gap, .. } => return gap,
            update => assert!(matches!(update, Update::Interrupted { .. }), "{update:?}"),
        }
    }
}

#[tokio::test]
async fn a_server_that_is_killed_and_restarted_leaves_a_reported_gap() {
    let address = free_address();
    let mut feed = feed(address);
    for restarts in 0..3 {
        assert!(matches!(next(&mut feed).await, Update::Interrupted { cause: Interruption::Failed(_), .. }));
        assert!(matches!(next(&mut feed).await, Update::Interrupted { .. }) && feed.connection().is_none());
        let server = Process::listening(example("echo_server").arg(address.to_string()), address).await;
        assert_eq!(connected(&mut feed).await.is_some(), restarts > 0);
        feed.connection().unwrap().send("subscribe").await.unwrap();
        assert!(matches!(next(&mut feed).await, Update::Message(message) if message == Message::from("subscribe")));
        server.kill().await;
    }
}

#[tokio::test]
async fn passing_refusals_are_retried_and_final_ones_end_it() {
    for status in [408, 429, 500, 502, 503, 504, 522] {
        let mut feed = feed(scripted(move |_| refusal(status, "")).await.0);
        let Update::Interrupted { cause, .. } = next(&mut feed).await else { panic!("{status} is passing") };
        assert!(cause.to_string().contains(&format!("the answer was {status}")));
    }
    for status in [200, 301, 400, 401, 403, 404, 426, 501] {
        let (address, requests) = scripted(move |_| refusal(status, "")).await;
        let mut feed = feed(address);
        assert_eq!(fault(feed.recv().await.unwrap()), format!("Upgrade Rejected({status})"));
        assert!(feed.recv().await.is_none() && requests.len() == 1);
    }
    let mut misspelt = direct().build().unwrap().reconnecting("nonsense");
    assert_eq!(fault(misspelt.recv().await.unwrap()), "Url UnsupportedScheme");
}

#[tokio::test]
async fn the_close_code_decides_whether_to_return() {
    for (code, returns) in [(1000, false), (1001, true), (1008, false), (1011, true), (1013, true), (4001, false)] {
        let mut feed = feed(scripted(move |request| switching_then_close(request, code)).await.0);
        assert_eq!(connected(&mut feed).await, None);
        match feed.recv().await.transpose().unwrap() {
            Some(Update::Interrupted { cause, .. }) if returns => {
                assert_eq!(cause.to_string(), format!("the connection closed with code {code}"));
            }
            None if !returns => {
                assert_eq!(feed.connection().unwrap().close_frame().unwrap().code(), code.into());
                feed.resume();
            }
            other => panic!("{code}: {other:?}"),
        }
        assert!(connected(&mut feed).await.is_some());
    }
}

#[tokio::test]
async fn a_close_code_that_may_not_be_sent_is_an_error_that_passes() {
    for code in [0, 1004, 1005, 1006, 1015, 5000] {
        let mut feed = feed(scripted(move |request| switching_then_close(request, code)).await.0);
        connected(&mut feed).await;
        let update = next(&mut feed).await;
        assert!(matches!(update, Update::Interrupted { cause: Interruption::Failed(Error::Protocol(_)), .. }));
        assert!(connected(&mut feed).await.is_some());
    }
}

#[tokio::test]
async fn a_broken_protocol_or_the_applications_own_close_ends_it() {
    let mut broken = feed(scripted(|request| [switching(request).as_bytes(), b"\x83\x00"].concat()).await.0);
    connected(&mut broken).await;
    assert!(matches!(broken.recv().await, Some(Err(Error::Protocol(_)))) && broken.recv().await.is_none());

    let mut closed = feed(serve(echo).await);
    connected(&mut closed).await;
    closed.resume();
    closed.connection().unwrap().close().await.unwrap();
    assert!(closed.recv().await.is_none());
}

#[tokio::test]
async fn the_applications_own_close_ends_it_however_the_server_answers() {
    let (echoing, hanging_up) = (serve(echo).await, scripted(switching).await.0);
    for (server, code) in [(echoing, 1001), (echoing, 1011), (hanging_up, 1000)] {
        for waits in [false, true] {
            let mut feed = feed(server);
            connected(&mut feed).await;
            let ws = feed.connection().unwrap();
            let _ = if waits { ws.close_with(code, "").await } else { ws.start_close(code, "").await };
            let end = feed.recv().await;
            assert!(end.is_none() || (server == hanging_up && matches!(end, Some(Err(_)))), "{code}: {end:?}");
            assert!(feed.recv().await.is_none());
            feed.resume();
            assert!(connected(&mut feed).await.is_some());
        }
    }
}

#[tokio::test]
async fn retry_after_is_honoured_in_both_forms() {
    let in_an_hour = httpdate::fmt_http_date(std::time::SystemTime::now() + Duration::from_secs(3600));
    for (fields, seconds) in [
        ("Retry-After: 120".to_owned(), 120..=120),
        ("Date: Sun, 06 Nov 1994 08:49:37 GMT\r\nRetry-After: Sun, 06 Nov 1994 08:50:07 GMT".into(), 30..=30),
        (format!("Retry-After: {in_an_hour}"), 3000..=3600),
        ("Retry-After: Sun, 06 Nov 1994 08:50:07 GMT".into(), 0..=0),
        ("Retry-After: soon".into(), 0..=0),
    ] {
        let answer = refusal(503, &format!("{fields}\r\n"));
        let mut feed = feed(scripted(move |_| answer.clone()).await.0);
        let Update::Interrupted { retry_in, .. } = next(&mut feed).await else { panic!("503 is passing") };
        assert!(seconds.contains(&retry_in.as_secs()), "{fields}: {retry_in:?}");
        assert!(*seconds.start() == 0 || feed.recv().now_or_never().is_none());
    }
}

#[tokio::test]
async fn no_retry_after_parks_a_feed_for_more_than_an_hour() {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    for (fields, seconds) in [
        ("Date: Sun, 09 Sep 2001 01:46:40 GMT\r\nRetry-After: 1000000002".to_owned(), 2..=2),
        (format!("Retry-After: {}", now + 600), 300..=600),
        (format!("Retry-After: {}", now - 5), 0..=0),
        (format!("Retry-After: {}", now * 1000), 3600..=3600),
        ("Retry-After: 86400".into(), 3600..=3600),
        ("Retry-After: Fri, 31 Dec 9999 23:59:59 GMT".into(), 3600..=3600),
        (format!("Retry-After: {}", u64::MAX), 3600..=3600),
    ] {
        let answer = refusal(429, &format!("{fields}\r\n"));
        let mut feed = feed(scripted(move |_| answer.clone()).await.0);
        let Update::Interrupted { retry_in, .. } = next(&mut feed).await else { panic!("429 is passing") };
        assert!(seconds.contains(&retry_in.as_secs()), "{fields}: {retry_in:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_before_attempt_that_never_ends_is_an_interruption() {
    let client = direct().open_timeout(3000 * MS).build().unwrap();
    let mut feed = client.reconnecting("ws://127.0.0.1:1").before_attempt(|_| std::future::pending());
    let mut announced = Duration::ZERO;
    for _ in 0..2 {
        let start = tokio::time::Instant::now();
        let update = tokio::time::timeout(60_000 * MS, next(&mut feed)).await.expect("no update came");
        let Update::Interrupted { cause, retry_in, .. } = update else { panic!("{update:?}") };
        assert!(cause.to_string().contains("`before_attempt`"), "{cause}");
        assert!(start.elapsed().abs_diff(announced + 3000 * MS) <= 2 * MS);
        announced = retry_in;
    }
}

#[tokio::test(start_paused = true)]
async fn the_announced_waits_are_kept_and_grow_however_often_recv_is_cancelled() {
    let attempts = Arc::new(AtomicUsize::new(0));
    let counter = attempts.clone();
    let mut feed = direct().build().unwrap().reconnecting("ws://127.0.0.1:1").before_attempt(move |_| {
        counter.fetch_add(1, Relaxed);
        async {
            tokio::time::sleep(500 * MS).await;
            Err(std::io::Error::other("no token yet").into())
        }
    });
    let mut announced = Duration::ZERO;
    for (attempt, most) in [1, 2, 4, 8, 16, 30, 30].into_iter().enumerate() {
        let start = tokio::time::Instant::now();
        let update = loop {
            if let Ok(update) = tokio::time::timeout(70 * MS, next(&mut feed)).await {
                break update;
            }
        };
        assert!(start.elapsed().abs_diff(announced + 500 * MS) <= 2 * MS);
        assert_eq!(attempts.load(Relaxed), attempt + 1);
        let Update::Interrupted { retry_in, .. } = update else { panic!("{update:?}") };
        assert!((most / 2..=most).contains(&retry_in.as_secs()), "{retry_in:?}");
        announced = retry_in;
    }
}

#[tokio::test]
async fn headers_are_refreshed_before_each_attempt() {
    let (address, mut requests) = scripted(|request| match field(request, "Authorization") {
        Some("1") => refusal(503, ""),
        Some("2") => refusal(401, ""),
        _ => switching(request),
    })
    .await;
    let mut token = 0;
    let mut feed = feed(address).before_attempt(move |target| {
        token += 1;
        async move { Ok(target.header("Authorization", token)) }
    });
    assert!(matches!(next(&mut feed).await, Update::Interrupted { .. }));
    assert_eq!(fault(feed.recv().await.unwrap()), "Upgrade Rejected(401)");
    feed.resume();
    assert_eq!(tokio::spawn(async move { connected(&mut feed).await }).await.unwrap(), None);
    for token in ["1", "2", "3"] {
        assert_eq!(field(&requests.recv().await.unwrap(), "Authorization"), Some(token));
    }
}
