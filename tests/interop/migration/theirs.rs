//! The left columns of the guide's tables of names. Compiling this file is the test.
#![allow(dead_code, unused_must_use)]

use futures_util::stream::{FusedStream, SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::error::{CapacityError, ProtocolError};
use tokio_tungstenite::tungstenite::handshake::client::{Request, generate_key};
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::handshake::server::NoCallback;
use tokio_tungstenite::tungstenite::http::Uri;
use tokio_tungstenite::tungstenite::protocol::frame::Frame;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{self, Bytes, ClientRequestBuilder, Error, Message, Utf8Bytes};
use tokio_tungstenite::{
    MaybeTlsStream, WebSocketStream, accept_async, accept_hdr_async, client_async, connect_async,
    connect_async_with_config,
};

type Connection = WebSocketStream<MaybeTlsStream<TcpStream>>;

async fn connecting(url: &str, uri: Uri, request: Request, config: Option<WebSocketConfig>) -> tungstenite::Result<()> {
    let (ws, response) = connect_async(url).await?;
    drop((ws, response));
    connect_async(request).await?;
    connect_async_with_config(url, config, true).await?;
    let (name, value) = ("name", "value");
    ClientRequestBuilder::new(uri).with_header(name, value).with_sub_protocol(name);
    Ok(())
}

fn opening(url: &str, stream: fn() -> TcpStream, callback: NoCallback, role: Role, leftover: Vec<u8>, key: &[u8]) {
    let io = stream();
    client_async(url, io);
    let io = stream();
    accept_async(io);
    let io = stream();
    accept_hdr_async(io, callback);
    let io = stream();
    WebSocketStream::from_partially_read(io, leftover, role, None);
    drop((generate_key(), derive_accept_key(key)));
}

async fn using(mut ws: WebSocketStream<TcpStream>, frame: CloseFrame, payload: Bytes) {
    ws.next().await;
    ws.send(Message::text("hi")).await;
    ws.send(Message::Ping(payload)).await;
    ws.close(Some(frame)).await;
    ws.get_ref().peer_addr();
    ws.is_terminated();
    let (sink, stream): (SplitSink<_, Message>, SplitStream<_>) = ws.split();
    sink.reunite(stream);
}

fn messages(message: Message, text: Utf8Bytes, frame: Frame) {
    matches!(message, Message::Ping(_) | Message::Pong(_) | Message::Close(_));
    message.to_text();
    message.into_data();
    drop(Message::Frame(frame));
    let _: &[u8] = text.as_ref();
}

fn settings(config: WebSocketConfig, size: usize) {
    config.max_message_size(Some(size));
    config.max_frame_size(Some(size));
    config.read_buffer_size(size);
    config.write_buffer_size(size);
    config.max_write_buffer_size(size);
    config.accept_unmasked_frames(true);
}

/// Has no catch-all, so that the guide's table leaves out no variant.
fn errors(error: Error) {
    match error {
        Error::ConnectionClosed | Error::AlreadyClosed | Error::Protocol(ProtocolError::SendAfterClosing) => {}
        Error::Protocol(ProtocolError::ResetWithoutClosingHandshake) | Error::Protocol(_) | Error::Utf8(_) => {}
        Error::Capacity(CapacityError::MessageTooLong { .. }) | Error::Capacity(CapacityError::TooManyHeaders) => {}
        Error::Http(response) => drop(response),
        Error::Url(_) | Error::Tls(_) | Error::HttpFormat(_) | Error::Io(_) => {}
        Error::WriteBufferFull(_) | Error::AttackAttempt => {}
    }
}
