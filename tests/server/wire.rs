//! A client made of literal bytes, so that tests do not lean on the code they test.

use std::net::SocketAddr;
use std::time::Duration;

use halyard_ws::error::HandshakeError;
use halyard_ws::server::Incoming;
use halyard_ws::{Error, Server, WebSocket};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream, duplex};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::programs::PATIENCE;

/// The request of RFC 6455 section 1.2, without its optional fields.
pub(crate) const REQUEST: &str = "GET /chat HTTP/1.1\r\nHost: server.example.com\r\nUpgrade: websocket\r\n\
    Connection: Upgrade\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n\r\n";
/// The request of the hixie draft's section 1.2.
pub(crate) const HIXIE_REQUEST: &str = "GET /demo HTTP/1.1\r\nUpgrade: WebSocket\r\nConnection: Upgrade\r\n\
    Host: example.com\r\nOrigin: http://example.com\r\nWebSocket-Protocol: sample\r\n\r\n";
/// "Hello" from a client and from a server, as in RFC 6455 section 5.7.
pub(crate) const MASKED_HELLO: &[u8] = b"\x81\x85\x37\xfa\x21\x3d\x7f\x9f\x4d\x51\x58";
pub(crate) const HELLO: &[u8] = b"\x81\x05Hello";

/// [`REQUEST`] with one more field.
pub(crate) fn with(field: &str) -> String {
    edited("\r\n\r\n", &format!("\r\n{field}\r\n\r\n"))
}

pub(crate) fn edited(from: &str, to: &str) -> String {
    assert!(REQUEST.contains(from), "{from}");
    REQUEST.replacen(from, to, 1)
}

/// The head of a response.
#[derive(Debug)]
pub(crate) struct Head(pub(crate) String);

impl Head {
    pub(crate) async fn read(io: &mut (impl AsyncRead + Unpin)) -> Self {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            head.push(timeout(PATIENCE, io.read_u8()).await.expect("no response in time").expect("no whole response"));
        }
        Self(String::from_utf8(head).unwrap())
    }

    pub(crate) fn status(&self) -> u16 {
        self.0.strip_prefix("HTTP/1.1 ").unwrap()[..3].parse().unwrap()
    }

    pub(crate) fn field(&self, name: &str) -> Option<&str> {
        let mut fields = self.0.lines().filter_map(|line| line.split_once(": "));
        fields.find(|field| field.0.eq_ignore_ascii_case(name)).map(|field| field.1)
    }
}

/// A transport on which the client has already sent these bytes, and the client's end of it.
pub(crate) async fn sent(request: impl AsRef<[u8]>) -> (DuplexStream, DuplexStream) {
    let (io, mut client) = duplex(1 << 20);
    client.write_all(request.as_ref()).await.unwrap();
    (io, client)
}

pub(crate) async fn accepted(
    server: &Server,
    request: impl AsRef<[u8]>,
) -> (WebSocket<DuplexStream>, Head, DuplexStream) {
    let (io, mut client) = sent(&request).await;
    let shown = String::from_utf8_lossy(request.as_ref());
    let ws = server.accept(io).await.unwrap_or_else(|error| panic!("{error}: {shown}"));
    let head = Head::read(&mut client).await;
    assert_eq!(head.status(), 101);
    (ws, head, client)
}

/// Checks that the client can read the error's status and message, followed by the end of the stream.
pub(crate) async fn refused(server: &Server, request: impl AsRef<[u8]>) -> (HandshakeError, Head) {
    let (io, mut client) = sent(&request).await;
    client.shutdown().await.unwrap();
    let Err(Error::Handshake(error)) = server.accept(io).await else {
        panic!("not refused: {}", String::from_utf8_lossy(request.as_ref()))
    };
    let (head, body) = (Head::read(&mut client).await, rest(&mut client).await);
    assert_eq!((head.status(), &body), (error.status().as_u16(), &format!("{error}\n")));
    assert_eq!(head.field("content-length").unwrap(), body.len().to_string());
    (error, head)
}

