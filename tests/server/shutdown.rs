//! Graceful shutdown of the accept loop.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use halyard_ws::server::Incoming;
use halyard_ws::{Error, Server};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use crate::listener::{expect_dropped, stalled};
use crate::programs::PATIENCE;
use crate::wire::*;

const HOUR: Duration = Duration::from_secs(3600);

/// A loop whose deadlines are all too long to help a test along. Dropping the sender shuts it down.
async fn start<F>(
    handler: impl Fn(Incoming) -> F + Send + Sync + 'static,
) -> (SocketAddr, oneshot::Sender<()>, JoinHandle<()>)
where
    F: Future<Output = Result<(), Error>> + Send + 'static,
{
    let server = Server::builder().open_timeout(HOUR).close_timeout(HOUR).shutdown_timeout(HOUR).build().unwrap();
    let (stop, stopped) = oneshot::channel();
    let listener = server.bind("127.0.0.1:0").await.unwrap().shutdown_on(stopped);
    (listener.local_addr(), stop, tokio::spawn(listener.serve(handler)))
}

async fn expect_going_away(tcp: &mut TcpStream) {
    expect(tcp, b"\x88").await;
    let mut payload = vec![0; tcp.read_u8().await.unwrap().into()];
    tcp.read_exact(&mut payload).await.unwrap();
    assert_eq!(payload[..2], 1001u16.to_be_bytes());
}

async fn answer_close(mut tcp: TcpStream) {
    tcp.write_all(b"\x88\x82\0\0\0\0\x03\xe9").await.unwrap();
    assert_eq!(rest(&mut tcp).await, "");
}

#[tokio::test(flavor = "multi_thread")]
async fn every_connection_gets_1001_and_handlers_finish() {
    let finished = Arc::new(AtomicUsize::new(0));
    let counter = finished.clone();
    let (address, stop, serving) = start(move |incoming| {
        let counter = counter.clone();
        async move {
            echo(incoming).await?;
            sleep(Duration::from_millis(50)).await;
            counter.fetch_add(1, Ordering::SeqCst);
            Ok(())
        }
    })
    .await;
    let clients = futures_util::future::join_all((0..20).map(|_| open(address))).await;
    drop(stop);
    for mut tcp in clients {
        expect_going_away(&mut tcp).await;
        assert!(!serving.is_finished());
        answer_close(tcp).await;
    }
    timeout(PATIENCE, serving).await.unwrap().unwrap();
    assert_eq!(finished.load(Ordering::SeqCst), 20);
}

#[tokio::test]
async fn a_connection_that_left_its_handler_is_closed_and_waited_for() {
    let (address, stop, serving) = start(async |incoming: Incoming| {
        tokio::spawn(echo_messages(incoming.accept().await?));
        Ok(())
    })
    .await;
    let mut tcp = open(address).await;
    drop(stop);
    expect_going_away(&mut tcp).await;
    TcpStream::connect(address).await.expect_err("still listening");
    assert!(!serving.is_finished());
    answer_close(tcp).await;
    timeout(PATIENCE, serving).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_handshake_under_way_gets_1001_and_a_silent_one_is_dropped() {
    let (address, stop, serving) = start(echo).await;
    let (mut silent, mut late, mut first) = (stalled(address).await, stalled(address).await, open(address).await);
    drop(stop);
    expect_going_away(&mut first).await;
    late.write_all(b"\r\n\r\n").await.unwrap();
    assert_eq!(Head::read(&mut late).await.status(), 101);
    expect_going_away(&mut late).await;
    tokio::join!(answer_close(first), answer_close(late), expect_dropped(&mut silent));
    timeout(PATIENCE, serving).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_handler_that_never_ends_is_waited_for_until_the_deadline() {
    let (address, stop, serving) = start(async |incoming: Incoming| {
        let _ws = incoming.accept().await?;
        std::future::pending().await
    })
    .await;
    let _client = ask(address, REQUEST).await;
    tokio::time::pause();
    let start = Instant::now();
    drop(stop);
    serving.await.unwrap();
    assert_eq!(start.elapsed().as_secs(), HOUR.as_secs());
}

#[tokio::test]
async fn dropping_the_loop_drops_handshakes_and_leaves_connections() {
    let (address, _stop, serving) = start(echo).await;
    let (mut pending, mut established) = (stalled(address).await, open(address).await);
    serving.abort();
    expect_dropped(&mut pending).await;
    expect_echo(&mut established).await;
}
