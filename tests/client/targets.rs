//! An `http::Request` as a target, and subprotocols for one target.

use halyard_ws::Client;
use halyard_ws::client::{IntoTarget, Target, Update};
use halyard_ws::http::Request;
use tokio::io::Empty;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use crate::peer::*;

fn choosing(name: &str) -> impl FnOnce(&str) -> String {
    move |request| switching_with(request, &format!("Sec-WebSocket-Protocol: {name}\r\n"))
}

#[tokio::test]
async fn a_request_made_for_tungstenite_is_a_target_everywhere() {
    let address = serve(echo).await;
    let (client, url) = (direct().build().unwrap(), format!("ws://{address}"));
    let request = || url.as_str().into_client_request().unwrap();
    assert_echoes(tokio::spawn(halyard_ws::connect(request())).await.unwrap().unwrap()).await;
    assert_echoes(client.connect(request()).await.unwrap()).await;
    assert!(matches!(client.reconnecting(request()).recv().await, Some(Ok(Update::Connected { .. }))));
    let tcp = tokio::net::TcpStream::connect(address).await.unwrap();
    assert_echoes(client.connect_over(tcp, request()).await.unwrap()).await;
}

#[tokio::test]
async fn generic_callers_and_a_named_transport_still_compile() {
    async fn open(text: impl AsRef<str>, target: impl Into<Target>) -> [String; 3] {
        let client = Client::default();
        let over = client.connect_over::<Empty>(tokio::io::empty(), text.as_ref()).await;
        [fault(over), fault(client.connect(text).await), fault(client.connect(target).await)]
    }
    assert_eq!(tokio::spawn(open("a", "b")).await.unwrap(), ["Url UnsupportedScheme"; 3]);
}

#[tokio::test]
async fn a_requests_headers_are_sent_and_its_handshake_headers_are_sent_once() {
    let request = Request::get("ws://a.test/chat?q")
        .header("Host", "b.test:81")
        .header("Connection", "keep-alive, Upgrade")
        .header("Upgrade", "WebSocket")
        .header("Sec-WebSocket-Version", "13")
        .header("Sec-WebSocket-Key", "anything")
        .header("Sec-WebSocket-Extensions", "permessage-deflate")
        .header("Sec-WebSocket-Protocol", "a,b")
        .header("Sec-WebSocket-Protocol", "tok.YQ==")
        .header("X-A", "1")
        .header("X-A", "2");
    let client = direct().subprotocols(["general"]).header("X-A", "0");
    let Exchange { outcome, request, .. } =
        exchange(client, request.body(()).unwrap().into_target(), choosing("b")).await;
    let key = field(&request, "Sec-WebSocket-Key").unwrap();
    let expected = format!(
        "GET /chat?q HTTP/1.1\r\nHost: b.test:81\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
         Sec-WebSocket-Key: {key}\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Protocol: a, b, tok.YQ==\r\n\
         X-A: 1\r\nX-A: 2\r\n\r\n"
    );
    assert_eq!((&request, key.len()), (&expected, 24));
    assert_eq!(outcome.unwrap().subprotocol(), Some("b"));
}

#[tokio::test]
async fn a_requests_host_stays_with_its_origin() {
    let (address, mut requests) = scripted(|request| match request.split(' ').nth(1).unwrap() {
        "/" => refusal(302, "Location: /here\r\n"),
        "/here" => refusal(302, "Location: ws://b.test/away\r\n"),
        _ => switching(request),
    })
    .await;
    let client = offline().resolve("a.test", [address]).resolve("b.test", [address]).max_redirects(2).build().unwrap();
    client.connect(Request::get("ws://a.test/").header("Host", "given.test").body(()).unwrap()).await.unwrap();
    for host in ["given.test", "given.test", "b.test"] {
        assert_eq!(field(&requests.recv().await.unwrap(), "Host"), Some(host));
    }
}

#[tokio::test]
async fn a_request_that_cannot_be_honoured_is_refused() {
    let get = || Request::get("ws://a.test/");
    for (request, named) in [
        (Request::post("ws://a.test/"), "GET"),
        (get().header("Upgrade", "h2c"), "upgrade"),
        (get().header("Sec-WebSocket-Version", "8"), "13"),
        (get().header("Host", "a.test/x"), "host"),
        (get().header("Host", "a.test").header("Host", "b.test"), "host"),
        (get().header("Content-Length", "5"), "content-length"),
        (get().header("Sec-WebSocket-Protocol", "a, a"), "repeats"),
        (get().header("Sec-WebSocket-Protocol", &b"\xff"[..]), "UTF-8"),
    ] {
        let error = Client::default().connect_over(tokio::io::empty(), request.body(()).unwrap()).await.unwrap_err();
        assert!(matches!(error, halyard_ws::Error::Config(_)) && error.to_string().contains(named), "{error}");
    }
}

#[tokio::test]
async fn a_targets_subprotocols_replace_the_clients() {
    let client = || direct().subprotocols(["general"]);
    let target = |names: &[&str]| Target::new("ws://a.test").subprotocols(names.iter().copied());
    assert_eq!(exchange(client(), target(&["a"]), choosing("a")).await.outcome.unwrap().subprotocol(), Some("a"));
    assert_eq!(
        fault(exchange(client(), target(&["a"]), choosing("general")).await.outcome),
        "Upgrade WrongSubprotocol"
    );
    assert!(!exchange(client(), target(&[]), switching).await.request.contains("Protocol"));
    let injecting = Client::default().connect_over(tokio::io::empty(), target(&["a\r\nX-Injected: 1"])).await;
    assert_eq!(bad_setting(injecting), "subprotocols");
}