/// Everything up to the end of the stream.
pub(crate) async fn rest(io: &mut (impl AsyncRead + Unpin)) -> String {
    let mut text = String::new();
    timeout(PATIENCE, io.read_to_string(&mut text)).await.expect("the stream did not end in time").unwrap();
    text
}

pub(crate) async fn expect(io: &mut (impl AsyncRead + Unpin), expected: &[u8]) {
    let mut received = vec![0; expected.len()];
    timeout(PATIENCE, io.read_exact(&mut received)).await.expect("nothing arrived in time").unwrap();
    assert_eq!(received, expected);
}

pub(crate) async fn expect_echo(io: &mut (impl AsyncRead + AsyncWrite + Unpin)) {
    io.write_all(MASKED_HELLO).await.unwrap();
    expect(io, HELLO).await;
}

pub(crate) async fn ask(address: SocketAddr, request: impl AsRef<[u8]>) -> (Head, TcpStream) {
    let mut tcp = TcpStream::connect(address).await.unwrap();
    tcp.write_all(request.as_ref()).await.unwrap();
    (Head::read(&mut tcp).await, tcp)
}

/// A connection that has been accepted and has echoed a message.
pub(crate) async fn open(address: SocketAddr) -> TcpStream {
    let (head, mut tcp) = ask(address, REQUEST).await;
    assert_eq!(head.status(), 101);
    expect_echo(&mut tcp).await;
    tcp
}

pub(crate) async fn echo(incoming: Incoming) -> Result<(), Error> {
    echo_messages(incoming.accept().await?).await
}

pub(crate) async fn echo_messages(mut ws: WebSocket) -> Result<(), Error> {
    while let Some(message) = ws.recv().await {
        ws.feed(message?).await?;
    }
    Ok(())
}

/// Runs the accept loop until the test ends.
pub(crate) async fn serve<F>(server: &Server, handler: impl Fn(Incoming) -> F + Send + Sync + 'static) -> SocketAddr
where
    F: Future<Output = Result<(), Error>> + Send + 'static,
{
    let listener = server.bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr();
    tokio::spawn(listener.serve(handler));
    address
}

/// Sends the address that the request and the connection both report, or `unknown`, and then echoes.
pub(crate) async fn tell_peer(incoming: Incoming) -> Result<(), Error> {
    let peer = incoming.peer_addr();
    let mut ws = incoming.accept().await?;
    assert_eq!(ws.peer_addr(), peer);
    ws.send(peer.map_or("unknown".to_owned(), |peer| peer.to_string())).await?;
    echo_messages(ws).await
}

/// The payload of the next frame, which must be short and begin with this byte.
pub(crate) async fn short_frame(io: &mut (impl AsyncRead + Unpin), first: u8) -> Vec<u8> {
    expect(io, &[first]).await;
    let mut payload = vec![0; io.read_u8().await.unwrap().into()];
    io.read_exact(&mut payload).await.unwrap();
    payload
}

/// Expects a 101, and gives what [`tell_peer`] sends after it.
pub(crate) async fn told_peer(io: &mut (impl AsyncRead + Unpin)) -> String {
    assert_eq!(Head::read(io).await.status(), 101);
    String::from_utf8(short_frame(io, 0x81).await).unwrap()
}

pub(crate) async fn expect_close(io: &mut (impl AsyncRead + Unpin), code: u16) {
    assert_eq!(short_frame(io, 0x88).await[..2], code.to_be_bytes());
}

/// Sends Close 1001, and expects the server to end the transport.
pub(crate) async fn answer_close(mut io: impl AsyncRead + AsyncWrite + Unpin) {
    io.write_all(b"\x88\x82\0\0\0\0\x03\xe9").await.unwrap();
    assert_eq!(rest(&mut io).await, "");
}

pub(crate) async fn eventually(mut holds: impl FnMut() -> bool) {
    let waiting = async {
        while !holds() {
            sleep(Duration::from_millis(2)).await;
        }
    };
    timeout(PATIENCE, waiting).await.expect("it never came true");
}
