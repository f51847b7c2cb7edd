//! RFC 6455 section 4.2 over HTTP/1.1: what is accepted, what is refused, and how.

use std::time::Duration;

use halyard_ws::error::{HandshakeError, Timeout};
use halyard_ws::{Error, Message, Server};
use tokio::io::{AsyncWriteExt, duplex};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep};

use crate::wire::*;

#[tokio::test]
async fn the_example_of_the_rfc_is_answered_exactly() {
    let server = Server::builder().subprotocols(["chat"]).allow_origin("http://example.com").build().unwrap();
    let request = with("Origin: http://example.com\r\nSec-WebSocket-Protocol: chat, superchat");
    let (ws, head, _client) = accepted(&server, request).await;
    assert_eq!(
        head.0,
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
         Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\nSec-WebSocket-Protocol: chat\r\n\r\n"
    );
    assert_eq!(ws.subprotocol(), Some("chat"));
}

#[tokio::test]
async fn every_spelling_that_http_allows_is_accepted() {
    let mut fields: Vec<_> = REQUEST.trim_end().split("\r\n").collect();
    fields[1..].reverse();
    let requests = [
        edited("Connection: Upgrade", "Connection: keep-alive, Upgrade"),
        edited("Connection: Upgrade", "Connection: keep-alive\r\nconnection:UPGRADE"),
        edited("Upgrade: websocket", "Upgrade: WebSocket"),
        edited("Upgrade: websocket", "UPGRADE: h2c, websocket"),
        edited("Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==", "sec-websocket-KEY:\t dGhlIHNhbXBsZSBub25jZQ== "),
        edited("/chat", "http://server.example.com/chat?room=1"),
        edited("/chat", "wss://server.example.com"),
        edited("server.example.com", "[::1]:9001"),
        edited("server.example.com", "chat_backend:"),
        with("Content-Length: 0\r\nX-Unknown: 1\r\nSec-WebSocket-Protocol:"),
        with(&format!("Cookie: {}", "c".repeat(12_000))),
        format!("\r\n{REQUEST}"),
        REQUEST.replace("\r\n", "\n"),
        fields.join("\r\n") + "\r\n\r\n",
    ];
    for request in requests {
        let (_ws, head, _client) = accepted(&Server::default(), request).await;
        assert_eq!(head.field("sec-websocket-accept"), Some("s3pPLMBiTxaQ9kYGzzhZRbK+xOo="));
    }
}

#[tokio::test]
async fn header_values_are_bytes() {
    let (io, _client) = sent([REQUEST.trim_end().as_bytes(), b"\r\nX-Name: caf\xe9\r\n\r\n"].concat()).await;
    let incoming = Server::default().read_request(io).await.unwrap();
    assert_eq!(incoming.request().headers()["x-name"].as_bytes(), b"caf\xe9");
    incoming.accept().await.unwrap();
}

#[tokio::test]
async fn each_fault_is_refused_by_name() {
    let key = "Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==";
    let faults = [
        (edited("GET", "POST"), "WrongMethod", 405),
        (edited("HTTP/1.1", "HTTP/1.0"), "OldHttpVersion", 400),
        (edited("/chat", "*"), "InvalidTarget", 400),
        (edited("/chat", "chat"), "InvalidTarget", 400),
        (edited("/chat", "ftp://server.example.com/chat"), "InvalidTarget", 400),
        (edited("Host: server.example.com\r\n", ""), "InvalidHost", 400),
        (edited("/chat HTTP/1.1\r\nHost: server.example.com", "http://a/ HTTP/1.1"), "InvalidHost", 400),
        (with("Host: other.example.com"), "InvalidHost", 400),
        (edited("server.example.com", ""), "InvalidHost", 400),
        (edited("server.example.com", "user@host"), "InvalidHost", 400),
        (edited("server.example.com", "host:65536"), "InvalidHost", 400),
        (edited("Upgrade: websocket", "Upgrade: h2c"), "NotWebSocket", 426),
        (edited("Connection: Upgrade", "Connection: upgraded"), "MissingConnectionUpgrade", 400),
        (edited(key, "A: b"), "MissingKey", 400),
        (edited("ZQ==", ""), "InvalidKey", 400),
        (with(key), "InvalidKey", 400),
        (edited("Sec-WebSocket-Version: 13", "A: b"), "MissingVersion", 426),
        (with("Sec-WebSocket-Version: 13"), "UnsupportedVersion", 426),
        (with("Sec-WebSocket-Protocol: a b"), "InvalidSubprotocol", 400),
        (with("Content-Length: 10"), "UnexpectedBody", 400),
        (with("Transfer-Encoding: chunked"), "UnexpectedBody", 400),
        (with("no colon"), "MalformedField", 400),
        (with("Name : value"), "MalformedField", 400),
        (with("A: b\r\n folded"), "MalformedField", 400),
        (with("A: \0"), "MalformedField", 400),
        (with(&["A: b"; 252].join("\r\n")), "TooManyFields { limit: 256 }", 431),
        ("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".into(), "MalformedStartLine", 400),
        ("SSH-2.0-OpenSSH_9.2\r\n".into(), "MalformedStartLine", 400),
        (REQUEST.trim_end().into(), "IncompleteHead", 400),
        (HIXIE_REQUEST.into(), "HixieDisabled", 400),
    ];
    for (request, name, status) in faults {
        let (error, head) = refused(&Server::default(), &request).await;
        assert_eq!((format!("{error:?}").as_str(), head.status()), (name, status), "{request}");
        assert_eq!(head.field("allow"), (status == 405).then_some("GET"));
    }
}

