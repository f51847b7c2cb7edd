//! What only a real kernel and real TLS show.

use halyard_ws::{Error, Server};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::peer::*;

#[tokio::test]
async fn the_peer_reads_the_close_although_300_kb_follow_its_violation() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut peer = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let mut ws = Server::builder().build().unwrap().adopt(listener.accept().await.unwrap().0, &agreed(""), []).unwrap();
    let server = tokio::spawn(async move { ws.recv().await });
    // A reset would fail one of these writes.
    for _ in 0..30 {
        peer.write_all(&[0xFF; 10_000]).await.unwrap();
        tokio::task::yield_now().await;
    }
    let mut answer = Vec::new();
    peer.read_to_end(&mut answer).await.unwrap();
    assert_eq!((answer[0], &answer[2..4]), (CLOSE, &1002u16.to_be_bytes()[..]));
    drop(peer);
    assert!(matches!(server.await.unwrap(), Some(Err(Error::Protocol(_)))));
}

#[cfg(feature = "tls")]
async fn tls_pair(capacity: usize) -> (Ws, Ws) {
    let (ca, (near, far)) = (crate::certs::TestCa::new(), tokio::io::duplex(capacity));
    let client = halyard_ws::Client::builder().tls(ca.client_tls()).build().unwrap();
    let server = Server::builder().tls(ca.server_tls()).build().unwrap();
    tokio::try_join!(client.connect_over(near, "wss://localhost/"), server.accept(far)).unwrap()
}

#[cfg(feature = "tls")]
#[tokio::test(start_paused = true)]
async fn the_tail_of_a_message_leaves_rustls_while_the_application_only_reads() {
    let (start, (mut client, mut server)) = (tokio::time::Instant::now(), tls_pair(3000).await);
    server.feed(noise(4 << 20)).await.unwrap();
    tokio::spawn(server.drain());
    assert!(message(&mut client).await.as_bytes() == noise(4 << 20));
    assert_eq!(start.elapsed(), secs(0));
}

#[cfg(feature = "tls")]
#[tokio::test(start_paused = true)]
async fn tls_without_close_notify_is_clean_only_after_a_close() {
    for closes in [true, false] {
        let (mut client, mut server) = tls_pair(ROOMY).await;
        if closes {
            server.start_close(1000, "").await.unwrap();
        }
        drop(server);
        let end = client.recv().await;
        assert!(if closes { end.is_none() } else { matches!(end, Some(Err(Error::ConnectionLost))) }, "{end:?}");
    }
}
