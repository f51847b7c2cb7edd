//! The client's handshake of draft-hixie-thewebsocketprotocol-65. Steps are those of its section 4.1.

use halyard_ws::client::ClientBuilder;
use halyard_ws::{Message, WireProtocol};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::peer::*;

const URL: &str = "ws://example.com/demo";

/// The example of section 1.2.
const ANSWER: &str = "HTTP/1.1 101 Web Socket Protocol Handshake\r\nUpgrade: WebSocket\r\nConnection: Upgrade\r\n\
    WebSocket-Origin: http://example.com\r\nWebSocket-Location: ws://example.com/demo\r\n\
    WebSocket-Protocol: sample\r\n\r\n";

fn client() -> ClientBuilder {
    direct().hixie().subprotocols(["sample"])
}

fn hex(bytes: &str) -> String {
    bytes.split_whitespace().map(|byte| char::from(u8::from_str_radix(byte, 16).unwrap())).collect()
}

#[tokio::test]
async fn the_request_is_the_drafts_bytes() {
    let client = client().header("Cookie", "a=1").header("Origin", "HTTP://Example.ORG");
    let expected = [
        &hex("47 45 54 20"),
        "/demo?",
        &hex("20 48 54 54 50 2F 31 2E 31 0D 0A 55 70 67 72 61 64 65 3A 20 57 65 62 53 6F 63 6B 65 74 0D 0A"),
        &hex("43 6F 6E 6E 65 63 74 69 6F 6E 3A 20 55 70 67 72 61 64 65 0D 0A 48 6F 73 74 3A 20"),
        "example.com:81",
        &hex("0D 0A 4F 72 69 67 69 6E 3A 20"),
        "http://example.org",
        &hex("0D 0A 57 65 62 53 6F 63 6B 65 74 2D 50 72 6F 74 6F 63 6F 6C 3A 20"),
        "sample\r\nCookie: a=1\r\n\r\n",
    ]
    .concat();
    let answer = ANSWER.replace("http://example.com", "http://example.org").replace("/demo", ":81/demo?");
    let Exchange { outcome, request, .. } = exchange(client, "ws://EXAMPLE.com:81/demo?", |_| answer).await;
    assert_eq!(request, expected);
    outcome.unwrap();
}

