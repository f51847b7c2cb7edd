//! Both roles against tokio-tungstenite.

use futures_util::{SinkExt, StreamExt};
use halyard_ws::error::Stage;
use halyard_ws::http::Uri;
use halyard_ws::{CloseCode, Error, Server, WebSocket};
use tokio::net::{TcpListener, TcpStream};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::CloseFrame;
use tokio_tungstenite::tungstenite::protocol::frame::Frame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};

use crate::peer::{assert_echoes_of_every_size, next};

type Theirs = WebSocketStream<TcpStream>;

/// Our client with their server, and our server with their client.
async fn pairs() -> [(WebSocket, Theirs); 2] {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let url = format!("ws://{address}/");
    let accept = async || listener.accept().await.unwrap().0;
    let as_client = tokio::join!(async { halyard_ws::connect(url.as_str()).await.unwrap() }, async {
        tokio_tungstenite::accept_async(accept().await).await.unwrap()
    });
    let as_server = tokio::join!(async { halyard_ws::accept(accept().await).await.unwrap() }, async {
        tokio_tungstenite::client_async(&url, TcpStream::connect(address).await.unwrap()).await.unwrap().0
    });
    [as_client, as_server]
}

#[tokio::test]
async fn messages_are_echoed_and_our_close_is_understood() {
    for (mut ours, mut theirs) in pairs().await {
        let echo = tokio::spawn(async move {
            let mut close = None;
            while let Some(message) = theirs.next().await {
                match message.unwrap() {
                    Message::Close(frame) => close = frame,
                    message => theirs.send(message).await.unwrap(),
                }
            }
            close
        });
        assert_echoes_of_every_size(&mut ours).await;
        ours.close_with(CloseCode::GOING_AWAY, "done").await.unwrap();
        assert_eq!(echo.await.unwrap(), Some(CloseFrame { code: 1001.into(), reason: "done".into() }));
    }
}

#[tokio::test]
async fn their_fragments_pings_and_close_are_understood() {
    for (mut ours, mut theirs) in pairs().await {
        let close = CloseFrame { code: 4001.into(), reason: "bye".into() };
        for message in [
            // The fragments divide the two bytes of an "é".
            Message::Frame(Frame::message(&b"caf\xC3"[..], OpCode::Data(Data::Text), false)),
            Message::Ping("between".into()),
            Message::Frame(Frame::message(&b"\xA9"[..], OpCode::Data(Data::Continue), true)),
            Message::Close(Some(close)),
        ] {
            theirs.send(message).await.unwrap();
        }
        let replies = tokio::spawn(theirs.map(Result::unwrap).collect::<Vec<_>>());

        assert_eq!(next(&mut ours).await, Some("café".into()));
        assert_eq!(next(&mut ours).await, None);
        let frame = ours.close_frame().unwrap();
        assert_eq!((u16::from(frame.code()), frame.reason()), (4001, "bye"));
        let replies = replies.await.unwrap();
        let [Message::Pong(payload), Message::Close(Some(reply))] = &replies[..] else { panic!("{replies:?}") };
        assert_eq!((&payload[..], u16::from(reply.code)), (&b"between"[..], 4001));
    }
}

#[tokio::test]
async fn a_uri_is_a_target() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let uri: Uri = format!("ws://{}/feed?from=1", listener.local_addr().unwrap()).parse().unwrap();
    let accept = async || {
        let incoming = Server::default().read_request(listener.accept().await.unwrap().0).await.unwrap();
        assert_eq!(incoming.request().uri(), "/feed?from=1");
        incoming.accept().await.unwrap()
    };
    tokio::join!(tokio_tungstenite::connect_async(&uri), accept()).0.unwrap();
    tokio::join!(halyard_ws::connect(&uri), accept()).0.unwrap();
    tokio::join!(halyard_ws::connect(uri), accept()).0.unwrap();
    let error = halyard_ws::connect(Uri::from_static("/feed")).await.unwrap_err();
    assert!(matches!(error, Error::Connect(error) if error.stage() == Stage::Url));
}
