//! Following redirects, and what is left behind.

use halyard_ws::client::Target;

use crate::peer::*;

fn redirect(status: u16, location: &str) -> String {
    refusal(status, &format!("Location: {location}\r\n"))
}

#[tokio::test]
async fn redirects_are_off_by_default() {
    let (address, _) = scripted(|_| redirect(302, "/new")).await;
    let error = failure(halyard_ws::connect(format!("ws://{address}")).await);
    assert_eq!(error.response().unwrap().headers()["location"], "/new");
    assert!(error.to_string().ends_with("302 Found"));
}

#[tokio::test]
async fn redirects_are_followed_up_to_the_limit() {
    let (address, mut requests) = scripted(|request| match request.split(' ').nth(1).unwrap() {
        "/" => redirect(301, "/a/1"),
        "/a/1" => redirect(302, "2?q#fragment"),
        "/a/2?q" => redirect(303, "http://a.test/3"),
        "/3" => redirect(307, "//a.test/4"),
        "/4" => redirect(308, "ws://a.test:80/5"),
        _ => switching(request),
    })
    .await;
    let client = |limit| direct().resolve("a.test", [address]).max_redirects(limit).one_opening_per_host().build();
    client(5).unwrap().connect("ws://u:p@a.test").await.unwrap();
    assert_eq!(requests.len(), 6);
    while let Ok(request) = requests.try_recv() {
        assert_eq!(field(&request, "Authorization"), Some("Basic dTpw"));
    }
    assert_eq!(fault(client(4).unwrap().connect("ws://a.test").await), "Upgrade TooManyRedirects");
}

#[tokio::test]
async fn credentials_do_not_follow_to_another_origin_or_back() {
    for other in ["b.test", "a.test:81"] {
        let (address, mut requests) = scripted(move |request| match request.split(' ').nth(1).unwrap() {
            "/" => redirect(307, &format!("ws://{other}/away")),
            "/away" => redirect(307, "ws://a.test/back"),
            _ => switching(request),
        })
        .await;
        let client = direct().resolve("a.test", [address]).resolve("b.test", [address]).max_redirects(2);
        let client = client.header("Cookie", "a=1").header("User-Agent", "test").build().unwrap();
        client.connect(Target::new("ws://u:p@a.test").header("X-Api-Key", "k")).await.unwrap();
        for is_first in [true, false, false] {
            let request = requests.recv().await.unwrap();
            assert_eq!(field(&request, "User-Agent"), Some("test"));
            for name in ["Authorization", "Cookie", "X-Api-Key"] {
                assert_eq!(field(&request, name).is_some(), is_first, "{request}");
            }
        }
    }
}

#[tokio::test]
async fn a_redirects_cookies_join_the_applications() {
    for (set, sent) in [
        (&["s=1; HttpOnly; SameSite=Lax", "t = \"a=b\" "][..], Some("a=0; b=0; s=1; t=\"a=b\"")),
        (&["a=1", "a=2"], Some("b=0; a=2")),
        (&["s=1; Path=/", "t=2; path=/app", "u=3; Path=/ap", "v=4; Path=/other"], Some("a=0; b=0; t=2; s=1")),
        (&["a=; Max-Age=0", "b=; Expires=Thu, 01-Jan-1970 00:00:01 GMT"], None),
        (&["s=1; Max-Age=60; Expires=Thu, 01 Jan 1970 00:00:00 GMT"], Some("a=0; b=0; s=1")),
        (&["s=1; Secure", "nameless", "=1", "t=\x01"], Some("a=0;b=0")),
    ] {
        let fields: String = set.iter().map(|cookie| format!("Set-Cookie: {cookie}\r\n")).collect();
        let (address, mut requests) = scripted(move |request| match request.starts_with("GET / ") {
            true => refusal(302, &format!("Location: /app/feed\r\n{fields}")),
            false => switching(request),
        })
        .await;
        let client = direct().header("Cookie", "a=0;b=0").max_redirects(1).build().unwrap();
        // The second opening starts without the cookies of the first.
        for _ in 0..2 {
            client.connect(format!("ws://{address}")).await.unwrap();
            assert_eq!(field(&requests.recv().await.unwrap(), "Cookie"), Some("a=0;b=0"));
            assert_eq!(field(&requests.recv().await.unwrap(), "Cookie"), sent, "{set:?}");
        }
    }
}

