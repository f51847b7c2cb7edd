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
        "me:2024/winter",
        "me:2024?winter",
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
        ("chat:81", "/btcusdt@trade"),
        ("chat:81", "/users/me@b.test"),
        ("chat:81", "/?mail=me@b.test"),
    ] {
        let request = exchange(direct(), format!("ws://{host}{resource}"), switching).await.request;
        assert!(request.starts_with(&format!("GET {resource} HTTP/1.1\r\nHost: {host}\r\n")), "{request}");
    }
    let request = exchange(direct(), "ws://me@corp.test:p@s:s@a.test/me@b.test", switching).await.request;
    assert_eq!(field(&request, "Authorization"), basic("me@corp.test:p@s:s").as_deref());
}
