//! Sockets on loopback, and the scripted peer's way to one.

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, DuplexStream, copy, duplex, split};
use tokio::net::{TcpSocket, TcpStream};

use crate::harness::clock;

/// Fixed, because a kernel lets its buffers grow to many megabytes.
const BUFFER: u32 = 128 << 10;

pub async fn pair() -> (TcpStream, TcpStream) {
    clock::pace();
    let [listening, dialling] = [(); 2].map(|()| {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_send_buffer_size(BUFFER).unwrap();
        socket.set_recv_buffer_size(BUFFER).unwrap();
        socket
    });
    listening.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let listener = listening.listen(1).unwrap();
    let (near, (far, _)) =
        tokio::try_join!(dialling.connect(listener.local_addr().unwrap()), listener.accept()).unwrap();
    near.set_nodelay(true).and(far.set_nodelay(true)).unwrap();
    (near, far)
}

/// Carries bytes and their end both ways, so that the peer has the same type and room in every row.
pub fn relay(io: impl AsyncRead + AsyncWrite + Send + 'static, capacity: usize) -> DuplexStream {
    let (peer, inner) = duplex(capacity);
    let ((from_io, to_io), (from_peer, to_peer)) = (split(io), split(inner));
    tokio::spawn(carry(from_io, to_peer));
    tokio::spawn(carry(from_peer, to_io));
    peer
}

async fn carry(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) {
    let _ = copy(&mut from, &mut to).await;
    let _ = to.shutdown().await;
}
