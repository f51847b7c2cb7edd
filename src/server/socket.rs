//! The kinds of socket that a listener accepts from.

use std::io;
use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpSocket, TcpStream, ToSocketAddrs, lookup_host};

/// Room for every client reconnecting at once. The system lowers it to its own limit.
const BACKLOG: u32 = 65_535;

/// A socket that [`Server::listen`](super::Server::listen) can take over: a `TcpListener` or a `UnixListener`, from
/// Tokio or the standard library. No other type can implement this.
pub trait ListeningSocket: Sealed<Self::Addr> {
    /// The type of the socket's own address.
    type Addr;
}

mod sealed {
    pub trait Sealed<A> {
        fn into_socket(self) -> std::io::Result<(Socket, A)>;
    }

    #[derive(Debug)]
    pub enum Socket {
        Tcp(tokio::net::TcpListener),
        #[cfg(unix)]
        Unix(tokio::net::UnixListener),
    }
}

use sealed::Sealed;
pub(super) use sealed::Socket;

pub(super) enum Stream {
    Tcp(TcpStream),
    #[cfg(unix)]
    Unix(tokio::net::UnixStream),
}

impl Socket {
    pub(super) async fn accept(&self) -> io::Result<(Stream, Option<SocketAddr>)> {
        match self {
            Self::Tcp(socket) => socket.accept().await.map(|(tcp, peer)| (Stream::Tcp(tcp), Some(peer))),
            #[cfg(unix)]
            Self::Unix(socket) => socket.accept().await.map(|(stream, _)| (Stream::Unix(stream), None)),
        }
    }
}

/// Listens on the first of these addresses that can be bound.
pub(super) async fn bind(addresses: impl ToSocketAddrs, nodelay: bool) -> io::Result<TcpListener> {
    let mut failure = io::Error::new(io::ErrorKind::InvalidInput, "there is no address to listen on");
    for address in lookup_host(addresses).await? {
        match listen(address, nodelay) {
            Ok(socket) => return Ok(socket),
            Err(error) => failure = io::Error::new(error.kind(), format!("cannot listen on {address}: {error}")),
        }
    }
    Err(failure)
}

fn listen(address: SocketAddr, nodelay: bool) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Lets a restarted server bind at once. On Windows it would let another process take over the port.
    socket.set_reuseaddr(!cfg!(windows))?;
    socket.set_nodelay(nodelay)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

impl ListeningSocket for TcpListener {
    type Addr = SocketAddr;
}

impl Sealed<SocketAddr> for TcpListener {
    fn into_socket(self) -> io::Result<(Socket, SocketAddr)> {
        let address = self.local_addr()?;
        Ok((Socket::Tcp(self), address))
    }
}

impl ListeningSocket for std::net::TcpListener {
    type Addr = SocketAddr;
}

impl Sealed<SocketAddr> for std::net::TcpListener {
    fn into_socket(self) -> io::Result<(Socket, SocketAddr)> {
        self.set_nonblocking(true)?;
        TcpListener::from_std(self)?.into_socket()
    }
}

#[cfg(unix)]
mod unix {
    use std::io;
    use std::os::unix::net::{self, SocketAddr};

    use tokio::net::UnixListener;

    use super::{ListeningSocket, Sealed, Socket};

    impl ListeningSocket for UnixListener {
        type Addr = SocketAddr;
    }

    impl Sealed<SocketAddr> for UnixListener {
        fn into_socket(self) -> io::Result<(Socket, SocketAddr)> {
            let address = self.local_addr()?.into();
            Ok((Socket::Unix(self), address))
        }
    }

    impl ListeningSocket for net::UnixListener {
        type Addr = SocketAddr;
    }

    impl Sealed<SocketAddr> for net::UnixListener {
        fn into_socket(self) -> io::Result<(Socket, SocketAddr)> {
            self.set_nonblocking(true)?;
            UnixListener::from_std(self)?.into_socket()
        }
    }
}
