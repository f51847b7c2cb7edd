//! The example `proxy`, between a client and an upstream that answer nothing by themselves.

#[path = "../support/programs.rs"]
mod programs;

use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use halyard_ws::client::Target;
use halyard_ws::http::{Response, StatusCode};
use halyard_ws::server::Incoming;
use halyard_ws::{CloseFrame, Error, Event, Events, Message, Server};
use programs::{PATIENCE, Process, example, free_address};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::timeout;

struct Relay {
    url: String,
    requests: UnboundedReceiver<Incoming>,
    _process: Process,
}

async fn proxy_to(upstream: &str) -> (Process, String) {
    let mut process = Process::spawn(example("proxy").args(["127.0.0.1:0", upstream]));
    let url = process.read_line().await.replace("listening on ", "ws://");
    (process, url)
}

impl Relay {
    async fn start(upstream_path: &str) -> Self {
        let (listener, (sender, requests)) =
            (Server::default().bind("127.0.0.1:0").await.unwrap(), unbounded_channel());
        let (_process, url) = proxy_to(&format!("ws://{}{upstream_path}", listener.local_addr())).await;
        tokio::spawn(listener.serve(move |incoming| std::future::ready(sender.send(incoming))));
        Self { url, requests, _process }
    }

    /// The client and the upstream.
    async fn open(&mut self) -> (Events, Events) {
        let accepting = async { self.requests.recv().await.unwrap().accept().await };
        let (client, upstream) = tokio::try_join!(halyard_ws::connect(&self.url), accepting).unwrap();
        (client.into_events().transparent(), upstream.into_events().transparent())
    }
}

async fn pass(from: &mut Events, to: &mut Events, event: Event) {
    from.send(event.clone()).await.unwrap();
    assert_eq!(timeout(PATIENCE, to.next()).await.unwrap().unwrap().unwrap(), event);
}

fn status(error: Error) -> StatusCode {
    let Error::Connect(error) = error else { panic!("{error}") };
    error.response().unwrap().status()
}

#[tokio::test]
async fn the_upstream_sees_the_request_and_chooses_the_subprotocol() {
    let mut relay = Relay::start("/base?key=1").await;
    let target = Target::new(format!("{}/feed?a=b", relay.url)).subprotocols(["v1", "v2"]).header("cookie", "id=7");
    let accepting = async {
        let mut incoming = relay.requests.recv().await.unwrap();
        assert_eq!(incoming.request().uri(), "/base/feed?key=1&a=b");
        assert_eq!(incoming.request().headers()["cookie"], "id=7");
        incoming.set_subprotocol("v2").unwrap();
        incoming.accept().await
    };
    let (client, _upstream) = tokio::try_join!(halyard_ws::connect(target), accepting).unwrap();
    assert_eq!(client.subprotocol(), Some("v2"));
}

#[tokio::test]
async fn an_offer_that_repeats_a_name_is_relayed() {
    let mut relay = Relay::start("").await;
    let request = "GET / HTTP/1.1\r\nHost: a\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
        Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n\
        Sec-WebSocket-Protocol: b, a, b\r\n\r\n";
    let mut client = TcpStream::connect(relay.url.strip_prefix("ws://").unwrap()).await.unwrap();
    client.write_all(request.as_bytes()).await.unwrap();
    let incoming = timeout(PATIENCE, relay.requests.recv()).await.unwrap().unwrap();
    assert_eq!(incoming.offered_subprotocols().collect::<Vec<_>>(), ["b", "a"]);
}

#[tokio::test]
async fn control_frames_and_closes_pass_unchanged_in_either_direction() {
    let mut relay = Relay::start("").await;
    let close = |(code, reason)| Event::Close(CloseFrame::new(code, reason).unwrap());
    for is_the_client_first in [true, false] {
        for (first, answer) in [((4001, "kicked"), (1000, "")), ((1005, ""), (1005, ""))] {
            let (client, upstream) = relay.open().await;
            let (mut one, mut other) = if is_the_client_first { (client, upstream) } else { (upstream, client) };
            pass(&mut one, &mut other, Event::Ping("ignored".into())).await;
            // A pong from the relay would come before this one.
            pass(&mut other, &mut one, Event::pong("unasked")).await;
            pass(&mut one, &mut other, Message::from("last").into()).await;
            pass(&mut one, &mut other, close(first)).await;
            pass(&mut other, &mut one, Message::from(vec![1, 2]).into()).await;
            pass(&mut other, &mut one, close(answer)).await;
        }
    }
}

#[tokio::test]
async fn a_lost_connection_passes_its_last_messages_and_no_close() {
    let mut relay = Relay::start("").await;
    let (mut client, mut upstream) = relay.open().await;
    upstream.send(Message::from("last").into()).await.unwrap();
    drop(upstream);
    assert_eq!(client.next().await.unwrap().unwrap(), Message::from("last").into());
    assert!(client.next().await.unwrap().is_err());
}

#[tokio::test]
async fn a_refusal_reaches_the_client_with_its_status() {
    let mut relay = Relay::start("").await;
    let refusing = async {
        let response = Response::builder().status(401).header("www-authenticate", "Bearer").body("who?").unwrap();
        relay.requests.recv().await.unwrap().refuse(response).await
    };
    let (Err(Error::Connect(error)), _) = tokio::join!(halyard_ws::connect(&relay.url), refusing) else { panic!() };
    let response = error.response().unwrap();
    assert_eq!((response.status().as_u16(), &response.body()[..]), (401, &b"who?"[..]));
    assert_eq!(response.headers()["www-authenticate"], "Bearer");

    let (_process, url) = proxy_to(&format!("ws://{}", free_address())).await;
    assert_eq!(status(halyard_ws::connect(url).await.unwrap_err()), StatusCode::BAD_GATEWAY);
}

#[tokio::test]
async fn a_side_that_does_not_read_holds_the_other_back() {
    let mut relay = Relay::start("").await;
    let ((mut client, mut upstream), message) = (relay.open().await, Event::from(Message::from(vec![7; 100_000])));
    let mut sent = 0;
    while timeout(Duration::from_millis(500), upstream.feed(message.clone())).await.is_ok() {
        sent += 1;
        assert!(sent < 1000, "the relay took 100 MB, more than four sockets hold");
    }
    tokio::spawn(async move { upstream.next().await });
    for _ in 0..sent {
        assert!(client.next().await.unwrap().unwrap() == message);
    }
}
