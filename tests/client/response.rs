//! What the client makes of a server's answer.

use std::time::Duration;

use halyard_ws::http::HeaderMap;
use halyard_ws::{Client, Message};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep};

use crate::peer::*;

const URL: &str = "ws://a.test/";

#[tokio::test]
async fn every_spelling_of_a_101_is_accepted() {
    for (usual, other) in [
        ("Connection: Upgrade", "connection:keep-alive,  UPGRADE "),
        ("Connection: Upgrade", "Connection: keep-alive\r\nConnection: upgrade"),
        ("Upgrade: websocket", "UPGRADE: WebSocket"),
        ("Upgrade: websocket", "Upgrade: websocket\r\nUpgrade: websocket"),
        ("Sec-WebSocket-Accept: ", "sec-websocket-accept: \t "),
        (" Switching Protocols", ""),
        ("HTTP/1.1", "HTTP/1.0"),
        ("\r\n", "\n"),
        ("\r\n\r\n", "\r\nSec-WebSocket-Protocol:\r\nSec-WebSocket-Extensions: \r\nContent-Length: 0\r\n\r\n"),
        ("HTTP/1.1 101", "\r\nHTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 101"),
    ] {
        let outcome = exchange(direct(), URL, |request| switching(request).replace(usual, other)).await.outcome;
        assert_eq!(outcome.unwrap_or_else(|error| panic!("{other:?}: {error}")).subprotocol(), None);
    }
}

#[tokio::test]
async fn a_101_that_proves_nothing_fails() {
    for (usual, other, cause) in [
        ("Upgrade: websocket\r\n", "", "WrongUpgrade"),
        ("websocket", "h2c", "WrongUpgrade"),
        ("websocket", "websocket, h2c", "WrongUpgrade"),
        ("Connection: Upgrade\r\n", "", "WrongConnection"),
        (": Upgrade", ": upgraded", "WrongConnection"),
        ("Sec-WebSocket-Accept", "X-Accept", "WrongAccept"),
        ("Accept: ", "Accept: x", "WrongAccept"),
        ("\r\n\r\n", "\r\nSec-WebSocket-Accept: other\r\n\r\n", "WrongAccept"),
        ("\r\n\r\n", "\r\nSec-WebSocket-Protocol: chat\r\n\r\n", "WrongSubprotocol"),
        ("\r\n\r\n", "\r\nSec-WebSocket-Extensions: permessage-deflate\r\n\r\n", "Extension(NotOffered)"),
        ("\r\n\r\n", "\r\nno colon\r\n\r\n", "InvalidResponse(MalformedField)"),
    ] {
        let outcome = exchange(direct(), URL, |request| switching(request).replace(usual, other)).await.outcome;
        assert_eq!(fault(outcome), format!("Upgrade {cause}"), "{other:?}");
    }
}

#[tokio::test]
async fn an_unrelated_bad_field_is_skipped() {
    for bad in ["X Served By: a", "Set-Cookie: a=\x01b", "X-É: a", ": a", "X(a): b\r\n Upgrade: h2c", "X-A: a\r\n \x7f"]
    {
        let extra = format!("X-Before: 1\r\n{bad}\r\nX-After: 2\r\n");
        let ws = exchange(direct(), URL, |request| switching_with(request, &extra)).await.outcome.unwrap();
        let names: Vec<_> = ws.response().unwrap().headers().keys().collect();
        assert_eq!(names, ["upgrade", "connection", "sec-websocket-accept", "x-before", "x-after"], "{bad:?}");
        assert_eq!(fault(exchange(direct(), URL, |_| refusal(401, &extra)).await.outcome), "Upgrade Rejected(401)");
    }
}

