//! A server's memory budget and rate limits, and floods of pings.

use halyard_ws::broadcast::Hub;
use halyard_ws::http::HeaderMap;
use halyard_ws::server::ServerBuilder;
use halyard_ws::{Client, CloseCode, Error, Server};
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use crate::support::*;

const MIB: usize = 1 << 20;

fn connect(to: &Server, capacity: usize) -> (Ws, Ws) {
    let (near, far) = duplex(capacity);
    (client(Client::builder(), near), to.adopt(far, &HeaderMap::new(), []).unwrap())
}

/// A client of an echo.
fn echoed(to: &Server) -> (Ws, JoinHandle<Result<(), Error>>) {
    let (client, server) = connect(to, 64 << 10);
    (client, tokio::spawn(echo(server)))
}

fn budgeted(bytes: usize) -> Server {
    Server::builder().memory_budget(bytes).build().unwrap()
}

async fn round_trip(ws: &mut halyard_ws::WebSocket<impl Io>, len: usize) {
    ws.send(vec![7; len]).await.unwrap();
    assert_eq!(message(ws).await.as_bytes().len(), len);
}

#[tokio::test(start_paused = true)]
async fn the_connection_that_holds_most_is_closed_and_the_rest_go_on() {
    let (server, mut peers) = (budgeted(4 * MIB), Vec::new());
    for len in [MIB / 2, 3 * MIB, MIB] {
        let (mut client, serving) = echoed(&server);
        let mut unfinished = client.stream_binary();
        unfinished.write(vec![0; len]).await.unwrap();
        std::mem::forget(unfinished);
        peers.push((client, serving));
    }
    let (mut largest, serving) = peers.remove(1);
    assert!(largest.recv().await.is_none());
    assert_eq!(largest.close_frame().unwrap().code(), CloseCode::TRY_AGAIN_LATER);
    assert!(matches!(serving.await.unwrap(), Err(Error::OverBudget)));
    round_trip(&mut echoed(&server).0, 100).await;
    assert!(peers.iter().all(|(_, serving)| !serving.is_finished()));
    assert_eq!((server.stats().memory_in_use, server.stats().closes.over_budget), (3 * MIB / 2, 1));
    drop(peers);
    sleep(secs(1)).await;
    assert_eq!(server.stats().memory_in_use, 0);
}

#[tokio::test(start_paused = true)]
async fn a_message_as_large_as_the_budget_passes_an_idle_server_and_no_larger() {
    for budget in [1000, 2 * MIB] {
        let (mut client, serving) = echoed(&budgeted(budget));
        round_trip(&mut client, budget).await;
        round_trip(&mut client, budget).await;
        let _ = client.send(vec![0; budget + 1]).await;
        assert!(client.recv().await.is_none());
        assert_eq!(client.close_frame().unwrap().code(), CloseCode::MESSAGE_TOO_BIG);
        assert!(matches!(serving.await.unwrap(), Err(Error::MessageTooBig { .. })));
    }
}