#[tokio::test]
async fn another_version_is_told_which_one_to_use() {
    for version in ["7", "8", "25", "013", "13, 8", ""] {
        let (error, head) = refused(&Server::default(), edited("Version: 13", &format!("Version: {version}"))).await;
        assert!(matches!(error, HandshakeError::UnsupportedVersion));
        assert_eq!((head.status(), head.field("sec-websocket-version")), (426, Some("13")));
    }
}

#[tokio::test]
async fn what_arrived_instead_is_named() {
    let (error, head) = refused(&Server::default(), "GET / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    assert!(error.to_string().contains("plain HTTP"));
    assert_eq!((head.field("upgrade"), head.field("connection")), (Some("websocket"), Some("Upgrade, close")));

    let (error, _) = refused(&Server::default(), b"\x16\x03\x01\x02\x00\x01\n\n").await;
    assert!(matches!(error, HandshakeError::TlsOnPlainPort) && error.to_string().contains("TLS"));
}

#[tokio::test]
async fn draft_76_is_refused_by_name() {
    let keys = "Sec-WebSocket-Key1: 4 @1  46546xW%0l 1 5\r\nSec-WebSocket-Key2: 12998 5 Y3 1  .P00\r\n\r\n^n:ds[4U";
    let request = HIXIE_REQUEST.replace("WebSocket-Protocol: sample\r\n\r\n", keys);
    let builders = [
        Server::builder(),
        #[cfg(feature = "hixie")]
        Server::builder().hixie(),
    ];
    for builder in builders {
        let (error, _) = refused(&builder.build().unwrap(), &request).await;
        assert!(matches!(error, HandshakeError::HixieDraft76) && error.to_string().contains("draft 76"));
    }
}

#[tokio::test]
async fn an_oversized_head_gets_a_431_that_survives_the_close() {
    let address = serve(&Server::default(), echo).await;
    for size in [100_000, 2_000_000] {
        let (head, mut tcp) = ask(address, with(&format!("Cookie: {}", "c".repeat(size)))).await;
        assert_eq!(head.status(), 431);
        assert!(rest(&mut tcp).await.contains("max_head_size"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_client_that_keeps_sending_is_cut_off() {
    for (chunk, pause, took) in [(1, 100, 5), (65_536, 0, 0)] {
        let (io, mut client) = sent("POST / HTTP/1.1\r\n\r\n").await;
        let start = Instant::now();
        let (outcome, ()) = tokio::join!(halyard_ws::accept(io), async {
            while client.write_all(&vec![0; chunk]).await.is_ok() {
                sleep(Duration::from_millis(pause)).await;
            }
        });
        assert!(matches!(outcome, Err(Error::Handshake(HandshakeError::NotWebSocket))));
        assert_eq!(start.elapsed().as_secs(), took);
    }
}

#[tokio::test(start_paused = true)]
async fn a_head_may_trickle_but_the_deadline_holds() {
    for (pause, in_time) in [(10, true), (100, false)] {
        let (io, mut client) = duplex(1024);
        let trickle = tokio::spawn(async move {
            for byte in REQUEST.bytes() {
                client.write_u8(byte).await?;
                sleep(Duration::from_millis(pause)).await;
            }
            std::io::Result::Ok(client)
        });
        let start = Instant::now();
        match halyard_ws::accept(io).await {
            Ok(_) => assert!(in_time),
            Err(Error::Timeout(Timeout::Opening)) => assert_eq!((in_time, start.elapsed().as_secs()), (false, 10)),
            Err(error) => panic!("{error}"),
        }
        assert_eq!(trickle.await.unwrap().is_ok(), in_time);
    }
}

#[tokio::test(start_paused = true)]
async fn one_deadline_covers_reading_the_request_and_writing_the_answer() {
    let (io, mut client) = duplex(8);
    let start = Instant::now();
    let (outcome, ()) = tokio::join!(halyard_ws::accept(io), async {
        sleep(Duration::from_secs(7)).await;
        client.write_all(REQUEST.as_bytes()).await.unwrap();
    });
    assert!(matches!(outcome, Err(Error::Timeout(Timeout::Opening))));
    assert_eq!(start.elapsed().as_secs(), 10);
}

#[tokio::test]
async fn a_frame_in_the_same_read_as_the_request_is_delivered() {
    let (mut ws, _, _client) = accepted(&Server::default(), [REQUEST.as_bytes(), MASKED_HELLO].concat()).await;
    assert_eq!(ws.recv().await.unwrap().unwrap(), Message::from("Hello"));
}

#[tokio::test]
async fn the_subprotocol_is_the_best_of_those_offered() {
    let server = Server::builder().subprotocols(["c", "b", "a"]).build().unwrap();
    for (offer, chosen) in [("a, b", Some("b")), ("x\r\nSec-WebSocket-Protocol: a", Some("a")), ("x, B", None)] {
        let (ws, head, _client) = accepted(&server, with(&format!("Sec-WebSocket-Protocol: {offer}"))).await;
        assert_eq!((ws.subprotocol(), head.field("sec-websocket-protocol")), (chosen, chosen));
    }
}

#[tokio::test]
async fn a_subprotocol_need_not_be_a_token() {
    for name in ["feed.v1:compact", "feed/0.1", "tok.YQ==", "a;v=\"1\"", "me@example.com"] {
        let request = with(&format!("Sec-WebSocket-Protocol: chat, {name}"));
        let (ws, head, _client) = accepted(&Server::builder().subprotocols([name]).build().unwrap(), &request).await;
        assert_eq!((ws.subprotocol(), head.field("sec-websocket-protocol")), (Some(name), Some(name)));

        let (io, _client) = sent(request).await;
        let mut incoming = Server::default().read_request(io).await.unwrap();
        assert_eq!(incoming.offered_subprotocols().collect::<Vec<_>>(), ["chat", name]);
        incoming.set_subprotocol(name).unwrap();

        let response =
            [("sec-websocket-protocol".parse().unwrap(), name.as_bytes().try_into().unwrap())].into_iter().collect();
        assert_eq!(Server::default().adopt(duplex(1).0, &response, []).unwrap().subprotocol(), Some(name));
    }
    for name in ["a\0b", "a\rb", "a\x7fb", "a\u{85}b"] {
        assert_eq!(refused(&Server::default(), with(&format!("Sec-WebSocket-Protocol: {name}"))).await.1.status(), 400);
    }
}

#[tokio::test]
async fn no_extension_is_agreed_unless_turned_on() {
    let request = with("Sec-WebSocket-Extensions: permessage-deflate, x-other");
    let (ws, head, _client) = accepted(&Server::default(), request).await;
    assert!(!ws.is_compressed() && !head.0.contains("Extensions"));
}

#[cfg(feature = "deflate")]
#[tokio::test]
async fn compression_is_agreed_only_on_a_good_offer() {
    let server = Server::builder().deflate(halyard_ws::Deflate::new()).build().unwrap();
    for (offer, agreed) in [("x-other, permessage-deflate", true), ("permessage-deflate; x=1", false), ("x", false)] {
        let (ws, head, _client) = accepted(&server, with(&format!("Sec-WebSocket-Extensions: {offer}"))).await;
        assert_eq!((ws.is_compressed(), head.0.contains("Extensions")), (agreed, agreed), "{offer}");
        assert!(!head.0.contains("x-other"));
    }
}

#[tokio::test]
async fn nodelay_is_set_on_a_socket_unless_turned_off() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    for enabled in [true, false] {
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        client.write_all(REQUEST.as_bytes()).await.unwrap();
        let socket = listener.accept().await.unwrap().0.into_std().unwrap();
        let tcp = TcpStream::from_std(socket.try_clone().unwrap()).unwrap();
        let _ws = Server::builder().tcp_nodelay(enabled).build().unwrap().accept(tcp).await.unwrap();
        assert_eq!(socket.nodelay().unwrap(), enabled);
    }
}

#[test]
fn a_bad_setting_is_named() {
    let builders = [
        (Server::builder().subprotocols(["a\r\nX: y"]), "subprotocols"),
        (Server::builder().subprotocols([""]), "subprotocols"),
        (Server::builder().subprotocols(["a,b"]), "subprotocols"),
        (Server::builder().subprotocols(["a\0"]), "subprotocols"),
        (Server::builder().max_connections_per_address(0), "max_connections_per_address"),
        (Server::builder().max_pending_handshakes_per_address(0), "max_pending_handshakes_per_address"),
        (Server::builder().ipv6_prefix_length(129), "ipv6_prefix_length"),
        (Server::builder().shutdown_code(1006), "shutdown_code"),
        (Server::builder().proxy_protocol(["10.0.0.0/33"]), "proxy_protocol"),
        (Server::builder().proxy_protocol(["balancer.example"]), "proxy_protocol"),
        (Server::builder().max_connections(0), "max_connections"),
        (Server::builder().max_pending_handshakes(0), "max_pending_handshakes"),
        (Server::builder().max_head_size(0), "max_head_size"),
    ];
    for (builder, setting) in builders {
        assert!(matches!(builder.build(), Err(Error::Config(error)) if error.setting() == setting), "{setting}");
    }
}
