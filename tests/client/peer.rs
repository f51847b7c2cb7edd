//! Servers for the client to meet.

use std::fmt::Debug;
use std::net::SocketAddr;

use futures_util::{SinkExt, StreamExt};
use halyard_ws::client::{ClientBuilder, Target};
use halyard_ws::error::ConnectError;
use halyard_ws::{Client, Error, Message, WebSocket};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

/// Its label is too long for DNS, so that resolving it fails without a query.
pub(crate) const UNRESOLVABLE: &str = "a-label-of-more-than-sixty-three-bytes-cannot-be-put-into-any-dns-query.invalid";

pub(crate) struct Exchange {
    pub(crate) outcome: Result<WebSocket<DuplexStream>, Error>,
    pub(crate) request: String,
    pub(crate) server: DuplexStream,
}

/// Settings that the environment's proxy variables do not reach.
pub(crate) fn direct() -> ClientBuilder {
    Client::builder().no_proxy()
}

/// Like [`direct`], with a resolver that knows no name, so that a URL that is misread goes nowhere.
pub(crate) fn offline() -> ClientBuilder {
    direct().resolver(|_, _| async { Ok([]) })
}

/// One handshake in memory, with a server that writes `answer(request)` and stays connected.
pub(crate) async fn exchange<A: AsRef<[u8]>>(
    client: ClientBuilder,
    target: impl Into<Target>,
    answer: impl FnOnce(&str) -> A,
) -> Exchange {
    let (client, (io, mut server)) = (client.build().unwrap(), tokio::io::duplex(1 << 20));
    let (outcome, request) = tokio::join!(client.connect_over(io, target), async {
        let request = read_head(&mut server).await;
        server.write_all(answer(&request).as_ref()).await.unwrap();
        request
    });
    Exchange { outcome, request, server }
}

/// Runs `handler` for each connection until the test ends.
pub(crate) async fn serve<F: Future<Output = ()> + Send + 'static>(
    mut handler: impl FnMut(TcpStream) -> F + Send + 'static,
) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        loop {
            tokio::spawn(handler(listener.accept().await.unwrap().0));
        }
    });
    address
}

/// A server that writes `answer(request)`, passes the request on, and hangs up once the client sends anything more.
pub(crate) async fn scripted<A: AsRef<[u8]> + Send>(
    answer: impl Fn(&str) -> A + Clone + Send + 'static,
) -> (SocketAddr, UnboundedReceiver<String>) {
    let (sender, requests) = unbounded_channel();
    let address = serve(move |mut tcp| {
        let (answer, sender) = (answer.clone(), sender.clone());
        async move {
            let request = read_head(&mut tcp).await;
            let answer = answer(&request);
            let _ = sender.send(request);
            tcp.write_all(answer.as_ref()).await.unwrap();
            let _ = tcp.read(&mut [0; 1024]).await;
        }
    });
    (address.await, requests)
}

pub(crate) async fn echo(io: impl AsyncRead + AsyncWrite + Unpin) {
    let mut ws = tokio_tungstenite::accept_async(io).await.unwrap();
    while let Some(Ok(message)) = ws.next().await {
        if message.is_text() {
            ws.send(message).await.unwrap();
        }
    }
}

/// An HTTP proxy that answers for every server itself.
pub(crate) async fn tunnel_to_echo(mut io: impl AsyncRead + AsyncWrite + Unpin) {
    assert!(read_head(&mut io).await.starts_with("CONNECT "));
    io.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
    io.flush().await.unwrap();
    echo(io).await;
}

#[cfg(feature = "tls")]
pub(crate) async fn secure_echo_server(ca: &crate::certs::TestCa) -> SocketAddr {
    let acceptor = tokio_rustls::TlsAcceptor::from(std::sync::Arc::new(ca.localhost().rustls_server_config()));
    serve(move |tcp| {
        let accepting = acceptor.accept(tcp);
        async {
            if let Ok(tls) = accepting.await {
                echo(tls).await;
            }
        }
    })
    .await
}

pub(crate) async fn assert_echoes<S: AsyncRead + AsyncWrite + Unpin>(mut ws: WebSocket<S>) {
    ws.send("hello").await.unwrap();
    assert_eq!(ws.recv().await.unwrap().unwrap(), Message::from("hello"));
    ws.close().await.unwrap();
}

pub(crate) async fn read_head(io: &mut (impl AsyncRead + Unpin)) -> String {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(io.read_u8().await.unwrap());
    }
    head.into_iter().map(char::from).collect()
}

/// The first field with exactly this spelling of its name.
pub(crate) fn field<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}

pub(crate) fn accept_value(request: &str) -> String {
    derive_accept_key(field(request, "Sec-WebSocket-Key").unwrap().as_bytes())
}

pub(crate) fn switching(request: &str) -> String {
    switching_with(request, "")
}

/// A correct 101, with `extra` lines.
pub(crate) fn switching_with(request: &str, extra: &str) -> String {
    let fixed = "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade";
    format!("{fixed}\r\nSec-WebSocket-Accept: {}\r\n{extra}\r\n", accept_value(request))
}

/// A 101, then a Close frame.
pub(crate) fn switching_then_close(request: &str, code: u16) -> Vec<u8> {
    [switching(request).as_bytes(), b"\x88\x02", &code.to_be_bytes()].concat()
}

pub(crate) fn refusal(status: u16, extra: &str) -> String {
    format!("HTTP/1.1 {status} No\r\nContent-Length: 0\r\n{extra}\r\n")
}

#[track_caller]
pub(crate) fn failure<T: Debug>(outcome: Result<T, Error>) -> ConnectError {
    match outcome {
        Err(Error::Connect(error)) => error,
        other => panic!("expected a failure to connect, got {other:?}"),
    }
}

/// The stage and the cause, as in `Upgrade WrongAccept`.
#[track_caller]
pub(crate) fn fault<T: Debug>(outcome: Result<T, Error>) -> String {
    let error = failure(outcome);
    assert!(error.to_string().ends_with(&error.cause().to_string()));
    format!("{:?} {:?}", error.stage(), error.cause())
}

#[track_caller]
pub(crate) fn bad_setting<T: Debug>(outcome: Result<T, Error>) -> String {
    match outcome {
        Err(Error::Config(error)) => error.setting().to_owned(),
        other => panic!("expected a bad setting, got {other:?}"),
    }
}
