//! The server's handshake of the hixie draft, section 5.

use halyard_ws::{Server, WireProtocol};
use tokio::io::AsyncWriteExt;

use crate::wire::*;

fn server() -> Server {
    Server::builder().hixie().subprotocols(["sample"]).build().unwrap()
}

fn hex(listing: &str) -> Vec<u8> {
    listing.split_whitespace().map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect()
}

#[tokio::test]
async fn the_answer_is_the_drafts_byte_for_byte() {
    let invariant =
        hex("48 54 54 50 2F 31 2E 31 20 31 30 31 20 57 65 62 20 53 6F 63 6B 65 74 20 50 72 6F 74 6F 63 6F 6C
                         20 48 61 6E 64 73 68 61 6B 65 0D 0A 55 70 67 72 61 64 65 3A 20 57 65 62 53 6F 63 6B 65 74 0D 0A
                         43 6F 6E 6E 65 63 74 69 6F 6E 3A 20 55 70 67 72 61 64 65 0D 0A 57 65 62 53 6F 63 6B 65 74 2D 4F
                         72 69 67 69 6E 3A 20");
    let location = hex("0D 0A 57 65 62 53 6F 63 6B 65 74 2D 4C 6F 63 61 74 69 6F 6E 3A 20");
    let protocol = hex("0D 0A 57 65 62 53 6F 63 6B 65 74 2D 50 72 6F 74 6F 63 6F 6C 3A 20");
    let start = [&invariant[..], b"http://example.com", &location, b"ws://example.com/demo"].concat();

    let (ws, head, _client) = accepted(&server(), HIXIE_REQUEST).await;
    assert_eq!(head.0.as_bytes(), [&start[..], &protocol, b"sample\r\n\r\n"].concat());
    assert_eq!((ws.wire_protocol(), ws.subprotocol()), (WireProtocol::Hixie, Some("sample")));

    let (_ws, head, _client) = accepted(&server(), HIXIE_REQUEST.replace("WebSocket-Protocol: sample\r\n", "")).await;
    assert_eq!(head.0.as_bytes(), [&start[..], b"\r\n\r\n"].concat());
}

#[tokio::test]
async fn the_location_is_the_url_that_the_client_opened() {
    let server = Server::builder().hixie().allow_any_origin().build().unwrap();
    let hosts = [
        ("Example.com:80", "ws://example.com/demo?a=b"),
        ("example.com:443", "ws://example.com:443/demo?a=b"),
        ("[::1]:81", "ws://[::1]:81/demo?a=b"),
        ("example.com:443\r\nX-Forwarded-Proto: https", "wss://example.com/demo?a=b"),
    ];
    for (host, location) in hosts {
        let request = HIXIE_REQUEST.replace("Host: example.com", &format!("Host: {host}"));
        let (_ws, head, _client) =
            accepted(&server, request.replace("/demo", "/demo?a=b").replace("http://e", "HTTP://E")).await;
        assert_eq!(head.field("websocket-location"), Some(location));
        assert_eq!(head.field("websocket-origin"), Some("http://example.com"));
    }
}

#[tokio::test]
async fn the_subprotocol_is_one_string_and_headers_can_follow_it() {
    let (io, mut client) = sent(HIXIE_REQUEST.replace("sample", "a, b c")).await;
    let mut incoming = server().read_request(io).await.unwrap();
    assert_eq!(incoming.offered_subprotocols().collect::<Vec<_>>(), ["a, b c"]);
    incoming.set_subprotocol("a, b c").unwrap();
    incoming.response_headers_mut().insert("set-cookie", "a=1".parse().unwrap());
    let _ws = incoming.accept().await.unwrap();
    assert!(Head::read(&mut client).await.0.ends_with("WebSocket-Protocol: a, b c\r\nSet-Cookie: a=1\r\n\r\n"));
}

#[tokio::test]
async fn a_faulty_hixie_request_is_refused() {
    let faults = [
        ("GET", "PUT", "WrongMethod"),
        ("HTTP/1.1", "HTTP/1.0", "OldHttpVersion"),
        ("/demo", "demo", "InvalidTarget"),
        ("/demo", "/demo extra", "MalformedStartLine"),
        ("Host: example.com\r\n", "", "InvalidHost"),
        ("Origin: http://example.com\r\n", "", "HixieOrigin"),
        ("http://example.com", "http://é.example", "HixieOrigin"),
        ("http://example.com", "http://other.example", "ForbiddenOrigin"),
        ("sample", "a\r\nWebSocket-Protocol: b", "InvalidSubprotocol"),
        ("sample", "a\r\nno separator", "MalformedField"),
        ("sample", &"a".repeat(70_000), "HeadTooLarge { limit: 65536 }"),
        // An RFC 6455 request that has lost its key is not taken for hixie.
        ("sample", "a\r\nSec-WebSocket-Version: 13", "MissingKey"),
    ];
    for (from, to, name) in faults {
        assert_eq!(format!("{:?}", refused(&server(), HIXIE_REQUEST.replacen(from, to, 1)).await.0), name);
    }
}

#[tokio::test]
async fn one_listener_serves_both_protocols() {
    let address = serve(&server(), echo).await;
    let (_, mut old) = ask(address, [HIXIE_REQUEST.as_bytes(), b"\x00early\xff"].concat()).await;
    let mut new = open(address).await;
    old.write_all(b"\x00late\xff").await.unwrap();
    expect(&mut old, b"\x00early\xff\x00late\xff").await;
    expect_echo(&mut new).await;
}
