//! What counts against a server's memory budget and rate limits, to the byte.

use futures_util::SinkExt;
use halyard_ws::http::HeaderMap;
use halyard_ws::{Bytes, Error, Server};

use crate::fairness::receive;
use crate::spawned::taking;
use crate::task::*;
use crate::wire::*;

/// A server may exceed its budget by this much.
const SLACK: usize = 256 << 10;

fn budgeted(bytes: usize) -> Server {
    Server::builder().memory_budget(bytes).build().unwrap()
}

fn connect(server: &Server) -> (Ws, Peer) {
    server_of(server, &HeaderMap::new())
}

/// A connection whose blocked output counts for `bytes`, which is from 2,000 to 20,000.
fn holding(server: &Server, bytes: usize) -> (Ws, Peer) {
    static ZEROS: [u8; 20_000] = [0; 20_000];
    let (mut ws, peer) = connect(server);
    peer.block();
    at_once(ws.feed(Bytes::from_static(&ZEROS[..bytes - 6]))).unwrap();
    (ws, peer)
}

fn is_evicted(ws: &mut Ws) -> bool {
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
async fn the_outbox_and_a_full_inbox_of_a_spawned_connection_count() {
    let server = Server::builder().memory_budget(1 << 20).write_queue_size(1000).build().unwrap();
    let (ws, peer) = holding(&server, 5000);
    let (sender, _receiver) = ws.spawn();
    sender.try_send(taking(300)).unwrap();
    for in_use in [5300, 6300] {
        peer.send(BINARY, taking(500).as_bytes());
        pass(1).await;
        assert_eq!(server.stats().memory_in_use, in_use);
    }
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
async fn messages_and_pings_past_a_seconds_worth_wait_their_turn() {
    for (first, messages) in [(TEXT, 13), (PING, 1)] {
        let (mut ws, peer) = server_with(Server::builder().max_messages_per_second(10));
        peer.write([peer.frame(first, "").repeat(12), peer.frame(TEXT, "")].concat());
        assert_eq!(timed(receive(&mut ws, messages)).await.1, 300);
        assert_eq!(peer.state().reads[0].len(), 16 << 10);
    }
}

#[tokio::test(start_paused = true)]
async fn bytes_past_a_seconds_worth_are_read_an_eighth_of_that_at_a_time() {
    let (mut ws, peer) = server_with(Server::builder().max_bytes_per_second(8000));
    peer.send(BINARY, vec![0; 23_500]);
    let took = timed(receive(&mut ws, 1)).await.1;
    assert!((1875..1880).contains(&took), "{took} ms");
    assert!(peer.state().reads.iter().all(|read| read.len() == 1000));
}

#[tokio::test(start_paused = true)]
async fn under_a_generous_rate_limit_each_run_of_50_pings_costs_50_ms() {
    for (pings, pause) in [(49, 0), (50, 50), (149, 100)] {
        let (mut ws, peer) = server_with(Server::builder().max_messages_per_second(1_000_000));
        peer.write([peer.frame(PING, "").repeat(pings), peer.frame(TEXT, "")].concat());
        assert_eq!(timed(receive(&mut ws, 1)).await.1, pause);
    }
}

#[tokio::test(start_paused = true)]
async fn an_evicted_spawned_connection_frees_its_queues_before_its_peer_has_closed() {
    let server = budgeted(1);
    let (ws, _peer) = holding(&server, 2000);
    let (sender, _receiver) = ws.spawn();
    sender.try_send(taking(SLACK)).unwrap();
    pass(1).await;
    waits(sender.closed());
    assert!(server.stats().memory_in_use < 3000);
}
