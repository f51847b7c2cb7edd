//! What the client sends, and what it refuses to send.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use halyard_ws::Client;
use halyard_ws::client::Target;
use tokio::io::AsyncReadExt;

use crate::peer::*;

#[tokio::test]
async fn the_request_is_spelled_as_in_the_rfc() {
    let client = direct().subprotocols(["chat", "superchat"]).header("origin", "http://example.com");
    let request = exchange(client, "ws://server.example.com:80/chat?room=1", switching).await.request;
    let key = field(&request, "Sec-WebSocket-Key").unwrap();
    let expected = format!(
        "GET /chat?room=1 HTTP/1.1\r\nHost: server.example.com\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
         Sec-WebSocket-Key: {key}\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Protocol: chat, superchat\r\n\
         Origin: http://example.com\r\n\r\n"
    );
    assert_eq!(request, expected);
}

#[tokio::test]
async fn each_key_is_sixteen_fresh_bytes() {
    let mut keys = std::collections::HashSet::new();
    for _ in 0..20 {
        let request = exchange(direct(), "ws://a.test", switching).await.request;
        let key = BASE64_STANDARD.decode(field(&request, "Sec-WebSocket-Key").unwrap()).unwrap();
        assert!(key.len() == 16 && keys.insert(key));
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_follows_the_request_until_it_is_answered() {
    let Exchange { outcome, mut server, .. } = exchange(direct(), "ws://a.test", |_| "").await;
    assert_eq!(fault(outcome), "Upgrade TimedOut");
    assert_eq!(server.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test]
async fn every_type_of_url_is_taken_and_the_future_is_small() {
    let url = format!("ws://{}", serve(echo).await);
    assert_echoes(halyard_ws::connect(url.as_str()).await.unwrap()).await;
    assert_echoes(halyard_ws::connect(&url).await.unwrap()).await;
    assert_echoes(halyard_ws::connect(url::Url::parse(&url).unwrap()).await.unwrap()).await;
    let connecting = halyard_ws::connect(url);
    assert!(size_of_val(&connecting) <= 128, "{}", size_of_val(&connecting));
    assert_echoes(tokio::spawn(connecting).await.unwrap().unwrap()).await;
}

#[tokio::test]
async fn user_information_becomes_basic_credentials() {
    let client = direct().header("Authorization", "Bearer general");
    let request = exchange(client, "ws://Aladdin:open%20sesame@a.test/", switching).await.request;
    assert_eq!(field(&request, "Authorization"), Some("Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ=="));
    assert!(!request.contains("Aladdin") && !request.contains("general"));
}

#[tokio::test]
async fn a_connections_headers_replace_the_clients_of_the_same_name() {
    let cookie = "c".repeat(12_000);
    let client = direct().header("X-A", "1").header("X-A", "2").header("X-B", &b"caf\xe9"[..]);
    let target = Target::new("ws://u:p@a.test").header("x-a", "3").header("x-a", "4").header("cookie", &cookie);
    let request = exchange(client, target.header("authorization", "mine"), switching).await.request;
    let expected =
        format!("13\r\nX-A: 3\r\nX-A: 4\r\nX-B: caf\u{e9}\r\nAuthorization: mine\r\nCookie: {cookie}\r\n\r\n");
    assert!(request.ends_with(&expected), "{request}");
}

#[tokio::test]
async fn invalid_urls_are_refused_and_nothing_is_sent() {
    let long = format!("ws://{}test", "a.".repeat(130));
    for (url, cause) in [
        ("", "UnsupportedScheme"),
        ("a.test/feed", "UnsupportedScheme"),
        ("localhost:9001", "UnsupportedScheme"),
        ("ftp://a.test", "UnsupportedScheme"),
        ("ws://", "InvalidHost"),
        ("ws://a b/", "InvalidHost"),
        ("ws://[::1/", "InvalidHost"),
        (&long, "InvalidHost"),
        ("ws://a.test:65536", "InvalidPort"),
        ("ws://a.test/#top", "Fragment"),
        ("ws://a.test/a\r\nX-Injected: 1", "InvalidCharacter"),
        ("ws://a.test/?a\nb", "InvalidCharacter"),
    ] {
        let (io, mut server) = tokio::io::duplex(1024);
        assert_eq!(fault(Client::default().connect_over(io, url).await), format!("Url {cause}"), "{url}");
        assert_eq!(server.read(&mut [0]).await.unwrap(), 0);
    }
}

#[cfg(not(feature = "tls"))]
#[tokio::test]
async fn wss_without_the_tls_feature_is_never_sent_in_the_clear() {
    assert_eq!(fault(halyard_ws::connect("wss://127.0.0.1:1").await), "Url TlsDisabled");
    let (io, _server) = tokio::io::duplex(1024);
    assert_eq!(fault(Client::default().connect_over(io, "wss://a.test").await), "Url TlsDisabled");
}

#[tokio::test]
async fn headers_that_would_corrupt_the_request_are_refused_and_nothing_is_sent() {
    for (name, value) in [
        ("X-A", "1\r\nX-Injected: 2"),
        ("X-A\r\nX-Injected", "1"),
        ("Host", "b.test"),
        ("Upgrade", "h2c"),
        ("Sec-WebSocket-Protocol", "chat"),
        ("Sec-WebSocket-Extensions", "x"),
        ("Content-Length", "5"),
        ("Proxy-Authorization", "Basic eDp5"),
    ] {
        assert_eq!(bad_setting(direct().header(name, value).build()), "header");
        let (io, mut server) = tokio::io::duplex(1024);
        let target = Target::new("ws://a.test").header(name, value).header("X-Fine", "1");
        assert_eq!(bad_setting(Client::default().connect_over(io, target).await), "header");
        assert_eq!(server.read(&mut [0]).await.unwrap(), 0);
    }
    assert_eq!(bad_setting((0..40_000).fold(direct(), |b, n| b.header(format!("x-{n}"), n)).build()), "header");
}

#[test]
fn subprotocols_must_be_distinct_and_fit_in_the_header() {
    for names in [&["a\r\nX-Injected: 1"][..], &[""], &["a, b"], &["a "], &["a b"], &["é"], &["a\0"], &["a", "b", "a"]]
    {
        assert_eq!(bad_setting(direct().subprotocols(names.iter().copied()).build()), "subprotocols");
    }
}

#[test]
fn settings_out_of_range_are_named() {
    let (second, address) = (Duration::from_secs(1), "127.0.0.1:1".parse().unwrap());
    assert_eq!(bad_setting(direct().open_timeout(Duration::ZERO).build()), "open_timeout");
    assert_eq!(bad_setting(direct().backoff(Duration::ZERO, second).build()), "backoff");
    assert_eq!(bad_setting(direct().backoff(second * 2, second).build()), "backoff");
    assert_eq!(bad_setting(direct().resolve("a.test:80", [address]).build()), "resolve");
    assert_eq!(bad_setting(direct().resolve("a.test", []).build()), "resolve");
}