#[tokio::test]
async fn a_subprotocol_need_not_be_a_token() {
    for name in ["feed.v1:compact", "feed/0.1", "tok.YQ==", "{\"e\"}"] {
        let outcome = exchange(direct().subprotocols(["chat", name]), "ws://a.test", choosing(name)).await.outcome;
        assert_eq!(outcome.unwrap().subprotocol(), Some(name));
    }
}

#[cfg(feature = "hyper")]
#[tokio::test]
async fn a_targets_subprotocols_host_and_path_hold_over_http2() {
    use hyper_util::rt::{TokioExecutor, TokioIo};

    let address = serve(|tcp| async {
        let service = hyper::service::service_fn(|request: Request<_>| async move {
            let response = hyper::Response::builder().header("x-uri", request.uri().to_string().into_bytes());
            response.header("sec-websocket-protocol", &request.headers()["sec-websocket-protocol"]).body(String::new())
        });
        let mut builder = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
        let _ = builder.enable_connect_protocol().serve_connection(TokioIo::new(tcp), service).await;
    });
    let address = address.await;
    for resource in UNTIDY_RESOURCES {
        let request = Request::get(format!("ws://{address}{resource}")).header("Host", "b.test");
        let request = request.header("Sec-WebSocket-Protocol", "feed/0.1").body(()).unwrap();
        let ws = direct().http2().subprotocols(["general"]).build().unwrap().connect(request).await.unwrap();
        assert_eq!(ws.subprotocol(), Some("feed/0.1"));
        assert_eq!(ws.response().unwrap().headers()["x-uri"], format!("http://b.test{resource}"));
    }
}

const UNTIDY_RESOURCES: [&str; 6] = ["/a/../b?q='x'", "/a/%2e%2E/./b", "/a\\b", "//a?", "/{\"a\"}", "/é?é"];

#[tokio::test]
async fn a_requests_path_and_query_are_sent_as_they_are() {
    let unchanged = UNTIDY_RESOURCES.map(|resource| (resource, resource));
    for (given, sent) in unchanged.into_iter().chain([("", "/"), ("?q='x'", "/?q='x'")]) {
        let target = Request::get(format!("ws://a.test{given}")).body(()).unwrap().into_target();
        let request = exchange(direct(), target, switching).await.request;
        let line: Vec<_> = request.lines().next().unwrap().chars().map(|byte| byte as u8).collect();
        assert_eq!(String::from_utf8(line).unwrap(), format!("GET {sent} HTTP/1.1"));
    }
    assert!(exchange(direct(), "ws://a.test/a/../b?q='x'", switching).await.request.starts_with("GET /b?q=%27x%27 "));
}

#[tokio::test]
async fn a_redirect_replaces_a_requests_path_and_query() {
    let (address, mut requests) = scripted(|request| match request.starts_with("GET /next ") {
        true => switching(request),
        false => refusal(302, "Location: /next\r\n"),
    })
    .await;
    let request = Request::get(format!("ws://{address}/a/../b")).body(()).unwrap();
    direct().max_redirects(1).build().unwrap().connect(request).await.unwrap();
    assert!(requests.recv().await.unwrap().starts_with("GET /a/../b "));
}

#[cfg(feature = "hixie")]
#[tokio::test]
async fn a_requests_path_and_query_hold_in_a_hixie_handshake() {
    let target = Request::get("ws://a.test/a/../b?q='x'").body(()).unwrap().into_target();
    let answer = "HTTP/1.1 101 Web Socket Protocol Handshake\r\nUpgrade: WebSocket\r\nConnection: Upgrade\r\n\
        WebSocket-Origin: http://a.test\r\nWebSocket-Location: ws://a.test/a/../b?q='x'\r\n\r\n";
    let Exchange { outcome, request, .. } = exchange(direct().hixie(), target, |_| answer).await;
    assert!(request.starts_with("GET /a/../b?q='x' "), "{request}");
    outcome.unwrap();
}

#[tokio::test]
async fn an_ipv6_zone_is_named_and_can_be_given_to_resolve() {
    for url in ["ws://[::1%25lo]/", "wss://me:secret@[::1%lo]:9/a@b", "ws://[::1%1]"] {
        let error = failure(offline().build().unwrap().connect(url).await);
        assert_eq!(format!("{:?} {:?}", error.stage(), error.cause()), "Url Ipv6Zone");
        assert!(error.to_string().contains("zone") && error.to_string().contains("`resolve`"), "{error}");
    }
    assert!(direct().proxy("http://[::1%25lo]:3128").build().unwrap_err().to_string().contains("zone"));
    assert_eq!(fault(offline().build().unwrap().connect("ws://[nonsense%25lo]/").await), "Url InvalidHost");

    let scoped = "[::1%1]:9".parse().unwrap();
    let client = offline().resolve("device", [scoped]).configure_socket(move |_, address| {
        assert_eq!(address, scoped);
        Err(std::io::Error::other("far enough"))
    });
    // A machine without IPv6 cannot even make the socket.
    assert!(fault(client.build().unwrap().connect("ws://device").await).starts_with("Tcp Io"));
}