#[tokio::test]
async fn a_bad_field_that_is_needed_or_holds_cr_or_nul_is_named() {
    for (bad, name) in [
        ("Sec-WebSocket-Extensions: permessage-deflate\x01", "Sec-WebSocket-Extensions"),
        ("sec-websocket extensions: permessage-deflate", "Sec-WebSocket-Extensions"),
        ("Sec-WebSocket-Protocol: a\r\n \x0c", "Sec-WebSocket-Protocol"),
        ("Sec-WebSocket-Accept abc", "Sec-WebSocket-Accept"),
        ("Upgrade\x0b: h2c", "Upgrade"),
        ("Connection: \x7f", "Connection"),
        ("Set-Cookie: a\0b", "Set-Cookie"),
        ("X-A: a\rUpgrade: h2c", "X-A"),
        ("X-A: a\r", "X-A"),
    ] {
        let outcome = exchange(direct(), URL, |request| switching_with(request, &format!("{bad}\r\n"))).await.outcome;
        assert!(failure(outcome).to_string().ends_with(&format!("`{name}` field is malformed")), "{bad:?}");
    }
    for bad in ["X A: a\0", "X\rA: a", "X A: a\r\n b\rc", "X-A: a\nb"] {
        let outcome = exchange(direct(), URL, |request| switching_with(request, &format!("{bad}\r\n"))).await.outcome;
        assert_eq!(fault(outcome), "Upgrade InvalidResponse(MalformedField)", "{bad:?}");
    }
    let redirect = exchange(direct(), URL, |_| refusal(302, "Location: /\x01\r\n")).await.outcome;
    assert_eq!(fault(redirect), "Upgrade MalformedField(\"Location\")");
}

#[cfg(feature = "deflate")]
#[tokio::test]
async fn an_offer_can_leave_the_clients_window_out() {
    use halyard_ws::Deflate;

    let bare = || Deflate::new().send_window_bits(10).no_client_max_window_bits();
    let agreeing = |to: &'static str| move |r: &str| switching_with(r, &format!("Sec-WebSocket-Extensions: {to}\r\n"));
    let agreed = exchange(direct().deflate(bare()), URL, agreeing("permessage-deflate")).await;
    assert_eq!(field(&agreed.request, "Sec-WebSocket-Extensions"), Some("permessage-deflate"));
    assert!(agreed.outcome.unwrap().is_compressed());

    let limiting = agreeing("permessage-deflate; client_max_window_bits=9");
    let outcome = exchange(direct().deflate(bare()), URL, limiting).await.outcome;
    assert_eq!(fault(outcome), "Upgrade Extension(ParameterNotOffered(\"client_max_window_bits\"))");
    assert!(
        exchange(direct().deflate(bare().or(Deflate::new())), URL, limiting).await.outcome.unwrap().is_compressed()
    );
}

#[tokio::test]
async fn the_subprotocol_must_be_one_of_those_offered() {
    for (answer, agreed) in [("b", Some("b")), ("c", None), ("B", None), ("a, b", None), ("\"a\"", None)] {
        let extra = format!("Sec-WebSocket-Protocol: {answer}\r\n");
        let outcome = exchange(direct().subprotocols(["a", "b"]), URL, |r| switching_with(r, &extra)).await.outcome;
        match agreed {
            Some(_) => assert_eq!(outcome.unwrap().subprotocol(), agreed),
            None => assert_eq!(fault(outcome), "Upgrade WrongSubprotocol"),
        }
    }
    assert_eq!(exchange(direct().subprotocols(["a"]), URL, switching).await.outcome.unwrap().subprotocol(), None);
}

#[tokio::test]
async fn a_frame_in_the_same_read_is_delivered_and_header_values_are_bytes() {
    let answer =
        |request: &str| [switching(request).trim_end().as_bytes(), b"\r\nX-A: \xe9\r\n\r\n\x81\x02hi"].concat();
    let Exchange { outcome, server: _server, .. } = exchange(direct(), URL, answer).await;
    let mut ws = outcome.unwrap();
    assert_eq!(ws.response().unwrap().headers()["x-a"].as_bytes(), b"\xe9");
    assert_eq!(ws.recv().await.unwrap().unwrap(), Message::from("hi"));
}

