//! The right columns of the guide's tables of names. Compiling this file is the test.
#![allow(dead_code, unused_must_use)]

use futures_util::StreamExt;
use futures_util::stream::FusedStream;
use halyard_ws::client::{ClientBuilder, Target};
use halyard_ws::error::{ConnectError, HandshakeError, Stage, Violation};
use halyard_ws::handshake::{derive_accept_key, generate_key};
use halyard_ws::http::{HeaderMap, Request, Response};
use halyard_ws::server::{Incoming, ServerBuilder};
use halyard_ws::{
    Bytes, Client, CloseCode, Error, Event, Message, Reader, Server, Text, WebSocket, Writer, accept, connect,
};
use tokio::net::TcpStream;

async fn connecting(url: &str, request: Request<()>) -> halyard_ws::Result<()> {
    let ws: WebSocket = connect(url).await?;
    ws.response();
    connect(request).await?;
    let client = Client::builder().build()?;
    client.connect(url).await?;
    client.connect_framed(url).await?;
    let (name, value) = ("name", "value");
    Target::new(url).header(name, value).subprotocols([name]);
    Ok(())
}

fn opening(url: &str, stream: fn() -> TcpStream, client: Client, server: Server, headers: HeaderMap, key: &[u8]) {
    let leftover = [];
    let io = stream();
    client.connect_over(io, url);
    let io = stream();
    accept(io);
    let io = stream();
    server.read_request(io);
    let io = stream();
    server.adopt(io, &headers, leftover);
    let io = stream();
    client.adopt(io, &headers, leftover);
    drop((generate_key(), derive_accept_key(key)));
}

fn deciding(next: fn() -> Incoming, response: Response<String>) {
    let incoming = next();
    incoming.accept();
    let incoming = next();
    incoming.refuse(response);
    let incoming = next();
    incoming.accept_framed();
}

fn sockets(builder: ClientBuilder) {
    let (configure, connect) = (|_: &_, _| Ok(()), |host, port| TcpStream::connect((host, port)));
    let builder = builder.configure_socket(configure);
    #[cfg(unix)]
    let builder = {
        let path = "socket";
        builder.unix_socket(path)
    };
    builder.connector(connect);
}

async fn using(open: fn() -> WebSocket, code: CloseCode, reason: &str, payload: Bytes) {
    let mut ws = open();
    ws.next().await;
    ws.send(Message::text("hi")).await;
    ws.recv().await;
    ws.send("hi").await;
    ws.recv_event().await;
    ws.ping(payload).await;
    ws.stream_text();
    ws.stream_binary();
    ws.close_with(code, reason).await;
    ws.close_frame();
    ws.peer_addr();
    ws.get_ref();
    ws.is_terminated();
    let (writer, reader): (Writer, Reader) = ws.split();
    let _: Option<WebSocket> = writer.reunite(reader).ok();
    let ws = open();
    ws.spawn();
    let ws = open();
    matches!(ws.into_events().next().await, Some(Ok(Event::Close(_))));
}

fn messages(message: Message, text: Text) {
    message.as_text();
    message.into_bytes();
    text.as_bytes();
    let message = Message::Text(text);
    message.into_text();
}

fn settings(new: fn() -> ServerBuilder, names: [&str; 1], size: usize) {
    let builder = new();
    builder.subprotocols(names);
    let builder = new();
    builder.max_message_size(size);
    let builder = new();
    builder.write_queue_size(size);
}

fn errors(error: Error) {
    let _ = |error: ConnectError| error.response().is_some() || matches!(error.stage(), Stage::Url | Stage::Tls);
    match error {
        Error::Connect(error) => drop(error),
        Error::Closed | Error::ConnectionLost | Error::MessageTooBig { .. } | Error::NotText => {}
        Error::Protocol(Violation::InvalidUtf8) | Error::Protocol(_) => {}
        Error::Handshake(HandshakeError::TooManyFields { .. } | HandshakeError::HeadTooLarge { .. }) => {}
        Error::Handshake(_) | Error::Config(_) | Error::Io(_) | Error::Timeout(_) => {}
        _ => {}
    }
}

#[cfg(feature = "axum")]
async fn with_axum(request: halyard_ws::axum::WebSocketRequest, server: Server) {
    let handler = async |ws: WebSocket| _ = ws.subprotocol();
    let request = {
        let callback = drop;
        request.on_failed_upgrade(callback)
    };
    let callback = |_: &dyn std::fmt::Display| {};
    let request = request.on_handler_error(callback);
    request.on_upgrade(&server, handler);
    server.shutdown().await;
}
