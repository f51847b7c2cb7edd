//! What a ported program asks of a connection's handles, with tokio-tungstenite as the peer.

use std::net::SocketAddr;

use futures_util::stream::FusedStream;
use futures_util::{FutureExt, SinkExt, StreamExt};
use halyard_ws::{CloseFrame, Message, ReuniteError, Server, WebSocket};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::{self, ClientRequestBuilder};

type Peer = WebSocketStream<TcpStream>;

async fn open() -> (WebSocket, Peer, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let theirs = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let (ours, address) = listener.accept().await.unwrap();
    let server = Server::builder().subprotocols(["chat"]).build().unwrap();
    let request = ClientRequestBuilder::new("ws://localhost".parse().unwrap()).with_sub_protocol("chat");
    let (ws, peer) = tokio::join!(server.accept(ours), tokio_tungstenite::client_async(request, theirs));
    (ws.unwrap(), peer.unwrap().0, address)
}

/// A connection whose peer sends one message and hangs up, after a closing handshake or without one.
async fn ending(is_clean: bool) -> (WebSocket, SocketAddr) {
    let (ws, mut peer, address) = open().await;
    tokio::spawn(async move {
        peer.send(tungstenite::Message::binary("last")).await.unwrap();
        if is_clean {
            let frame = tungstenite::protocol::CloseFrame { code: 1000.into(), reason: "done".into() };
            peer.close(Some(frame)).await.unwrap();
            peer.next().await;
        }
    });
    (ws, address)
}

/// Reads as futures' `select!` does, and counts the items.
async fn read_until_terminated(stream: &mut (impl FusedStream + Unpin)) -> usize {
    let mut items = 0;
    for _ in 0..4 {
        if !stream.is_terminated() {
            items += usize::from(stream.next().await.is_some());
        }
    }
    assert!(stream.is_terminated() && stream.next().await.is_none());
    items
}

#[tokio::test]
async fn a_stream_is_terminated_only_after_its_last_item() {
    for (is_clean, items) in [(true, 1), (false, 2)] {
        let ws = async || ending(is_clean).await.0;
        assert_eq!(read_until_terminated(&mut ws().await).await, items);
        assert_eq!(read_until_terminated(&mut ws().await.split().1).await, items);
        assert_eq!(read_until_terminated(&mut ws().await.spawn().1).await, items);
        assert_eq!(read_until_terminated(&mut ws().await.into_events()).await, 2);
    }
}

#[tokio::test]
async fn every_form_knows_its_peer_before_and_after_the_end() {
    macro_rules! check {
        ($($form:ident),+; $address:ident, $frame:expr) => {$(
            assert_eq!(($form.peer_addr(), $form.subprotocol()), (Some($address), Some("chat")));
            assert_eq!($form.close_frame(), $frame);
        )+};
    }
    let done = CloseFrame::new(1000, "done").unwrap();

    let (ws, address) = ending(true).await;
    let mut events = ws.into_events();
    check!(events; address, None);
    read_until_terminated(&mut events).await;
    check!(events; address, Some(&done));

    let (ws, address) = ending(true).await;
    let (writer, mut reader) = ws.split();
    check!(writer, reader; address, None);
    read_until_terminated(&mut reader).await;
    check!(writer, reader; address, Some(&done));

    let (ws, address) = ending(true).await;
    let (sender, mut receiver) = ws.spawn();
    check!(sender, receiver; address, None);
    read_until_terminated(&mut receiver).await;
    check!(sender, receiver; address, Some(&done));

    let (ws, address) = ending(true).await;
    let mut bytes = ws.into_byte_stream();
    check!(bytes; address, None);
    assert_eq!(bytes.read_to_end(&mut Vec::new()).await.unwrap(), 4);
    check!(bytes; address, Some(&done));
}

#[tokio::test]
async fn halves_reunite_with_what_is_queued_and_only_with_each_other() {
    let ((ws, mut peer, _), (other, _other_peer, _)) = (open().await, open().await);
    let ((mut writer, mut reader), (other_writer, other_reader)) = (ws.split(), other.split());
    assert!(reader.recv().now_or_never().is_none());
    peer.feed("first".into()).await.unwrap();
    peer.send("second".into()).await.unwrap();
    assert_eq!(reader.recv().await.unwrap().unwrap(), Message::text("first"));
    writer.feed("queued").await.unwrap();

    let ReuniteError(writer, other_reader) = writer.reunite(other_reader).unwrap_err();
    other_reader.reunite(other_writer).unwrap();
    let mut ws = writer.reunite(reader).unwrap();
    assert_eq!((ws.recv().await.unwrap().unwrap(), ws.subprotocol()), (Message::text("second"), Some("chat")));
    let (closed, received) = tokio::join!(ws.close(), peer.map(Result::unwrap).take(3).collect::<Vec<_>>());
    closed.unwrap();
    assert!(received[0] == "queued".into() && received[1].is_close(), "{received:?}");
}

#[tokio::test]
async fn the_socket_can_be_reached_until_the_end() {
    for is_clean in [true, false] {
        let (mut ws, address) = ending(is_clean).await;
        assert_eq!(ws.get_ref().unwrap().peer_addr().unwrap(), address);
        read_until_terminated(&mut ws).await;
        assert!(ws.get_ref().is_none() && ws.peer_addr() == Some(address));
    }
}
