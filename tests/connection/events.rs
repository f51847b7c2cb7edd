//! Close codes and control frames through `Stream` and `Sink`.

use futures_util::{SinkExt, StreamExt};
use halyard_ws::error::Misuse;
use halyard_ws::{CloseCode, CloseFrame, Error, Event, Events, Message, WebSocket};
use tokio::time::{Instant, timeout};

use crate::harness::*;

fn close(code: u16, reason: &str) -> Event {
    Event::Close(CloseFrame::new(code, reason).unwrap())
}

async fn next(events: &mut Events) -> Event {
    events.next().await.unwrap().unwrap()
}

/// The two ends of a relay, whose result is in the handle.
fn relayed(is_transparent: bool) -> (Events, Events, tokio::task::JoinHandle<Result<(), Error>>) {
    let ((client, front), (back, upstream)) = (WebSocket::pair(), WebSocket::pair());
    let [(to_front, from_front), (to_back, from_back)] =
        [front, back].map(|ws| if is_transparent { ws.into_events().transparent() } else { ws.into_events() }.split());
    let relay =
        tokio::spawn(async { tokio::try_join!(from_front.forward(to_back), from_back.forward(to_front)).map(drop) });
    (client.into_events().transparent(), upstream.into_events().transparent(), relay)
}

#[tokio::test(start_paused = true)]
async fn forwarding_delivers_the_last_message_and_then_the_close() {
    let (start, (mut source, a), (b, mut target)) = (Instant::now(), WebSocket::pair(), WebSocket::pair());
    let forwarding = tokio::spawn(a.into_events().forward(b.into_events()));
    source.feed("last").await.unwrap();
    source.close_with(4001, "kicked").await.unwrap();
    assert_eq!(target.recv().await.unwrap().unwrap(), "last".into());
    assert!(target.recv().await.is_none());
    assert_eq!(target.close_frame(), Some(&CloseFrame::new(4001, "kicked").unwrap()));
    forwarding.await.unwrap().unwrap();
    assert_eq!(start.elapsed(), secs(0));
}

#[tokio::test(start_paused = true)]
async fn a_transparent_relay_passes_everything_and_adds_nothing() {
    for (is_the_client_first, first, answer) in
        [(true, close(4000, "a"), close(1005, "")), (false, close(1005, ""), close(4999, "b"))]
    {
        let (client, upstream, relay) = relayed(true);
        let (mut one, mut other) = if is_the_client_first { (client, upstream) } else { (upstream, client) };
        one.send(Event::Ping("ignored".into())).await.unwrap();
        assert_eq!(next(&mut other).await, Event::Ping("ignored".into()));
        assert!(timeout(secs(600), one.next()).await.is_err(), "no pong and no keepalive");
        one.send(first.clone()).await.unwrap();
        assert_eq!(next(&mut other).await, first);
        for event in [Event::pong("late"), Message::from("reply").into(), answer] {
            other.send(event.clone()).await.unwrap();
            assert_eq!(next(&mut one).await, event);
        }
        assert!(one.next().await.is_none() && other.next().await.is_none());
        relay.await.unwrap().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_relay_that_answers_for_itself_ends_cleanly_too() {
    let (mut client, mut upstream, relay) = relayed(false);
    client.send(close(4000, "a")).await.unwrap();
    assert_eq!([next(&mut client).await, next(&mut upstream).await], [close(4000, "a"), close(4000, "a")]);
    upstream.close().await.unwrap();
    relay.await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_lost_connection_gives_an_error_and_no_close() {
    let (mut ws, _) = WebSocket::pair();
    assert!(ws.recv().await.unwrap().is_err());
    let lost = Event::Close(ws.close_frame().unwrap().clone());
    let (client, server) = WebSocket::pair();
    let mut events = client.into_events();
    assert!(matches!(events.send(lost).await, Err(Error::Misuse(Misuse::CloseCode(CloseCode::ABNORMAL)))));
    drop(server);
    assert!(matches!(events.next().await, Some(Err(Error::ConnectionLost))));
    assert!(events.next().await.is_none());
    assert!(CloseFrame::new(1005, "reason").is_err() && CloseFrame::new(1006, "").is_err());
}

#[tokio::test(start_paused = true)]
async fn only_a_close_is_taken_after_a_close() {
    let (client, _server) = WebSocket::pair();
    let mut events = client.into_events();
    events.send(close(4000, "")).await.unwrap();
    events.send(close(4001, "")).await.unwrap();
    assert!(matches!(events.send(Message::from("late").into()).await, Err(Error::Closed)));
}

#[tokio::test(start_paused = true)]
async fn each_control_frame_of_a_read_is_an_event() {
    let (mut ws, peer) = wire::server();
    peer.write([peer.frame(PING, "one"), peer.frame(PING, "two")].concat());
    for payload in ["one", "two"] {
        assert_eq!(at_once(ws.recv_event()).unwrap().unwrap(), halyard_ws::Event::Ping(payload.into()));
    }
}
