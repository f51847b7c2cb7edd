//! Each kind of work is paid for from the task's cooperative budget, at the price that makes it yield in time.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::{coop, yield_now};

use crate::task::*;
use crate::wire::*;

fn spend_the_rest(cx: &mut Context<'_>) -> usize {
    std::iter::repeat_with(|| coop::poll_proceed(cx).map(|unit| unit.made_progress()))
        .take_while(Poll::is_ready)
        .count()
}

/// How many units of budget `work` takes. Up to 32 may still be owed at the end.
pub async fn units(work: impl Future) -> usize {
    yield_now().await;
    let whole = poll_fn(|cx| Poll::Ready(spend_the_rest(cx))).await;
    yield_now().await;
    let (mut work, mut spent) = (pin!(work), 0);
    poll_fn(|cx| {
        let poll = work.as_mut().poll(cx);
        spent += whole - spend_the_rest(cx);
        poll
    })
    .await;
    yield_now().await;
    spent
}

pub async fn receive(ws: &mut Ws, count: usize) {
    for _ in 0..count {
        ws.recv().await.unwrap().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn about_five_received_frames_cost_a_unit() {
    let (mut ws, peer) = client();
    peer.write(peer.frame(BINARY, "").repeat(1000));
    let spent = units(receive(&mut ws, 1000)).await;
    assert!((150..200).contains(&spent), "{spent}");
}

#[tokio::test(start_paused = true)]
async fn sixteen_sent_frames_cost_a_unit() {
    let (mut ws, _peer) = server();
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
    let (mut ws, peer) = client();
    peer.send(BINARY, vec![0; 3 << 20]);
    let spent = units(receive(&mut ws, 1)).await;
    assert!((64..100).contains(&spent), "{spent}");
}

#[tokio::test(start_paused = true)]
async fn one_poll_ends_even_in_a_task_without_a_budget() {
    let ((mut ws, peer), task) = (client(), Task::default());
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
async fn a_write_that_had_to_yield_has_not_begun_to_time_out() {
    let (mut ws, peer) = server();
    peer.state().needs_budget = true;
    poll_without_budget(ws.send("not tried")).await;
    pass(50_000).await;
    peer.block();
    assert!(matches!(timed(ws.flush()).await, (Err(_), 60_000)));
}

#[tokio::test(start_paused = true)]
async fn a_write_is_not_judged_stuck_without_the_budget_to_try_it() {
    let (ws, peer) = server();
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
