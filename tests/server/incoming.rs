//! Deciding on a request, and adopting a transport that was upgraded elsewhere.

use std::time::Duration;

use halyard_ws::error::HandshakeError;
use halyard_ws::http::{HeaderMap, HeaderName, HeaderValue, Response};
use halyard_ws::server::Incoming;
use halyard_ws::{Error, Message, Server};
use tokio::io::{AsyncWriteExt, DuplexStream, duplex};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;

use crate::programs::PATIENCE;
use crate::wire::*;

async fn incoming(request: &str) -> (Incoming<DuplexStream>, DuplexStream) {
    let (io, client) = sent(request).await;
    (Server::default().read_request(io).await.unwrap(), client)
}

fn headers(name: &'static str, value: &'static str) -> HeaderMap {
    HeaderMap::from_iter([(HeaderName::from_static(name), HeaderValue::from_static(value))])
}

#[tokio::test(start_paused = true)]
async fn the_application_can_wait_then_choose_and_add_headers() {
    let (mut incoming, mut client) = incoming(&with("Sec-WebSocket-Protocol: a, b").replace("/chat", "/c?x=1")).await;
    assert_eq!(incoming.request().uri(), "/c?x=1");
    assert_eq!(incoming.offered_subprotocols().collect::<Vec<_>>(), ["a", "b"]);
    assert_eq!((incoming.subprotocol(), incoming.peer_addr()), (None, None));
    sleep(Duration::from_secs(60)).await;

    incoming.set_subprotocol("b").unwrap();
    for name in ["c", "B", "b\r\nX: y"] {
        assert!(matches!(incoming.set_subprotocol(name), Err(Error::Handshake(HandshakeError::SubprotocolNotOffered))));
    }
    for cookie in ["a=1", "b=2"] {
        incoming.response_headers_mut().append("set-cookie", HeaderValue::from_static(cookie));
    }
    assert_eq!(incoming.accept().await.unwrap().subprotocol(), Some("b"));
    let head = Head::read(&mut client).await;
    assert!(head.0.ends_with("Sec-WebSocket-Protocol: b\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\n\r\n"), "{head:?}");
}

#[tokio::test(start_paused = true)]
async fn the_handlers_time_does_not_count_against_the_opening() {
    // The request takes 7 of the 10 seconds, and the acceptance has to wait for the client to read.
    for (client_delay, is_in_time) in [(2, true), (4, false)] {
        let (server, (io, mut client)) = (Server::default(), duplex(8));
        let (incoming, ()) = tokio::join!(server.read_request(io), async {
            sleep(Duration::from_secs(7)).await;
            client.write_all(REQUEST.as_bytes()).await.unwrap();
        });
        sleep(Duration::from_secs(12)).await;
        let (outcome, _) = tokio::join!(incoming.unwrap().accept(), async {
            sleep(Duration::from_secs(client_delay)).await;
            if is_in_time { Some(Head::read(&mut client).await) } else { None }
        });
        assert_eq!(outcome.is_ok(), is_in_time, "{outcome:?}");
    }
}

