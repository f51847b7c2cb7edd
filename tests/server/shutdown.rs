//! Graceful shutdown of a listener, and of a whole server.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use halyard_ws::error::HandshakeError;
use halyard_ws::server::Incoming;
use halyard_ws::{CloseCode, Error, Server};
use tokio::io::{AsyncWriteExt, DuplexStream};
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
        expect_close(&mut tcp, 1001).await;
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
    expect_close(&mut tcp, 1001).await;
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
    expect_close(&mut first, 1001).await;
    late.write_all(b"\r\n\r\n").await.unwrap();
    assert_eq!(Head::read(&mut late).await.status(), 101);
    expect_close(&mut late, 1001).await;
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

/// Clients of `server` whose connections are being read.
async fn crowd(server: &Server, size: usize) -> Vec<DuplexStream> {
    let mut clients = Vec::new();
    for _ in 0..size {
        let (mut ws, _, client) = accepted(server, REQUEST).await;
        tokio::spawn(async move { while ws.recv().await.is_some() {} });
        clients.push(client);
    }
    clients
}

#[tokio::test]
async fn a_listeners_shutdown_leaves_the_rest_of_the_server() {
    let server = Server::builder().shutdown_code(4000).shutdown_timeout(HOUR).build().unwrap();
    let (stop, stopped) = oneshot::channel::<()>();
    let listener = server.bind("127.0.0.1:0").await.unwrap().shutdown_on(stopped);
    let (address, serving) = (listener.local_addr(), tokio::spawn(listener.serve(echo)));
    let other = serve(&server, echo).await;
    let (mut own, mut bystander) = (open(address).await, open(other).await);
    drop(stop);
    expect_close(&mut own, 4000).await;
    answer_close(own).await;
    timeout(PATIENCE, serving).await.unwrap().unwrap();
    expect_echo(&mut bystander).await;
    open(other).await;
}

#[tokio::test]
async fn a_servers_shutdown_stops_its_listeners_even_those_that_start_later() {
    let server = Server::builder().shutdown_timeout(HOUR).build().unwrap();
    let address = serve(&server, echo).await;
    timeout(PATIENCE, server.shutdown()).await.unwrap();
    std::net::TcpStream::connect(address).expect_err("still listening");
    timeout(PATIENCE, server.bind("127.0.0.1:0").await.unwrap().serve(echo)).await.unwrap();
}

#[tokio::test]
async fn after_a_shutdown_a_request_gets_503_and_an_adopted_connection_its_close() {
    let server = Server::default();
    server.shutdown().await;
    let (error, head) = refused(&server, REQUEST).await;
    assert!(matches!(error, HandshakeError::ShuttingDown) && head.status() == 503);

    let (io, mut client) = sent("").await;
    let mut ws = server.adopt(io, &Default::default(), []).unwrap();
    tokio::spawn(async move { ws.recv().await });
    expect_close(&mut client, 1001).await;
}

#[tokio::test(start_paused = true)]
async fn closes_are_spread_evenly_over_the_period_with_the_chosen_code() {
    let builder = Server::builder().shutdown_period(Duration::from_secs(50)).shutdown_code(CloseCode::SERVICE_RESTART);
    let server = builder.keepalive_interval(None).build().unwrap();
    let (clients, start) = (crowd(&server, 100).await, Instant::now());
    let closes = futures_util::future::join_all(clients.into_iter().map(async |mut client| {
        expect_close(&mut client, 1012).await;
        answer_close(client).await;
        start.elapsed().as_millis()
    }));
    // A second caller must not double the pace.
    let (mut times, (), ()) = tokio::join!(closes, server.shutdown(), server.shutdown());
    times.sort();
    assert_eq!(times, (0..100).map(|turn| turn * 500).collect::<Vec<_>>());
    assert_eq!(start.elapsed().as_millis(), 49_500);
}

#[tokio::test(start_paused = true)]
async fn the_timeout_counts_from_the_end_of_the_period() {
    let server = Server::builder().shutdown_period(HOUR).shutdown_timeout(HOUR).build().unwrap();
    let _never_read = accepted(&server, REQUEST).await;
    let start = Instant::now();
    server.shutdown().await;
    assert_eq!((start.elapsed(), server.stats().open_connections), (2 * HOUR, 1));
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_that_is_given_up_closes_the_rest_at_once() {
    let server = Server::builder().shutdown_period(Duration::MAX).build().unwrap();
    let (clients, start) = (crowd(&server, 3).await, Instant::now());
    timeout(Duration::from_secs(1), server.shutdown()).await.unwrap_err();
    for mut client in clients {
        expect_close(&mut client, 1001).await;
    }
    assert_eq!(start.elapsed().as_secs(), 1);
}

#[tokio::test]
async fn a_server_serves_again_after_its_listener_has_shut_down() {
    let server = Server::default();
    server.bind("127.0.0.1:0").await.unwrap().shutdown_on(async {}).serve(echo).await;
    open(serve(&server, echo).await).await;
}