#[tokio::test(start_paused = true)]
async fn many_large_messages_at_once_do_not_deadlock() {
    let (start, server) = (Instant::now(), budgeted(3 * MIB));
    let clients = [(); 8].map(|()| {
        let (mut client, _) = echoed(&server);
        tokio::spawn(
            async move { client.send(vec![0; MIB]).await.is_ok() && matches!(client.recv().await, Some(Ok(_))) },
        )
    });
    let mut served = 0;
    for client in clients {
        served += u64::from(client.await.unwrap());
    }
    assert!((2..8).contains(&served) && start.elapsed() < secs(2), "{served} in {:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn output_that_a_peer_does_not_take_counts_and_is_freed_at_once() {
    let (start, server) = (Instant::now(), budgeted(4 * MIB));
    let ((_stalled, mut ours), (mut reading, mut other)) = (connect(&server, 4096), connect(&server, 4096));
    let sending = tokio::spawn(async move { ours.send(vec![0; 3 * MIB]).await });
    sleep(secs(1)).await;
    tokio::join!(other.send(vec![0; 2 * MIB]), message(&mut reading)).0.unwrap();
    assert!(matches!(sending.await.unwrap(), Err(Error::OverBudget)));
    assert_eq!((start.elapsed(), server.stats().memory_in_use), (secs(1), 0));
}

#[tokio::test(start_paused = true)]
async fn the_queues_of_a_spawned_connection_count() {
    let server = budgeted(4 * MIB);
    let ((mut first, away), (mut second, _serving)) = (connect(&server, 64 << 10), echoed(&server));
    let (_, mut receiver) = away.spawn();
    first.send(vec![0; 3 * MIB]).await.unwrap();
    round_trip(&mut second, 2 * MIB).await;
    assert!(first.recv().await.is_none());
    sleep(secs(2)).await;
    assert!(matches!(receiver.recv().await, Some(Err(Error::OverBudget))));
}

#[tokio::test(start_paused = true)]
async fn an_evicted_connection_empties_its_queues_without_waiting_for_the_peer() {
    let (server, mut stalled) = (budgeted(2 * MIB), Vec::new());
    for is_sending in [true, false].repeat(20) {
        let (mut client, ws) = connect(&server, 4096);
        let (sender, receiver) = ws.spawn();
        if is_sending {
            tokio::spawn(async move {
                // The first message blocks the writing, so the others stay in the queue.
                sender.send(vec![0; 10_000]).await.unwrap();
                sleep(secs(1) / 1000).await;
                while sender.send(vec![0; 10_000]).await.is_ok() {}
            });
        } else {
            client.send(vec![0; MIB]).await.unwrap();
        }
        stalled.push((client, receiver));
    }
    sleep(secs(1) / 10).await;
    let in_use = server.stats().memory_in_use;
    assert!((MIB..3 * MIB).contains(&in_use), "{in_use}");
}

#[tokio::test(start_paused = true)]
async fn a_broadcast_is_not_counted_once_for_each_subscriber() {
    let (server, hub) = (budgeted(2 * MIB), Hub::new());
    let subscribers = [(); 8].map(|()| {
        let (client, mut ws) = connect(&server, 4096);
        (client, ws.subscribe(&hub, "t"), tokio::spawn(ws.drain()))
    });
    hub.publish("t", vec![0; MIB]);
    for (mut client, _subscription, _) in subscribers {
        assert_eq!(message(&mut client).await.as_bytes().len(), MIB);
    }
}

#[cfg(feature = "deflate")]
#[tokio::test(start_paused = true)]
async fn inflated_data_counts_while_it_is_inflated() {
    let server = Server::builder().deflate(halyard_ws::Deflate::new()).memory_budget(8 * MIB).build().unwrap();
    let (client, mut peers) = (Client::builder().deflate(halyard_ws::Deflate::new()).build().unwrap(), Vec::new());
    for _ in 0..4 {
        let (mut bomber, ws) = halyard_ws::WebSocket::pair_with(&client, &server).unwrap();
        let mut unfinished = bomber.stream_binary();
        unfinished.write(vec![0; 6 * MIB]).await.unwrap();
        std::mem::forget(unfinished);
        peers.push((bomber, ws));
    }
    let _peers: Vec<_> = peers.into_iter().map(|(bomber, ws)| (bomber, tokio::spawn(echo(ws)))).collect();
    for _ in 0..1000 {
        tokio::task::yield_now().await;
        assert!(server.stats().memory_in_use < 10 * MIB);
    }
    sleep(secs(2)).await;
    assert_eq!(server.stats().closes.over_budget, 3);
}

/// How long it takes to have so many messages echoed.
async fn time_to_echo(builder: ServerBuilder, count: usize, len: usize) -> f64 {
    let (start, (mut writer, mut reader)) = (Instant::now(), echoed(&builder.build().unwrap()).0.split());
    tokio::spawn(async move {
        for _ in 0..count {
            writer.feed(vec![0; len]).await.unwrap();
        }
    });
    for _ in 0..count {
        reader.recv().await.unwrap().unwrap();
    }
    start.elapsed().as_secs_f64()
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_allows_a_seconds_worth_at_once_and_then_slows_the_peer() {
    let messages = || Server::builder().max_messages_per_second(10);
    assert_eq!(time_to_echo(messages(), 10, 5).await, 0.0);
    assert_eq!(time_to_echo(messages(), 11, 5).await, 0.1);
    assert_eq!(time_to_echo(messages(), 1010, 5).await, 100.0);
    assert_eq!(time_to_echo(messages(), 2, MIB).await, 0.0);
    for (count, len) in [(1000, 994), (1, 1_000_000)] {
        let took = time_to_echo(Server::builder().max_bytes_per_second(10_000), count, len).await;
        assert!((98.8..99.2).contains(&took), "{took}");
    }
}

#[cfg(feature = "deflate")]
#[tokio::test(start_paused = true)]
async fn a_compressed_message_counts_at_its_inflated_size() {
    let server = Server::builder().deflate(halyard_ws::Deflate::new()).max_bytes_per_second(10_000).build().unwrap();
    let client = Client::builder().deflate(halyard_ws::Deflate::new()).build().unwrap();
    let (start, (mut client, ws)) = (Instant::now(), halyard_ws::WebSocket::pair_with(&client, &server).unwrap());
    tokio::spawn(echo(ws));
    round_trip(&mut client, 100_000).await;
    round_trip(&mut client, 1).await;
    assert_eq!(start.elapsed().as_secs(), 9);
}

/// How long it takes to have so many pings answered, each of them.
async fn time_to_pong(builder: ServerBuilder, count: usize) -> f64 {
    let (start, (near, far)) = (Instant::now(), duplex(MIB));
    let (mut from, mut to) = tokio::io::split(far);
    tokio::spawn(server(builder, near).drain());
    to.write_all(&[&[PING, 0x80 | 125][..], &[0; 4 + 125]].concat().repeat(count)).await.unwrap();
    let mut pongs = vec![0; 127 * count];
    from.read_exact(&mut pongs).await.unwrap();
    assert!(pongs.chunks(127).all(|pong| pong[0] == PONG));
    start.elapsed().as_secs_f64()
}

#[tokio::test(start_paused = true)]
async fn pings_count_against_the_rate_limit() {
    assert_eq!(time_to_pong(Server::builder().max_messages_per_second(10), 60).await, 5.0);
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_pings_is_answered_slowly_by_default() {
    assert_eq!(time_to_pong(Server::builder(), 1000).await, 0.0);
    let took = time_to_pong(Server::builder(), 2000).await;
    assert!((4.0..4.3).contains(&took), "{took}");
}

#[tokio::test(start_paused = true)]
async fn a_generous_rate_limit_does_not_let_a_flood_of_pings_through() {
    for builder in [Server::builder().max_bytes_per_second(MIB), Server::builder().max_messages_per_second(50_000)] {
        let took = time_to_pong(builder, 2000).await;
        assert!((1.0..2.1).contains(&took), "{took}");
    }
}

#[test]
fn a_limit_of_zero_is_refused() {
    let builder = Server::builder;
    let builders =
        [builder().memory_budget(0), builder().max_messages_per_second(0), builder().max_bytes_per_second(0)];
    for (builder, name) in
        builders.into_iter().zip(["memory_budget", "max_messages_per_second", "max_bytes_per_second"])
    {
        assert!(matches!(builder.build(), Err(Error::Config(error)) if error.setting() == name));
    }
}
