//! What counts against a server's memory budget, and who is closed when it is spent.

use futures_util::SinkExt;
#[cfg(feature = "deflate")]
use halyard_ws::Client;
use halyard_ws::broadcast::Hub;
use halyard_ws::http::HeaderMap;
use halyard_ws::{Bytes, CloseCode, Error, Server};
use tokio::time::{Instant, sleep};

use super::{MIB, echoed, pair_on};
use crate::harness::*;

/// A server may exceed its budget by this much.
const SLACK: usize = 256 << 10;

fn budgeted(bytes: usize) -> Server {
    Server::builder().memory_budget(bytes).build().unwrap()
}

fn connect(server: &Server) -> (wire::Ws, wire::Peer) {
    wire::server_of(server, &HeaderMap::new())
}

/// A connection whose blocked output counts for `bytes`, which is from 2,000 to 20,000.
fn holding(server: &Server, bytes: usize) -> (wire::Ws, wire::Peer) {
    static ZEROS: [u8; 20_000] = [0; 20_000];
    let (mut ws, peer) = connect(server);
    peer.block();
    at_once(ws.feed(Bytes::from_static(&ZEROS[..bytes - 6]))).unwrap();
    (ws, peer)
}

fn is_evicted(ws: &mut wire::Ws) -> bool {
    matches!(at_once(ws.feed("")), Err(Error::OverBudget))
}

#[tokio::test(start_paused = true)]
async fn input_and_output_add_up_and_are_given_back() {
    let server = budgeted(1 << 20);
    let ((mut ws, peer), in_use) = (holding(&server, 5000), || server.stats().memory_in_use);
    assert_eq!(in_use(), 5000);
    peer.unblock();
    at_once(ws.flush()).unwrap();
    assert_eq!(in_use(), 0);

    peer.block();
    waits(ws.send_prepared(&vec![0; 9000].into()));
    assert_eq!(in_use(), 0, "a prepared message is shared");
    waits(ws.send([0; 98].to_vec()));
    assert_eq!(in_use(), 100);
    peer.write([peer.frame(TEXT, "first"), peer.frame(BINARY ^ FIN, [0; 44])].concat());
    at_once(ws.recv()).unwrap().unwrap();
    assert_eq!(in_use(), 150, "a frame is yet to be decoded");
    let task = Task::default();
    task.waits(ws.recv());
    assert_eq!(in_use(), 144, "a message has partly arrived");
    peer.send(FIN, [0; 1000]);
    task.waits(SinkExt::close(&mut ws));
    assert!((1144..1300).contains(&in_use()), "a message was read ahead, and {} bytes are in use", in_use());
    drop(ws);
    assert_eq!(in_use(), 0);
}

#[tokio::test(start_paused = true)]
async fn the_queue_and_the_inbox_of_a_spawned_connection_count() {
    let server = budgeted(1 << 20);
    let ((ws, peer), in_use) = (holding(&server, 5000), || server.stats().memory_in_use);
    let (sender, mut receiver) = ws.spawn();
    sender.try_send(Bytes::from_static(&[0; 1994])).unwrap();
    assert_eq!(in_use(), 7000);
    for expected in [7500, 8000] {
        peer.send(BINARY, taking(500).as_bytes());
        pass(1).await;
        assert_eq!(in_use(), expected);
    }
    at_once(receiver.recv()).unwrap().unwrap();
    assert_eq!(in_use(), 7500);
}

#[tokio::test(start_paused = true)]
async fn a_connection_is_closed_with_the_first_byte_over_the_budget_and_its_slack() {
    for (excess, evicts) in [(0, false), (1, true)] {
        let (mut ws, _peer) = connect(&budgeted(1000));
        // The header and the frame's own cost come to 12 bytes.
        at_once(ws.feed(vec![0; 1000 + SLACK - 12 + excess])).unwrap();
        assert_eq!(matches!(at_once(ws.send("")), Err(Error::OverBudget)), evicts);
    }
}

#[tokio::test(start_paused = true)]
async fn eviction_frees_a_sixty_fourth_more_than_it_must_and_is_then_forgotten() {
    let server = budgeted(640_000);
    for _ in 0..2 {
        // The last makes 906,000 bytes, against 902,144 that are allowed and 892,144 that are kept.
        let mut holders: Vec<_> = (0..151).map(|_| holding(&server, 6000)).collect();
        assert_eq!(holders.iter_mut().map(|(ws, _)| is_evicted(ws)).filter(|is_evicted| *is_evicted).count(), 3);
        assert!((906_000..907_000).contains(&server.stats().memory_in_use));
        drop(holders);
        assert_eq!(server.stats().memory_in_use, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn an_evicted_connection_still_writes_up_to_16_kib_before_its_close() {
    for (bytes, frames) in [(16 << 10, &[BINARY, CLOSE][..]), ((16 << 10) + 1, &[])] {
        let server = budgeted(1);
        let mut others: Vec<_> = (0..16).map(|_| holding(&server, 16_000)).collect();
        let (mut ws, peer) = holding(&server, bytes);
        assert!(is_evicted(&mut ws) && !others.iter_mut().any(|(ws, _)| is_evicted(ws)));
        peer.unblock();
        drop(ws);
        assert_eq!(peer.first_bytes(), frames);
    }
}

#[tokio::test(start_paused = true)]
async fn an_evicted_spawned_connection_frees_its_queues_before_its_peer_has_closed() {
    let server = budgeted(1);
    let (ws, peer) = holding(&server, 2000);
    let (sender, _receiver) = ws.spawn();
    peer.send(BINARY, taking(SLACK).as_bytes());
    pass(1).await;
    waits(sender.closed());
    assert!(server.stats().memory_in_use < 3000);
    assert!(matches!(sender.try_send(""), Err(halyard_ws::error::TrySendError::Failed(Error::OverBudget))));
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
    let ((_stalled, mut ours), (mut reading, mut other)) = (pair_on(&server, 4096), pair_on(&server, 4096));
    let sending = tokio::spawn(async move { ours.send(vec![0; 3 * MIB]).await });
    sleep(secs(1)).await;
    tokio::join!(other.send(vec![0; 2 * MIB]), message(&mut reading)).0.unwrap();
    assert!(matches!(sending.await.unwrap(), Err(Error::OverBudget)));
    assert_eq!((start.elapsed(), server.stats().memory_in_use), (secs(1), 0));
}

#[tokio::test(start_paused = true)]
async fn the_queues_of_a_spawned_connection_count() {
    let server = budgeted(4 * MIB);
    let ((mut first, away), (mut second, _serving)) = (pair_on(&server, 64 << 10), echoed(&server));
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
        let (mut client, ws) = pair_on(&server, 4096);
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
        let (client, mut ws) = pair_on(&server, 4096);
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
