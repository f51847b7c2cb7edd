//! Pairs of connections, and the smallest programs that run on them.

use std::time::Duration;

use halyard_ws::client::ClientBuilder;
use halyard_ws::http::HeaderMap;
use halyard_ws::server::ServerBuilder;
use halyard_ws::{Client, Error, Message, Server, WebSocket};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, DuplexStream, duplex};
use tokio::net::{TcpListener, TcpStream};

pub type Ws = WebSocket<DuplexStream>;

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Io for T {}

pub fn client<S: Io>(builder: ClientBuilder, io: S) -> WebSocket<S> {
    builder.build().unwrap().adopt(io, &HeaderMap::new(), []).unwrap()
}

pub fn server<S: Io>(builder: ServerBuilder, io: S) -> WebSocket<S> {
    builder.build().unwrap().adopt(io, &HeaderMap::new(), []).unwrap()
}

/// A client and a server with the default settings.
pub fn join<S: Io>((near, far): (S, S)) -> (WebSocket<S>, WebSocket<S>) {
    (client(Client::builder(), near), server(Server::builder(), far))
}

pub fn pair() -> (Ws, Ws) {
    join(duplex(4096))
}

pub async fn sockets() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (near, (far, _)) =
        tokio::try_join!(TcpStream::connect(listener.local_addr().unwrap()), listener.accept()).unwrap();
    (near, far)
}

/// Makes a paused clock run at most 200 times as fast as the kernel's, which then keeps up with it.
pub fn pace_the_clock() {
    tokio::spawn(async {
        loop {
            tokio::time::sleep(millis(50)).await;
            std::thread::sleep(Duration::from_micros(250));
        }
    });
}

pub async fn echo<S: Io>(mut ws: WebSocket<S>) -> Result<(), Error> {
    while let Some(message) = ws.recv().await {
        ws.feed(message?).await?;
    }
    Ok(())
}

pub async fn message<S: Io>(ws: &mut WebSocket<S>) -> Message {
    ws.recv().await.expect("the stream ended").unwrap()
}

/// The first byte of the next frame, which must be short.
pub async fn next_frame(io: &mut impl Io) -> u8 {
    let (first, second) = (io.read_u8().await.unwrap(), io.read_u8().await.unwrap());
    io.read_exact(&mut vec![0; usize::from(second & 0x7F) + 4 * usize::from(second >> 7)]).await.unwrap();
    first
}

pub const PING: u8 = 0x89;
pub const PONG: u8 = 0x8A;
/// Frames as a client sends them, with a key of zeros.
pub const MASKED_TEXT: &[u8] = b"\x81\x81\0\0\0\0a";
pub const MASKED_PING: &[u8] = b"\x89\x80\0\0\0\0";

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}
