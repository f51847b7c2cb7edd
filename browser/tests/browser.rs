//! What only a browser does, and what the client makes of it.
#![cfg(target_family = "wasm")]

mod support;

use std::rc::Rc;

use halyard_ws::client::{FeedSender, Interruption, Update, Updates};
use halyard_ws::error::{ConnectCause, Misuse, Timeout};
use halyard_ws::{Client, Error, Message, connect};
use js_sys::eval;
use support::{MS, dead_url, end_of, open, sleep, text, url};

/// Makes every timer fire late while it lives, as in a hidden tab.
struct SlowTimers;

impl SlowTimers {
    /// Timers fire together, at multiples of `milliseconds`.
    fn every(milliseconds: u32) -> Self {
        let script = "globalThis.promptTimeout = setTimeout.bind(globalThis);
            globalThis.setTimeout = (callback, wait) => {
                const now = performance.now();
                return promptTimeout(callback, Math.ceil((now + wait + 1) / STEP) * STEP - now);
            }";
        eval(&script.replace("STEP", &milliseconds.to_string())).unwrap();
        Self
    }
}

impl Drop for SlowTimers {
    fn drop(&mut self) {
        eval("globalThis.setTimeout = promptTimeout").unwrap();
    }
}

#[support::test]
fn it_runs_where_it_was_asked_to() {
    let is_worker = eval("typeof window").unwrap() == "undefined";
    assert_eq!(is_worker, option_env!("WASM_BINDGEN_USE_DEDICATED_WORKER").is_some());
}

#[support::test]
async fn refusals_and_a_dead_host_look_alike_and_a_feed_retries_them() {
    let client = Client::builder().backoff(MS, MS).build().unwrap();
    for url in [url("refuse/401"), url("refuse/503"), dead_url().await] {
        let Some(Ok(Update::Interrupted { cause, .. })) = client.reconnecting(url).recv().await else { panic!() };
        assert!(cause.to_string().contains("the browser hides the cause"));
        let Interruption::Failed(Error::Connect(error)) = cause else { panic!("{cause}") };
        assert!(matches!(error.cause(), ConnectCause::HiddenByBrowser) && error.response().is_none());
    }
}

#[support::test]
async fn a_url_that_the_browser_forbids_ends_a_feed() {
    // Only a page from https would be refused for real.
    eval("globalThis.Real = WebSocket; WebSocket = function () { throw new DOMException('', 'SecurityError') }")
        .unwrap();
    let outcome = Client::default().reconnecting(url("echo")).recv().await;
    eval("WebSocket = Real").unwrap();
    let Some(Err(Error::Connect(error))) = outcome else { panic!("{outcome:?}") };
    assert!(matches!(error.cause(), ConnectCause::ForbiddenByBrowser));
}

#[support::test]
async fn a_subprotocol_must_be_a_token_and_must_be_chosen() {
    assert!(matches!(Client::builder().subprotocols(["a/b"]).build(), Err(Error::Config(_))));
    let client = Client::builder().subprotocols(["unknown"]).build().unwrap();
    assert!(matches!(client.connect(url("echo")).await, Err(Error::Connect(_))));
}

#[support::test]
async fn codes_that_a_browser_cannot_send_are_errors() {
    let mut ws = open("echo").await;
    let (sender, mut updates) = Client::default().reconnecting(url("echo")).spawn();
    for code in [1001, 1002, 1009, 1011] {
        assert!(matches!(ws.close_with(code, "").await, Err(Error::Misuse(Misuse::CloseCode(_)))));
        assert!(matches!(sender.close_with(code, "").await, Err(Error::Misuse(Misuse::CloseCode(_)))));
    }
    ws.close_with(3000, "").await.unwrap();
    assert!(matches!(updates.recv().await, Some(Ok(Update::Connected { .. }))));
}

#[support::test]
async fn the_clients_own_codes_are_4001_and_4009() {
    drop(open("echo?dropped").await);
    assert_eq!(end_of("dropped").await, 4001);

    let (_sender, mut updates) = Client::default().reconnecting(url("echo?idle")).idle_timeout(50 * MS).spawn();
    assert_eq!(end_of("idle").await, 4001);
    assert!(matches!(updates.recv().await, Some(Ok(Update::Connected { .. }))));

    let client = Client::builder().max_message_size(10).build().unwrap();
    let _ws = client.connect(url("flood/1/11?big")).await.unwrap();
    assert_eq!(end_of("big").await, 4009);
}