#[tokio::test]
async fn the_drafts_answer_opens_a_connection_however_it_is_cut() {
    let fixed =
        hex("48 54 54 50 2F 31 2E 31 20 31 30 31 20 57 65 62 20 53 6F 63 6B 65 74 20 50 72 6F 74 6F 63 6F 6C 20
        48 61 6E 64 73 68 61 6B 65 0D 0A 55 70 67 72 61 64 65 3A 20 57 65 62 53 6F 63 6B 65 74 0D 0A
        43 6F 6E 6E 65 63 74 69 6F 6E 3A 20 55 70 67 72 61 64 65 0D 0A");
    assert_eq!(ANSWER[..44 + 41], fixed);
    for pipe in [1, 7, 1024] {
        let (io, mut server) = tokio::io::duplex(pipe);
        let server = tokio::spawn(async move {
            read_head(&mut server).await;
            server.write_all(&[ANSWER.as_bytes(), b"\0hi\xff"].concat()).await.unwrap();
            server.read_u32().await.unwrap()
        });
        let mut ws = client().build().unwrap().connect_over(io, URL).await.unwrap();
        assert_eq!((ws.wire_protocol(), ws.subprotocol()), (WireProtocol::Hixie, Some("sample")));
        assert_eq!(ws.recv().await.unwrap().unwrap(), Message::from("hi"));
        ws.send("ho").await.unwrap();
        assert_eq!(server.await.unwrap().to_be_bytes(), *b"\0ho\xff");
    }
}

#[tokio::test]
async fn what_the_draft_allows_is_accepted() {
    let answer = ANSWER.replace("WebSocket-Origin: ", "any näme:\0\r\nSet-Cookie: a=1\r\nWEBSOCKET-origin:");
    let Exchange { outcome, request, .. } = exchange(direct().hixie(), URL, |_| answer).await;
    let ws = outcome.unwrap();
    assert_eq!((ws.subprotocol(), field(&request, "WebSocket-Protocol")), (None, None), "ignored unless asked for");
    assert_eq!(ws.response().unwrap().headers()["set-cookie"], "a=1");
}

#[tokio::test]
async fn every_check_of_steps_11_to_23_is_made() {
    let malformed = "InvalidResponse(MalformedField)";
    for (usual, other, cause) in [
        ("Handshake\r\n", "Handshake\n", "HixiePreamble"),
        ("HTTP/1.1", "HTTP/1.0", "HixiePreamble"),
        ("Web Socket Protocol", "WebSocket Protocol", "HixiePreamble"),
        (" 101 Web Socket Protocol Handshake", "", "InvalidResponse(MalformedStartLine)"),
        ("101 Web Socket Protocol Handshake", "407 Who\r\nContent-Length: 0", "Rejected(407)"),
        ("Upgrade: WebSocket", "Upgrade: websocket", "HixiePreamble"),
        ("Connection: Upgrade", "X: y\r\nConnection: Upgrade", "HixiePreamble"),
        ("sample\r\n", "sample\r\nno colon\r\n", malformed),
        ("sample\r\n", "sample\r\n: no name\r\n", malformed),
        ("sample\r\n", "sample\r\nA\rB: c\r\n", malformed),
        ("sample\r\n", "sample\r\nA: b\rc\r\n", malformed),
        ("sample\r\n", "sample\n", malformed),
        ("sample\r\n\r\n", "sample\r\n\n", malformed),
        ("sample\r\n", &format!("sample\r\n{}", "a:\r\n".repeat(254)), "InvalidResponse(TooManyFields { limit: 256 })"),
        ("sample", &"s".repeat(70_000), "InvalidResponse(HeadTooLarge { limit: 65536 })"),
        ("WebSocket-Origin", "X", "HixieOrigin"),
        ("Origin: ", "Origin:  ", "HixieOrigin"),
        ("http://example", "http://Example", "HixieOrigin"),
        ("sample\r\n", "sample\r\nWebSocket-Origin: http://example.com\r\n", "HixieOrigin"),
        ("WebSocket-Location", "X", "HixieLocation"),
        ("ws://example.com", "ws://example.com:80", "HixieLocation"),
        ("sample\r\n", "sample\r\nWebSocket-Location: ws://example.com/demo\r\n", "HixieLocation"),
        ("WebSocket-Protocol", "X", "WrongSubprotocol"),
        ("sample", "sample ", "WrongSubprotocol"),
        ("sample\r\n", "sample\r\nWebSocket-Protocol: sample\r\n", "WrongSubprotocol"),
    ] {
        let outcome = exchange(client(), URL, |_| ANSWER.replace(usual, other)).await.outcome;
        assert_eq!(fault(outcome), format!("Upgrade {cause}"), "{other:?}");
    }
}

#[tokio::test]
async fn an_answer_cut_at_any_byte_fails() {
    for cut in 0..ANSWER.len() {
        let io = tokio::io::join(&ANSWER.as_bytes()[..cut], tokio::io::sink());
        assert_eq!(fault(client().build().unwrap().connect_over(io, URL).await), "Upgrade ClosedEarly");
    }
}

#[tokio::test]
async fn there_is_no_fallback_and_no_redirect() {
    let (address, requests) = scripted(|_| ANSWER).await;
    assert_eq!(fault(halyard_ws::connect(format!("ws://{address}")).await), "Upgrade WrongAccept");
    assert_eq!(requests.len(), 1);

    let (address, _) = scripted(|_| refusal(302, "Location: /demo\r\n")).await;
    let outcome = client().max_redirects(3).build().unwrap().connect(format!("ws://{address}")).await;
    assert_eq!(fault(outcome), "Upgrade Rejected(302)");
}

#[cfg(feature = "tls")]
#[tokio::test]
async fn wss_changes_the_location_and_the_default_origin() {
    let (ca, (io, server)) = (crate::certs::TestCa::new(), tokio::io::duplex(1 << 16));
    let config = std::sync::Arc::new(ca.issue(&["example.com"]).rustls_server_config());
    let client = client().tls(ca.client_tls()).build().unwrap();
    let (outcome, request) = tokio::join!(client.connect_over(io, "wss://example.com:443/demo"), async {
        let mut tls = tokio_rustls::TlsAcceptor::from(config).accept(server).await.unwrap();
        let request = read_head(&mut tls).await;
        tls.write_all(ANSWER.replace("://", "s://").as_bytes()).await.unwrap();
        request
    });
    assert!(request.contains("Host: example.com\r\nOrigin: https://example.com\r\n"));
    outcome.unwrap();
}

#[test]
fn settings_that_the_draft_lacks_are_refused() {
    for names in [&["a", "b"][..], &[""], &["a\r\nb"], &["é"]] {
        assert_eq!(bad_setting(client().subprotocols(names.iter().copied()).build()), "subprotocols");
    }
    client().subprotocols(["example.com/chat v1"]).build().unwrap();
    #[cfg(feature = "deflate")]
    assert_eq!(bad_setting(client().deflate(halyard_ws::Deflate::new().required()).build()), "deflate");
}
