//! How each row of the table makes its connections. All but the first run over TCP on loopback.

#[cfg(any(feature = "tls", feature = "hyper"))]
pub mod handshake;
#[cfg(feature = "hyper")]
pub mod hyper;
mod socket;
#[cfg(feature = "tls")]
pub mod tls;

use halyard_ws::client::ClientBuilder;
use halyard_ws::server::ServerBuilder;
use halyard_ws::{Client, Server, WebSocket};
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream};
use tokio::net::TcpStream;

use crate::harness::{Peer, Ws, agreed, pipe};

/// More than any row holds between a writer and a peer of small capacity that does not read.
pub const OVERFULL: usize = 2 << 20;

/// `capacity` is the room in front of the peer. Only in memory is it all the room that there is.
pub trait Row {
    type Io;

    async fn server(builder: ServerBuilder, capacity: usize, extensions: &str) -> (WebSocket<Self::Io>, Peer);
    async fn client(builder: ClientBuilder, capacity: usize, extensions: &str) -> (WebSocket<Self::Io>, Peer);
    /// A client and a server of this crate.
    async fn pair(capacity: usize) -> (WebSocket<Self::Io>, WebSocket<Self::Io>);
}

pub struct InMemory;

impl Row for InMemory {
    type Io = DuplexStream;

    async fn server(builder: ServerBuilder, capacity: usize, extensions: &str) -> (Ws, Peer) {
        pipe::server_with(builder, capacity, extensions)
    }

    async fn client(builder: ClientBuilder, capacity: usize, extensions: &str) -> (Ws, Peer) {
        pipe::client_with(builder, capacity, extensions)
    }

    async fn pair(capacity: usize) -> (Ws, Ws) {
        pipe::pair(capacity)
    }
}

/// Opens either end of a socket, for this crate or as bare bytes for the scripted peer.
pub trait OverSocket {
    async fn accept(builder: ServerBuilder, tcp: TcpStream, extensions: &str) -> WebSocket;
    async fn connect(builder: ClientBuilder, tcp: TcpStream, extensions: &str) -> WebSocket;
    async fn accept_bare(tcp: TcpStream, extensions: &str) -> impl Bare;
    async fn connect_bare(tcp: TcpStream, extensions: &str) -> impl Bare;
}

pub trait Bare: AsyncRead + AsyncWrite + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + 'static> Bare for T {}

impl<T: OverSocket> Row for T {
    type Io = TcpStream;

    async fn server(builder: ServerBuilder, capacity: usize, extensions: &str) -> (WebSocket, Peer) {
        let (near, far) = socket::pair().await;
        let (ws, bare) = tokio::join!(T::accept(builder, near, extensions), T::connect_bare(far, extensions));
        (ws, Peer::client(socket::relay(bare, capacity)))
    }

    async fn client(builder: ClientBuilder, capacity: usize, extensions: &str) -> (WebSocket, Peer) {
        let (near, far) = socket::pair().await;
        let (ws, bare) = tokio::join!(T::connect(builder, near, extensions), T::accept_bare(far, extensions));
        (ws, Peer::server(socket::relay(bare, capacity)))
    }

    async fn pair(_: usize) -> (WebSocket, WebSocket) {
        let (near, far) = socket::pair().await;
        tokio::join!(T::connect(Client::builder(), near, ""), T::accept(Server::builder(), far, ""))
    }
}

pub struct Tcp;

impl OverSocket for Tcp {
    async fn accept(builder: ServerBuilder, tcp: TcpStream, extensions: &str) -> WebSocket {
        builder.build().unwrap().adopt(tcp, &agreed(extensions), []).unwrap()
    }

    async fn connect(builder: ClientBuilder, tcp: TcpStream, extensions: &str) -> WebSocket {
        builder.build().unwrap().adopt(tcp, &agreed(extensions), []).unwrap()
    }

    async fn accept_bare(tcp: TcpStream, _: &str) -> impl Bare {
        tcp
    }

    async fn connect_bare(tcp: TcpStream, _: &str) -> impl Bare {
        tcp
    }
}
