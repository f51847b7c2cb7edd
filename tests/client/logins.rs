//! User names and passwords as people type them, in the URLs of proxies and of servers.

use base64::prelude::{BASE64_STANDARD, Engine};
use halyard_ws::Client;

use crate::peer::*;

fn basic(login: &str) -> Option<String> {
    Some(format!("Basic {}", BASE64_STANDARD.encode(login)))
}

#[tokio::test]
async fn a_proxys_login_runs_to_the_last_at_sign() {
    let (proxy, mut requests) = scripted(|_| refusal(407, "")).await;
    let literal = [r"corp\me:secret", "me:2024#winter", "me:ab/cd", "me:1?x", "me@corp.test:p@s:s", "me:a://b [é] 5%"];
    for (typed, sent) in literal.map(|login| (login, login)).into_iter().chain([("m%65:%2541%23", "me:%41#")]) {
        for scheme in ["http://", ""] {
            // Only `proxy` may be dialled, and nothing of the login may be looked up.
            let client = offline().proxy(format!("{scheme}{typed}@{proxy}/")).build().unwrap();
            let error = failure(client.connect("ws://a.test").await);
            assert_eq!(error.host(), Some(&*proxy.to_string()), "{typed}");
            let request = requests.recv().await.unwrap();
            assert_eq!(field(&request, "Proxy-Authorization"), basic(sent).as_deref());
        }
    }
}

#[tokio::test]
async fn a_login_that_would_be_taken_for_the_server_is_refused_and_not_shown() {
    for login in [
        r"corp\me:winter",
        r"me:2024\winter",
        "me:2024#winter",
        "me:ab/winter",
        "me:/winter/",
        "me:p@winter/x",
        "me:p@2024/x",
        "first.last:a?winter",
    ] {
        for host in ["a.test", "localhost", "chat:81", "[::1]"] {
            let outcome = Client::default().connect_over(tokio::io::empty(), format!("ws://{login}@{host}/feed")).await;
            let error = failure(outcome);
            assert_eq!((&*format!("{:?}", error.cause()), error.host()), ("UnescapedLogin", None), "{login}@{host}");
            assert!(error.to_string().contains("%2F"));
        }
    }
}

#[tokio::test]
async fn an_at_sign_in_a_path_or_a_query_is_no_login() {
    for (host, resource) in [
        ("a.test:9443", "/ws/btcusdt@trade"),
        ("a.test:81", "/me@b.test"),
        ("localhost:81", "/me@b.test"),
        ("[::1]:81", "/me@b.test"),
        ("chat", "/me@b.test"),
        ("chat:81", "/me@b.test"),
        ("chat:81", "?me@b.test"),
        ("chat:81", "/btcusdt@trade"),
        ("chat:81", "/users/me@b.test"),
        ("chat:81", "/?mail=me@b.test"),
    ] {
        let request = exchange(direct(), format!("ws://{host}{resource}"), switching).await.request;
        let resource = if resource.starts_with('?') { &format!("/{resource}") } else { resource };
        assert!(request.starts_with(&format!("GET {resource} HTTP/1.1\r\nHost: {host}\r\n")), "{request}");
    }
    let request = exchange(direct(), "ws://me@corp.test:p@s:s@a.test/me@b.test", switching).await.request;
    assert_eq!(field(&request, "Authorization"), basic("me@corp.test:p@s:s").as_deref());
}

#[tokio::test]
async fn a_url_that_may_hold_a_login_opens_if_its_host_is_known() {
    let server = serve(echo).await;
    let client = direct().resolver(move |_, _| async move { Ok([server]) }).build().unwrap();
    for url in ["ws://chat:81/me@b.test", "ws://me:secret@chat:81/me@b.test"] {
        assert_echoes(client.connect(url).await.unwrap()).await;
    }
}

#[tokio::test]
async fn what_may_be_part_of_a_password_is_not_shown() {
    for (url, host) in [
        ("ws://me:2024/winter@a.test", Some("me")),
        ("ws://me:2024?winter@a.test", Some("me")),
        ("ws://me:2024/winter@chat", Some("me")),
        ("ws://me:2024/a/b=winter@chat", Some("me")),
        ("ws://first.last:2024/winter@chat", Some("first.last")),
        ("ws://me:p@winter.2024a/x@a.test", None),
    ] {
        let error = failure(offline().build().unwrap().connect(url).await);
        assert_eq!(error.host(), host, "{url}");
        assert!(error.to_string().contains("%2F"), "{error}");
        let later = failure(Client::default().connect_over(tokio::io::empty(), url).await);
        let shown = format!("{error} {error:?} {later} {later:?}");
        assert!(!shown.contains("2024") && !shown.contains("winter"), "{shown}");
    }
    for host in ["127.0.0.1:81", "[::1]:81", "localhost:81"] {
        let outcome = Client::default().connect_over(tokio::io::empty(), format!("ws://u:p@{host}/a@b.test")).await;
        assert_eq!(failure(outcome).host(), Some(host));
    }
}

#[tokio::test]
async fn a_likely_login_is_not_given_to_a_proxy_or_a_connector_to_dial() {
    let (proxy, requests) = scripted(|_| refusal(502, "")).await;
    let connector = direct().connector(|_, _| async { Ok(tokio::io::empty()) });
    for client in [offline().proxy(proxy.to_string()), connector] {
        let outcome = client.build().unwrap().connect("ws://me:2024/winter@a.test").await;
        assert_eq!(fault(outcome), "Url UnescapedLogin");
    }
    assert!(requests.is_empty());
    let client = offline().proxy(serve(tunnel_to_echo).await.to_string()).build().unwrap();
    assert_echoes(client.connect("ws://feed:9443/btcusdt@trade").await.unwrap()).await;
}
