//! Pairs of connections.

use halyard_ws::client::ClientBuilder;
use halyard_ws::http::HeaderMap;
use halyard_ws::server::ServerBuilder;
use halyard_ws::{Client, Server, WebSocket};
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, duplex};
use tokio::net::{TcpListener, TcpStream};

pub type Ws = WebSocket<DuplexStream>;

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Io for T {}

pub fn adopt_client<S: Io>(builder: ClientBuilder, io: S) -> WebSocket<S> {
    builder.build().unwrap().adopt(io, &HeaderMap::new(), []).unwrap()
}

pub fn adopt_server<S: Io>(builder: ServerBuilder, io: S) -> WebSocket<S> {
    builder.build().unwrap().adopt(io, &HeaderMap::new(), []).unwrap()
}

/// A client and a server with the default settings.
pub fn join<S: Io>((near, far): (S, S)) -> (WebSocket<S>, WebSocket<S>) {
    (adopt_client(Client::builder(), near), adopt_server(Server::builder(), far))
}

/// A client and a server with 4 KiB of room each way.
pub fn pair() -> (Ws, Ws) {
    join(duplex(4096))
}

pub async fn sockets() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (near, (far, _)) =
        tokio::try_join!(TcpStream::connect(listener.local_addr().unwrap()), listener.accept()).unwrap();
    (near, far)
}

#[cfg(feature = "tls")]
pub async fn tls_pair(capacity: usize) -> (Ws, Ws) {
    let (ca, (near, far)) = (crate::certs::TestCa::new(), duplex(capacity));
    let client = Client::builder().tls(ca.client_tls()).build().unwrap();
    let server = Server::builder().tls(ca.server_tls()).build().unwrap();
    tokio::try_join!(client.connect_over(near, "wss://localhost/"), server.accept(far)).unwrap()
}

/// The headers of a response that agrees on these extensions.
pub fn agreed(extensions: &str) -> HeaderMap {
    let mut headers = HeaderMap::new();
    if !extensions.is_empty() {
        headers.insert("sec-websocket-extensions", extensions.parse().unwrap());
    }
    headers
}
