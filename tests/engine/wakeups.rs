//! Whichever task finishes a write, the one that waits for it is woken.

use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};

use futures_util::{SinkExt, StreamExt};
use halyard_ws::Error;
use halyard_ws::error::Timeout;
use tokio::task::{coop, yield_now};
use tokio::time::{Instant, sleep, timeout};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_blocked_sink_is_woken_although_the_streams_task_wrote_last() {
    for reader_stays in [true, false] {
        let (start, (client, mut server)) = (Instant::now(), pair());
        let (mut sink, stream) = StreamExt::split(client);
        let sending = tokio::spawn(async move { sink.send(vec![7; 100_000].into()).await });
        let reading = tokio::spawn(stream.count());
        yield_now().await;
        server.send("first").await.unwrap();
        yield_now().await;
        if !reader_stays {
            reading.abort();
        }
        assert_eq!(message(&mut server).await.as_bytes().len(), 100_000);
        timeout(secs(1), sending).await.expect("the sink was not woken").unwrap().unwrap();
        assert_eq!(start.elapsed(), secs(0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiting_stream_writes_what_the_sink_feeds_or_gives_up_on() {
    let (client, mut server) = pair();
    let (mut sink, stream) = StreamExt::split(client);
    tokio::spawn(stream.count());
    yield_now().await;
    // This sink holds each message back until the next comes.
    sink.feed("fed".into()).await.unwrap();
    sink.feed("next".into()).await.unwrap();
    assert_eq!(timeout(secs(1), message(&mut server)).await.unwrap(), "fed".into());
    assert!(timeout(secs(1), sink.send(vec![7; 100_000].into())).await.is_err());
    assert_eq!(message(&mut server).await, "next".into());
    assert_eq!(timeout(secs(1), message(&mut server)).await.unwrap().as_bytes().len(), 100_000);
}

#[tokio::test(start_paused = true)]
async fn a_deadline_wakes_the_sink_and_the_stream() {
    let (start, (client, _server)) = (Instant::now(), pair());
    let (mut sink, mut stream) = StreamExt::split(client);
    let sending = tokio::spawn(async move { sink.send(vec![7; 100_000].into()).await });
    sleep(secs(1)).await;
    assert!(matches!(stream.next().await, Some(Err(Error::Timeout(Timeout::Write)))));
    assert!(matches!(timeout(secs(1), sending).await, Ok(Ok(Err(Error::Timeout(Timeout::Write))))));
    assert_eq!(start.elapsed(), secs(60));
}

#[tokio::test(start_paused = true)]
async fn closing_the_sink_leaves_the_handshake_to_a_stream_in_another_task() {
    for is_reading_already in [true, false] {
        let (start, (client, mut server)) = (Instant::now(), pair());
        let (mut sink, stream) = StreamExt::split(client);
        let reading = tokio::spawn(stream.map(Result::unwrap).count());
        if is_reading_already {
            yield_now().await;
        }
        sink.close().await.unwrap();
        server.send("last").await.unwrap();
        assert!(server.recv().await.is_none());
        assert_eq!((reading.await.unwrap(), start.elapsed()), (1, secs(0)));
    }
}

/// Always full, and like many transports, knows nothing of Tokio's budget.
struct Full;

impl tokio::io::AsyncWrite for Full {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, _: &[u8]) -> Poll<io::Result<usize>> {
        // This stands for the writes before it, which used the last of the budget.
        static IS_FIRST: AtomicBool = AtomicBool::new(true);
        while IS_FIRST.load(Relaxed) && coop::has_budget_remaining() {
            let _ = coop::poll_proceed(&mut Context::from_waker(Waker::noop())).map(|unit| unit.made_progress());
        }
        IS_FIRST.store(false, Relaxed);
        Poll::Pending
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Pending
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Pending
    }
}

#[tokio::test(start_paused = true)]
async fn a_transport_that_fills_as_the_budget_runs_out_is_still_timed() {
    let mut ws = server(halyard_ws::Server::builder(), tokio::io::join(tokio::io::empty(), Full));
    let sending = tokio::spawn(async move { ws.send("stuck").await });
    assert!(matches!(timeout(secs(61), sending).await, Ok(Ok(Err(Error::Timeout(Timeout::Write))))));
}
