//! Each kind of work is paid for from the task's cooperative budget, at the price that makes it yield in time.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};

use futures_util::FutureExt;
use halyard_ws::error::Timeout;
use halyard_ws::{Client, Error};
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
use tokio::task::{coop, yield_now};
use tokio::time::timeout;

use crate::harness::*;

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
    let mut ws = adopt_server(halyard_ws::Server::builder(), tokio::io::join(tokio::io::empty(), Full));
    let sending = tokio::spawn(async move { ws.send("stuck").await });
    assert!(matches!(timeout(secs(61), sending).await, Ok(Ok(Err(Error::Timeout(Timeout::Write))))));
}

#[tokio::test(start_paused = true)]
async fn a_burst_in_either_direction_lets_other_tasks_run() {
    let (mut client, mut server) = join(duplex(1 << 20));
    let other = tokio::spawn(async {});
    for _ in 0..5000 {
        client.feed("a").await.unwrap();
    }
    assert!(other.is_finished());
    client.flush().await.unwrap();
    let other = tokio::spawn(async {});
    for _ in 0..1000 {
        message(&mut server).await;
    }
    assert!(other.is_finished());
}

#[tokio::test(start_paused = true)]
async fn about_five_received_frames_cost_a_unit() {
    let (mut ws, peer) = wire::client();
    peer.write(peer.frame(BINARY, "").repeat(1000));
    let spent = units(receive(&mut ws, 1000)).await;
    assert!((150..200).contains(&spent), "{spent}");
}

#[tokio::test(start_paused = true)]
async fn sixteen_sent_frames_cost_a_unit() {
    let (mut ws, _peer) = wire::server();
    let spent = units(async {
        for _ in 0..1600 {
            ws.feed("").await.unwrap();
        }
    });
    let spent = spent.await;
    assert!((68..=100).contains(&spent), "{spent}");
}

#[tokio::test(start_paused = true)]
async fn copying_32_kib_costs_a_unit() {
    let (mut ws, peer) = wire::client();
    peer.send(BINARY, vec![0; 3 << 20]);
    let spent = units(receive(&mut ws, 1)).await;
    assert!((64..100).contains(&spent), "{spent}");
}

#[tokio::test(start_paused = true)]
async fn one_poll_ends_even_in_a_task_without_a_budget() {
    let ((mut ws, peer), task) = (wire::client(), Task::default());
    peer.write(peer.frame(BINARY, "").repeat(300));
    at_once(ws.feed("queued")).unwrap();
    let mut draining = pin!(ws.drain());
    assert!(task.poll(draining.as_mut()).is_pending() && task.is_woken());
    assert_eq!(peer.payloads(), [b"queued"]);
}

/// Polls `future` once, in a task that has spent its budget.
async fn poll_without_budget(future: impl Future) {
    let mut future = pin!(future);
    poll_fn(|cx| {
        spend_the_rest(cx);
        Poll::Ready(future.as_mut().poll(cx).is_ready())
    })
    .await;
    yield_now().await;
}

#[tokio::test(start_paused = true)]
async fn a_spent_budget_is_not_taken_for_a_full_transport() {
    let (mut ws, peer) = wire::server();
    peer.state().needs_budget = true;
    poll_without_budget(ws.send("first")).await;
    assert_eq!(peer.payloads(), [b"first"]);
    pass(50_000).await;
    peer.block();
    assert!(matches!(timed(ws.send("second")).await, (Err(_), 60_000)));
}

#[tokio::test(start_paused = true)]
async fn a_write_is_not_judged_stuck_without_the_budget_to_try_it() {
    let (ws, peer) = wire::server();
    let mut stream = ws.into_byte_stream();
    peer.send(BINARY, "abc");
    at_once(stream.read_u8()).unwrap();
    peer.block();
    at_once(stream.write_u8(0)).unwrap();
    peer.unblock();
    peer.state().needs_budget = true;
    pass(61_000).await;
    poll_without_budget(stream.read_u8()).await;
    at_once(stream.flush()).unwrap();
}

#[tokio::test(start_paused = true)]
async fn one_poll_does_bounded_work_under_any_flood() {
    for (start, flood) in [(&b""[..], &b"\x89\x00"[..]), (b"", b"\x8A\x00"), (b"\x01\x00", b"\x00\x00")] {
        let (probe, log) = Probe::new(Script::endless(flood).never_writable());
        let mut ws = Client::builder().build().unwrap().adopt(probe, &agreed(""), start).unwrap();
        assert!(poll_once(pin!(ws.recv())).await.is_pending());
        assert!((1..1 << 20).contains(&log.lock().unwrap().bytes_read));
    }
}

#[tokio::test(start_paused = true)]
async fn a_reader_writes_what_is_fed_before_it_yields_and_a_writer_does_not() {
    let (mut ws, peer) = wire::server();
    poll_without_budget(async {
        while ws.feed("").now_or_never().is_some() {}
        assert_eq!(peer.frames(), []);
        assert!(ws.recv().now_or_never().is_none());
    })
    .await;
    assert_ne!(peer.frames(), []);
}

#[tokio::test(start_paused = true)]
async fn a_task_that_has_spent_its_budget_yields_within_32_writes() {
    let (mut ws, peer) = wire::server();
    poll_without_budget(async { while ws.send("").await.is_ok() {} }).await;
    assert!((1..=32).contains(&peer.state().writes.len()));
}