#[support::test]
async fn unread_input_is_bounded_and_what_fitted_is_still_delivered() {
    let client = Client::builder().max_message_size(1 << 20).build().unwrap();
    let mut ws = client.connect(url("flood/20/1048576?flooded")).await.unwrap();
    assert_eq!(end_of("flooded").await, 4013);
    for number in 0..16 {
        assert_eq!(ws.recv().await.unwrap().unwrap().as_bytes()[0], number);
    }
    assert!(matches!(ws.recv().await, Some(Err(Error::ReadQueueFull { limit: 16_777_216, .. }))));

    let mut prompt = client.connect(url("flood/40/1048576")).await.unwrap();
    for number in 0..40 {
        assert_eq!(prompt.recv().await.unwrap().unwrap().as_bytes()[0], number);
    }

    let (sender, _) = client.connect(url("flood/20/1048576")).await.unwrap().spawn();
    sender.send("restart").await.unwrap();
    assert_eq!(sender.closed().await.unwrap().code(), 1012.into());
}

#[support::test]
async fn replies_that_arrive_after_our_close_are_dropped_by_the_browser() {
    let (sender, mut receiver) = open("echo").await.spawn();
    sender.send("unanswered").await.unwrap();
    sender.close().await.unwrap();
    assert!(receiver.recv().await.is_none());
}

#[support::test]
async fn late_timers_end_no_healthy_connection_and_still_end_a_stalled_one() {
    let client = Client::builder().write_timeout(300 * MS).close_timeout(300 * MS).build().unwrap();
    let (mut slow, mut deaf) = (client.connect(url("slow")).await.unwrap(), client.connect(url("deaf")).await.unwrap());
    let (_timers, large) = (SlowTimers::every(1000), Message::from(vec![0; 24 << 20]));
    slow.send(large.clone()).await.unwrap();
    assert!(matches!(deaf.send(large).await, Err(Error::Timeout(Timeout::Write))));
}

#[support::test]
async fn late_timers_do_not_slow_small_sends() {
    let mut ws = open("echo").await;
    let _timers = SlowTimers::every(3_600_000);
    for _ in 0..100 {
        ws.send("quick").await.unwrap();
        assert_eq!(text(ws.recv().await), "quick");
    }
}

#[support::test]
async fn a_late_heartbeat_is_not_taken_for_the_servers_silence() {
    let mut feed = Client::default().reconnecting(url("echo")).heartbeat(100 * MS, "beat").idle_timeout(600 * MS);
    assert!(matches!(feed.recv().await, Some(Ok(Update::Connected { .. }))));
    let _timers = SlowTimers::every(1000);
    for _ in 0..4 {
        assert!(matches!(feed.recv().await, Some(Ok(Update::Message(_)))));
    }
}

#[support::test]
async fn a_page_that_was_busy_for_longer_than_the_deadline_goes_on_writing() {
    let client = Client::builder().write_timeout(1000 * MS).build().unwrap();
    let (sender, _) = client.connect(url("echo")).await.unwrap().spawn();
    sender.send(vec![0; 4 << 20]).await.unwrap();
    for _ in 0..2 {
        sleep(MS).await;
        eval("for (const end = performance.now() + 1200; performance.now() < end; );").unwrap();
    }
    sender.flush().await.unwrap();
}

#[support::test]
async fn no_event_or_timer_reaches_a_dropped_connection() {
    eval("globalThis.thrown = 0; addEventListener('error', () => thrown++)").unwrap();
    let client = Client::builder().open_timeout(3000 * MS).build().unwrap();
    let mut ws = client.connect(url("flood/100/1000?gone")).await.unwrap();
    ws.feed(vec![0; 1 << 20]).await.unwrap();
    drop(ws);
    drop(futures_util::FutureExt::now_or_never(connect(url("echo"))));
    end_of("gone").await;
    sleep(3000 * MS).await;
    assert_eq!(eval("thrown").unwrap(), 0);
}

#[support::test]
fn a_hook_need_not_be_send_and_a_feeds_handles_are() {
    fn shareable<T: Send + Sync>() {}
    shareable::<(Client, FeedSender, Updates, Message, Error)>();
    let token = Rc::new("token");
    let _ = Client::default().reconnecting("").after_connect(move |mut ws| {
        let token = Rc::clone(&token);
        async move { ws.send(*token).await.map(|()| ws) }
    });
}
