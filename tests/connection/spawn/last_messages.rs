//! The messages that lie before the end of a spawned connection.

use halyard_ws::{Client, CloseCode, Server, WebSocket};
use tokio::time::{sleep, timeout};

use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn closed_reports_a_lost_connection_at_once() {
    let (mut client, server) = WebSocket::pair();
    let (sender, mut receiver) = server.spawn();
    client.send("hello").await.unwrap();
    receiver.recv().await;
    drop(client);
    let (outcome, took) = timed(sender.closed()).await;
    assert!(took == 0, "{outcome:?} after {took} ms");
}

#[tokio::test(start_paused = true)]
async fn closed_ends_with_one_message_unread() {
    let (near, far) = tokio::io::duplex(4096);
    let mut client = adopt_client(Client::builder(), near);
    let (sender, mut receiver) = adopt_server(Server::builder().keepalive_interval(None), far).spawn();
    client.send("hello").await.unwrap();
    client.send("unread").await.unwrap();
    receiver.recv().await;
    drop(client);
    timeout(secs(86_400), sender.closed()).await.expect("still waiting after a day").unwrap_err();
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_wait_in_closed_costs_no_reply() {
    let (near, far) = tokio::io::duplex(4096);
    let mut client = adopt_client(Client::builder().close_timeout(secs(60)), near);
    let (sender, mut receiver) = adopt_server(Server::builder(), far).spawn();
    timeout(millis(1), sender.closed()).await.unwrap_err();
    tokio::spawn(async move { (client.send("job").await, client.close().await) });
    receiver.recv().await;
    sleep(secs(10)).await;
    sender.send("answer").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn jobs_that_a_panic_left_are_not_acknowledged_with_1000() {
    for jobs in [10, 300] {
        let (mut client, server) = WebSocket::pair();
        let (sender, mut receiver) = server.spawn();
        let _in_a_registry = sender.clone();
        tokio::spawn(async move {
            let _sender = sender;
            receiver.recv().await;
            sleep(millis(50)).await;
            panic!("the first job");
        });
        for _ in 0..jobs {
            let _ = client.send(vec![0; 1000]).await;
        }
        let _ = client.close().await;
        assert_eq!(client.close_frame().unwrap().code(), CloseCode::INTERNAL_ERROR, "{jobs} jobs");
    }
}

#[tokio::test(start_paused = true)]
async fn a_receiver_that_reads_during_close_gets_everything() {
    let (ws, mut peer) = pipe::client();
    peer.write(peer.frame(BINARY, [7]).repeat(600_000)).await;
    peer.send_close(1000, "").await;
    let (sender, mut receiver) = ws.spawn();
    let mut count = 0;
    let (outcome, ()) = tokio::join!(sender.close(), async {
        while let Some(Ok(_)) = receiver.recv().await {
            count += 1;
            if count % 1000 == 0 {
                sleep(millis(100)).await;
            }
        }
    });
    assert!(count == 600_000, "{outcome:?}, {count} of 600000");
}

#[tokio::test(start_paused = true)]
async fn a_slow_start_loses_no_job_behind_an_ok() {
    in_each([Form::Whole, Form::Spawned], async |form| {
        let (mut client, server) = WebSocket::pair();
        let mut server = form.of(server);
        let work = async {
            let mut done = 0;
            sleep(millis(4500)).await;
            while let Some(Ok(job)) = server.recv().await {
                done += 1;
                if server.send(job).await.is_err() {
                    break;
                }
            }
            done
        };
        let (done, outcome) = tokio::join!(work, async {
            for _ in 0..100 {
                client.feed("job").await.unwrap();
            }
            client.close().await
        });
        assert!(outcome.is_err() || done == 100, "{outcome:?}, {done} of 100");
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn the_smallest_queue_works_when_spawned() {
    for size in [0, 1] {
        let Ok(server) = Server::builder().write_queue_size(size).build() else { continue };
        let (mut client, ws) = WebSocket::pair_with(&Client::builder().build().unwrap(), &server).unwrap();
        let (sender, mut receiver) = ws.spawn();
        for _ in 0..5 {
            client.send("a").await.unwrap();
            let message = timeout(secs(5), receiver.recv()).await.unwrap().unwrap().unwrap();
            sender.send(message).await.unwrap();
            client.recv().await.unwrap().unwrap();
        }
    }
}
