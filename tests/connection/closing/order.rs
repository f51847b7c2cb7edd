//! The peer's Close takes effect after the messages before it.

use halyard_ws::{Error, WebSocket};
use tokio::task::JoinHandle;

use crate::harness::*;

/// A client that has sent its jobs, and a server that answers them. The server gives how many it has done.
async fn jobs(form: Form, count: usize, millis_each: u64) -> (WebSocket, JoinHandle<Result<usize, Error>>) {
    let (mut client, server) = WebSocket::pair();
    let working = tokio::spawn(async move {
        let (mut handle, mut done) = (form.of(server), 0);
        while let Some(job) = handle.recv().await {
            pass(millis_each).await;
            handle.send(job?).await?;
            done += 1;
        }
        Ok(done)
    });
    for job in numbers(count) {
        client.feed(job).await.unwrap();
    }
    (client, working)
}

#[tokio::test(start_paused = true)]
async fn every_job_before_a_close_is_done() {
    in_each(Form::ALL, async |form| {
        for (count, millis_each) in [(100, 50), (1, 2000), (10, 2000)] {
            let (mut client, working) = jobs(form, count, millis_each).await;
            client.close().await.unwrap();
            assert_eq!(working.await.unwrap().unwrap(), count);
        }
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn the_answer_to_every_job_comes_before_the_answer_to_the_close() {
    in_each(Form::ALL, async |form| {
        let (mut client, _working) = jobs(form, 100, 50).await;
        client.start_close(1000, "").await.unwrap();
        for answer in numbers(100) {
            assert_eq!(message(&mut client).await, answer);
        }
        assert!(client.recv().await.is_none());
    })
    .await;
}