#[tokio::test]
async fn heads_are_bounded() {
    let cookie = |size| format!("Set-Cookie: {}\r\n", "c".repeat(size));
    exchange(direct(), URL, |request| switching_with(request, &cookie(12_000))).await.outcome.unwrap();
    for (answer, cause) in [
        (refusal(401, &cookie(100_000)), "HeadTooLarge { limit: 65536 }"),
        (refusal(401, &"A: b\r\n".repeat(256)), "TooManyFields { limit: 256 }"),
        ("HTTP/1.1 100 Continue\r\n\r\n".repeat(3000), "HeadTooLarge { limit: 65536 }"),
    ] {
        let outcome = exchange(direct(), URL, |_| answer).await.outcome;
        assert_eq!(fault(outcome), format!("Upgrade InvalidResponse({cause})"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_head_that_trickles_is_read_until_the_deadline() {
    for (pause, succeeds) in [(10, true), (500, false)] {
        let (io, mut server) = tokio::io::duplex(1024);
        tokio::spawn(async move {
            for byte in switching(&read_head(&mut server).await).bytes() {
                sleep(Duration::from_millis(pause)).await;
                let _ = server.write_u8(byte).await;
            }
        });
        let start = Instant::now();
        let outcome = Client::default().connect_over(io, URL).await;
        if succeeds {
            outcome.unwrap();
        } else {
            assert_eq!((&*fault(outcome), start.elapsed().as_secs()), ("Upgrade TimedOut", 10));
        }
    }
}

#[tokio::test]
async fn other_protocols_are_named_without_waiting() {
    let ssh = exchange(direct(), URL, |_| "SSH-2.0-OpenSSH_9.2\r\n").await.outcome;
    assert_eq!(fault(ssh), "Upgrade InvalidResponse(MalformedStartLine)");
    assert_eq!(
        fault(exchange(direct(), URL, |_| b"\x15\x03\x03\0\x02\x02\x32").await.outcome),
        "Upgrade UnexpectedTls"
    );
}

#[tokio::test(start_paused = true)]
async fn a_refusal_carries_its_status_headers_and_a_bounded_body() {
    let big = "x".repeat(200_000);
    for (status, rest, body, waited) in [
        (401, "Content-Length: 15\r\n\r\n{\"error\":\"who\"}", "{\"error\":\"who\"}", 0),
        (503, "Transfer-Encoding: chunked\r\n\r\n4\r\nback\r\n5\r\n soon\r\n0\r\n\r\n", "back soon", 0),
        (200, &format!("Content-Length: 99999999999\r\n\r\n{big}"), &big[..65_536], 0),
        (426, "Sec-WebSocket-Version: 14\r\n\r\nnever ends", "never ends", 1),
    ] {
        let start = Instant::now();
        let answer = format!("HTTP/1.1 {status} No\r\nX-Why: because\r\n{rest}");
        let error = failure(exchange(direct(), URL, |_| answer).await.outcome);
        let response = error.response().unwrap();
        assert_eq!(format!("{:?}", error.cause()), format!("Rejected({status})"));
        assert_eq!((response.status().as_u16(), response.headers()["x-why"].as_bytes()), (status, &b"because"[..]));
        assert_eq!((&response.body()[..], start.elapsed().as_secs()), (body.as_bytes(), waited));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_is_still_a_refusal_when_its_body_meets_the_deadline() {
    let client = direct().open_timeout(Duration::from_millis(100));
    assert_eq!(fault(exchange(client, URL, |_| "HTTP/1.1 403 No\r\n\r\n").await.outcome), "Upgrade Rejected(403)");
}

#[tokio::test]
async fn a_server_that_hangs_up_is_heard_out() {
    // The request is larger than the pipe, so that writing it fails unless the server reads it all.
    let client = direct().header("Cookie", "c".repeat(4096)).build().unwrap();
    for (reads, answer, expected) in [
        (false, refusal(431, ""), "Upgrade Rejected(431)"),
        (false, String::new(), "Upgrade Io(Kind(BrokenPipe))"),
        (true, "HTTP/1.1 101 Swi".into(), "Upgrade ClosedEarly"),
    ] {
        let (io, mut server) = tokio::io::duplex(256);
        tokio::spawn(async move {
            if reads {
                read_head(&mut server).await;
            }
            server.write_all(answer.as_bytes()).await.unwrap();
        });
        assert_eq!(fault(client.connect_over(io, URL).await), expected);
    }
}

#[cfg(feature = "deflate")]
#[tokio::test(start_paused = true)]
async fn compression_is_offered_checked_and_can_be_required() {
    use halyard_ws::Deflate;

    let client = || direct().deflate(Deflate::new().required());
    let agreeing = |to: &'static str| move |r: &str| switching_with(r, &format!("Sec-WebSocket-Extensions: {to}\r\n"));
    let agreed = exchange(client(), URL, agreeing("permessage-deflate")).await;
    assert!(field(&agreed.request, "Sec-WebSocket-Extensions").unwrap().starts_with("permessage-deflate"));
    assert!(agreed.outcome.unwrap().is_compressed());
    let unknown = exchange(client(), URL, agreeing("permessage-deflate; x")).await.outcome;
    assert_eq!(fault(unknown), "Upgrade Extension(UnknownParameter)");
    assert!(!exchange(direct().deflate(Deflate::new()), URL, switching).await.outcome.unwrap().is_compressed());

    // The server never answers the Close: the shorter of the two deadlines ends the wait.
    for seconds in [1, 10] {
        let mut declined = exchange(client().open_timeout(Duration::from_secs(seconds)), URL, switching).await;
        assert_eq!(fault(declined.outcome), "Upgrade CompressionDeclined");
        let mut close = Vec::new();
        declined.server.read_to_end(&mut close).await.unwrap();
        let payload: Vec<u8> = close[6..].iter().zip(close[2..6].iter().cycle()).map(|(a, b)| a ^ b).collect();
        assert_eq!((close[0], payload), (0x88, [&1010u16.to_be_bytes()[..], b"permessage-deflate"].concat()));
    }
}

fn headers(name: &'static str, value: &str) -> HeaderMap {
    [(name.try_into().unwrap(), value.try_into().unwrap())].into_iter().collect()
}

#[tokio::test]
async fn an_upgraded_transport_is_adopted_with_its_leftover() {
    let (io, mut server) = tokio::io::duplex(64);
    let mut ws = Client::default().adopt(io, &headers("sec-websocket-protocol", "chat"), b"\x81\x02h").unwrap();
    server.write_all(b"i").await.unwrap();
    assert_eq!(ws.recv().await.unwrap().unwrap(), Message::from("hi"));
    assert_eq!(ws.subprotocol(), Some("chat"));
    ws.send("").await.unwrap();
    assert_eq!(server.read_u16().await.unwrap(), 0x8180, "an empty text frame, masked");

    let adopt = |name, value| Client::default().adopt(tokio::io::empty(), &headers(name, value), []);
    assert_eq!(fault(adopt("sec-websocket-protocol", "a, b")), "Upgrade WrongSubprotocol");
    assert_eq!(fault(adopt("sec-websocket-extensions", "x-unknown")), "Upgrade Extension(NotOffered)");
}

#[cfg(feature = "deflate")]
#[tokio::test]
async fn adopting_reads_the_compression_from_the_headers() {
    let client = direct().deflate(halyard_ws::Deflate::new().required()).build().unwrap();
    let agreed = headers("sec-websocket-extensions", "permessage-deflate");
    let mut ws = client.adopt(tokio::io::empty(), &agreed, b"\xc1\x07\xf2\x48\xcd\xc9\xc9\x07\x00").unwrap();
    assert_eq!(ws.recv().await.unwrap().unwrap(), Message::from("Hello"));
    assert_eq!(fault(client.adopt(tokio::io::empty(), &HeaderMap::new(), [])), "Upgrade CompressionDeclined");
}