#[tokio::test]
async fn a_cookie_goes_only_to_the_origin_that_set_it() {
    for other in ["b.a.test", "a.test:81"] {
        let (address, mut requests) = scripted(move |request| match request.split(' ').nth(1).unwrap() {
            "/" => refusal(302, "Location: /here\r\nSet-Cookie: a=1; Domain=a.test\r\n"),
            "/here" => redirect(302, &format!("ws://{other}/away")),
            "/away" => refusal(302, "Location: ws://a.test/back\r\nSet-Cookie: b=2; Domain=a.test\r\n"),
            _ => switching(request),
        })
        .await;
        let client = direct().resolve("a.test", [address]).resolve("b.a.test", [address]).max_redirects(3);
        client.header("Cookie", "own=0").build().unwrap().connect("ws://a.test").await.unwrap();
        for sent in [Some("own=0"), Some("own=0; a=1"), None, Some("a=1")] {
            assert_eq!(field(&requests.recv().await.unwrap(), "Cookie"), sent);
        }
    }
}

#[tokio::test]
async fn unusable_redirects_are_named() {
    for (answer, cause) in [
        (refusal(302, ""), "InvalidRedirect"),
        (redirect(302, "file:///feed"), "InvalidRedirect"),
        (redirect(302, "ws://[/"), "InvalidRedirect"),
        (redirect(300, "/"), "Rejected(300)"),
    ] {
        let (address, _) = scripted(move |_| answer.clone()).await;
        let outcome = direct().max_redirects(1).build().unwrap().connect(format!("ws://{address}")).await;
        assert_eq!(fault(outcome), format!("Upgrade {cause}"));
    }
}

#[cfg(feature = "tls")]
#[tokio::test]
async fn a_redirect_may_add_tls_but_not_remove_it() {
    use tokio::io::AsyncWriteExt;

    let ca = crate::certs::TestCa::new();
    let client = direct().tls(ca.client_tls()).max_redirects(2).build().unwrap();
    let secure = secure_echo_server(&ca).await;
    let (plain, requests) = scripted(move |_| redirect(301, &format!("https://{secure}/"))).await;

    let acceptor = tokio_rustls::TlsAcceptor::from(std::sync::Arc::new(ca.localhost().rustls_server_config()));
    let downgrading = serve(move |tcp| {
        let accepting = acceptor.accept(tcp);
        async move {
            let mut tls = accepting.await.unwrap();
            read_head(&mut tls).await;
            tls.write_all(redirect(301, &format!("ws://{plain}/")).as_bytes()).await.unwrap();
            tls.flush().await.unwrap();
        }
    });
    assert_eq!(fault(client.connect(format!("wss://{}", downgrading.await)).await), "Upgrade InsecureRedirect");
    assert!(requests.is_empty());
    assert_echoes(client.connect(format!("ws://{plain}")).await.unwrap()).await;
}

#[tokio::test]
async fn a_refusal_says_when_a_redirect_dropped_the_credentials() {
    let (address, _) = scripted(|request| match request.split(' ').nth(1).unwrap() {
        "/away" => redirect(302, "ws://b.test/401"),
        "/away-and-back" => redirect(302, "ws://b.test/back"),
        "/back" => redirect(302, "ws://a.test/403"),
        "/stay" => redirect(302, "/401"),
        "/broken" => redirect(302, "ws://b.test/503"),
        path => refusal(path[1..].parse().unwrap(), ""),
    })
    .await;
    let client = offline().resolve("a.test", [address]).resolve("b.test", [address]).header("User-Agent", "test");
    let client = client.max_redirects(2).build().unwrap();
    for (target, status, dropped) in [
        (Target::new("ws://me:secret@a.test/away"), 401, Some("the login")),
        (Target::new("ws://a.test/away-and-back").header("Authorization", "secret"), 403, Some("the login")),
        (Target::new("ws://a.test/away").header("X-Api-Key", "secret"), 401, Some("your headers")),
        (Target::new("ws://a.test/away"), 401, None),
        (Target::new("ws://me:secret@a.test/stay"), 401, None),
        (Target::new("ws://me:secret@a.test/broken"), 503, None),
    ] {
        let error = failure(client.connect(target).await);
        assert_eq!(format!("{:?}", error.cause()), format!("Rejected({status})"));
        let text = format!("{error} {error:?}");
        let said = text.split_once("a redirect to another origin dropped ").map(|(_, rest)| rest);
        assert_eq!(said.and_then(|rest| rest.split(" (").next()), dropped, "{text}");
        assert_eq!(text.contains("dropped_by_redirect"), dropped.is_some());
        assert!(!text.contains("secret"));
    }
}