#[tokio::test]
async fn the_handlers_time_does_not_count_on_a_listener_either() {
    let (sender, mut requests) = tokio::sync::mpsc::unbounded_channel();
    let server = Server::builder().open_timeout(PATIENCE).build().unwrap();
    let address =
        serve(&server, move |incoming| std::future::ready(sender.send(incoming).or(Err(Error::Closed)))).await;
    let mut client = TcpStream::connect(address).await.unwrap();
    client.write_all(REQUEST.as_bytes()).await.unwrap();
    let mut incoming = requests.recv().await.unwrap();
    tokio::time::pause();
    sleep(2 * PATIENCE).await;
    tokio::time::resume();
    // More than the sockets hold, so that the acceptance has to wait.
    incoming.response_headers_mut().insert("x", HeaderValue::try_from(vec![b'a'; 16 << 20]).unwrap());
    let reading = async {
        sleep(Duration::from_millis(20)).await;
        tokio::io::copy(&mut client, &mut tokio::io::sink()).await
    };
    tokio::join!(async { incoming.accept().await.map(drop) }, reading).0.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_header_of_the_handshake_cannot_be_added() {
    for name in ["sec-websocket-protocol", "sec-websocket-extensions", "websocket-origin", "upgrade", "content-length"]
    {
        let (mut incoming, mut client) = incoming(REQUEST).await;
        *incoming.response_headers_mut() = headers(name, "1");
        assert!(matches!(incoming.accept().await, Err(Error::Handshake(HandshakeError::ReservedHeader))));
        assert_eq!(Head::read(&mut client).await.status(), 500);
    }
}

#[tokio::test(start_paused = true)]
async fn any_final_response_can_refuse() {
    for (status, sent_as, body) in
        [(401, 401, "{}"), (302, 302, "{}"), (404, 404, "{}"), (204, 204, ""), (101, 500, "{}")]
    {
        let (incoming, mut client) = incoming(REQUEST).await;
        let response = Response::builder().status(status).header("www-authenticate", "Basic");
        let response = response.header("content-length", "99").header("transfer-encoding", "chunked");
        incoming.refuse(response.body("{}").unwrap()).await.unwrap();
        let head = Head::read(&mut client).await;
        assert_eq!((head.status(), rest(&mut client).await.as_str()), (sent_as, body));
        assert_eq!(head.field("content-length"), (!body.is_empty()).then_some("2"));
        assert!(head.0.contains("WWW-Authenticate: Basic\r\n") && head.field("transfer-encoding").is_none());
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_that_is_never_read_times_out() {
    let (incoming, _client) = incoming(REQUEST).await;
    assert!(matches!(incoming.refuse(Response::new(vec![0; 2 << 20])).await, Err(Error::Timeout(_))));
}

#[tokio::test]
async fn dropping_a_request_closes_without_an_answer() {
    let (incoming, mut client) = incoming(REQUEST).await;
    drop(incoming);
    assert_eq!(rest(&mut client).await, "");
}

#[tokio::test]
async fn a_socket_has_a_peer_address() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    client.write_all(REQUEST.as_bytes()).await.unwrap();
    let incoming = Server::default().read_request(listener.accept().await.unwrap().0).await.unwrap();
    assert_eq!(incoming.peer_addr(), Some(client.local_addr().unwrap()));
}

#[tokio::test]
async fn the_opening_takes_one_pointer_in_the_callers_task() {
    let (incoming, _client) = incoming(REQUEST).await;
    let sizes = [size_of::<Incoming>(), size_of_val(&incoming.accept()), size_of_val(&halyard_ws::accept(duplex(1).0))];
    assert_eq!(sizes, [size_of::<usize>(); 3]);
}

#[tokio::test]
async fn an_upgraded_transport_is_adopted_with_its_leftover() {
    let (io, mut client) = sent(&MASKED_HELLO[4..]).await;
    let mut ws = Server::default().adopt(io, &headers("sec-websocket-protocol", "chat"), &MASKED_HELLO[..4]).unwrap();
    assert_eq!((ws.subprotocol(), ws.is_compressed()), (Some("chat"), false));
    assert_eq!(ws.recv().await.unwrap().unwrap(), Message::from("Hello"));
    ws.send("Hello").await.unwrap();
    expect(&mut client, HELLO).await;
}

#[cfg(feature = "deflate")]
#[tokio::test]
async fn adopting_follows_the_agreed_compression() {
    let server = Server::builder().deflate(halyard_ws::Deflate::new()).build().unwrap();
    let (io, _client) = sent(b"\xc1\x87\0\0\0\0\xf2\x48\xcd\xc9\xc9\x07\x00").await;
    let mut ws = server.adopt(io, &headers("sec-websocket-extensions", "permessage-deflate"), []).unwrap();
    assert_eq!(ws.recv().await.unwrap().unwrap(), Message::from("Hello"));
}

#[tokio::test]
async fn adopting_refuses_what_cannot_be_spoken() {
    let adopt = |name, value| Server::default().adopt(duplex(1).0, &headers(name, value), []);
    assert!(matches!(
        adopt("sec-websocket-protocol", "a, b"),
        Err(Error::Handshake(HandshakeError::InvalidSubprotocol))
    ));
    assert!(matches!(adopt("sec-websocket-extensions", "x-mux"), Err(Error::Handshake(HandshakeError::Extension(_)))));
}
