//! The Origin policy.

use halyard_ws::error::HandshakeError;
use halyard_ws::{Error, Server};

use crate::wire::*;

fn request(host: &str, origin: &str) -> String {
    edited("server.example.com", &format!("{host}\r\nOrigin: {origin}"))
}

#[tokio::test]
async fn the_servers_own_pages_are_accepted() {
    let pairs = [
        ("example.com", "http://example.com"),
        ("Example.COM", "https://example.com"),
        ("example.com:443", "https://example.com"),
        ("example.com", "https://example.com:443/"),
        ("127.0.0.1:9001", "http://127.0.0.1:9001"),
        ("example.com:8443", "https://example.com"),
        ("[::1]:9001", "http://[::1]:9001"),
        ("[::1]", "http://[::1]"),
    ];
    for (host, origin) in pairs {
        accepted(&Server::default(), request(host, origin)).await;
    }
}

#[tokio::test]
async fn other_pages_get_403_and_the_name_of_the_setting() {
    let origins = [
        "https://other.example",
        "https://example.com.other.example",
        "https://sub.example.com",
        "https://example.com:8443",
        "https://example.com@other.example",
        "https://other.example/example.com",
        "https://example.com\r\nOrigin: https://other.example",
        "example.com",
        "null",
        "",
    ];
    for origin in origins {
        let (error, head) = refused(&Server::default(), request("example.com", origin)).await;
        assert!(matches!(error, HandshakeError::ForbiddenOrigin) && error.to_string().contains("`allow_origin`"));
        assert_eq!(head.status(), 403);
    }
}

#[tokio::test]
async fn an_absolute_target_wins_over_host() {
    let request = request("other.example", "http://other.example").replace("/chat", "http://example.com/chat");
    assert_eq!(refused(&Server::default(), request).await.1.status(), 403);
}

#[tokio::test]
async fn listed_origins_are_accepted_as_browsers_spell_them() {
    let listed = ["HTTPS://App.Example:443/", "http://bücher.example:8080", "tauri://localhost", "null"];
    let server = listed.into_iter().fold(Server::builder(), |builder, origin| builder.allow_origin(origin));
    let server = server.build().unwrap();
    for origin in ["https://app.example", "http://xn--bcher-kva.example:8080", "tauri://localhost", "null", "http://a"]
    {
        accepted(&server, request("a", origin)).await;
    }
    for origin in ["http://app.example", "https://app.example:444", "https://x.app.example"] {
        assert_eq!(refused(&server, request("a", origin)).await.1.status(), 403);
    }
}

#[tokio::test]
async fn a_whole_url_can_be_listed_and_admits_only_itself() {
    for url in [
        "https://code.example/someone/tiny-client",
        "https://Code.example:443/Someone/?v=1#top",
        "https://code.example?v=1",
        "https://code.example/someone/..",
        "file:///opt/device/index.html",
    ] {
        let server = Server::builder().allow_origin(url).build().unwrap();
        accepted(&server, request("a", url)).await;
        let near = [format!("{url}/"), format!("{url}x"), url.to_uppercase(), url[..url.len() - 1].to_owned()];
        for origin in near.iter().map(String::as_str).chain(["https://code.example", "https://code.example/", "null"]) {
            assert_eq!(refused(&server, request("a", origin)).await.1.status(), 403, "{origin}");
        }
    }
}

#[tokio::test]
async fn an_origin_that_is_listed_with_a_slash_may_be_sent_with_it() {
    let server = Server::builder().allow_origin("https://code.example/").build().unwrap();
    for origin in ["https://code.example/", "https://code.example"] {
        accepted(&server, request("a", origin)).await;
    }
    assert_eq!(refused(&server, request("a", "https://code.example/someone")).await.1.status(), 403);
}

#[tokio::test]
async fn any_origin_can_be_allowed() {
    accepted(&Server::builder().allow_any_origin().build().unwrap(), request("a", "https://b")).await;
}

#[test]
fn what_is_not_an_origin_cannot_be_listed() {
    let urls = ["https://a.com/*", "https://u:hunter2@a.com/app", "https://a.com/a\nb", "https://a.com/app "];
    for origin in
        ["*", "example.com", "localhost:3000", "https://*.a.com", "https://u:hunter2@a.com"].into_iter().chain(urls)
    {
        let Err(Error::Config(error)) = Server::builder().allow_origin(origin).build() else { panic!("{origin}") };
        assert_eq!(error.setting(), "allow_origin");
        assert!(!format!("{error} {error:?}").contains("hunter2"));
    }
}
