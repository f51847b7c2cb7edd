//! What a connection and its thread's pools keep on the heap. These count bytes, not time.

use std::pin::pin;

use bytes::BytesMut;
use halyard_ws::frame::Codec;
use halyard_ws::{Bytes, Client, Role, Server};
use tokio_util::codec::Decoder;

use crate::harness::*;

/// How much the connection holds after taking `input` and echoing it, beyond what its transport holds.
async fn held_after(input: &[u8], script: Script) -> isize {
    let (probe, _log) = Probe::new(script);
    let client = Client::builder().build().unwrap();
    let mut ws = client.adopt(probe, &agreed(""), input).unwrap();
    while let Ok(message) = tokio::time::timeout(secs(1), ws.recv()).await {
        ws.feed(message.unwrap().unwrap()).await.unwrap();
    }
    held(ws)
}

#[tokio::test(start_paused = true)]
async fn an_idle_connection_owns_no_buffer_even_after_a_very_large_message() {
    let (_, peer) = pipe::client();
    for len in [64, 16 << 10, 8 << 20] {
        let held = held_after(&peer.frame(BINARY, noise(len)), Script::default()).await;
        assert!(held < 320, "{held} bytes after a message of {len}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_memory_of_a_very_large_message_does_not_stay_in_a_pool() {
    let (before, (mut client, server)) = (live_bytes(), pipe::pair(1 << 16));
    tokio::spawn(echo(server));
    client.send(vec![0; 24 << 20]).await.unwrap();
    message(&mut client).await;
    assert!(live_bytes() - before < 2 << 20, "{} bytes", live_bytes() - before);
}

#[tokio::test(start_paused = true)]
async fn a_declared_length_reserves_nothing() {
    let (_, peer) = pipe::client();
    let held = held_after(&[peer.header(BINARY, 64 << 20), vec![0; 100]].concat(), Script::default()).await;
    assert!(held < 4096, "{held} bytes");
}

#[tokio::test(start_paused = true)]
async fn floods_of_empty_fragments_and_of_unanswerable_pings_are_bounded() {
    let (_, peer) = pipe::client();
    let fragments = [peer.frame(TEXT_START, ""), peer.frame(MORE, "").repeat(100_000)].concat();
    assert!(held_after(&fragments, Script::default()).await < 1024);
    let pings = peer.frame(PING, [0; 125]).repeat(20_000);
    assert!(held_after(&pings, Script::default().never_writable()).await < 300 << 10);
}

#[tokio::test(start_paused = true)]
async fn a_small_message_pins_only_itself() {
    let (mut ws, mut peer) = pipe::server();
    peer.write(
        [
            peer.frame(TEXT, "small"),
            peer.frame(TEXT_START, "sm"),
            peer.frame(LAST, "all"),
            peer.frame(BINARY, noise(99_000)),
        ]
        .concat(),
    )
    .await;
    let kept = [message(&mut ws).await, message(&mut ws).await];
    drop(ws);
    assert_eq!(held(kept), 10);
}

/// Doubling past a large limit would overflow on a 32-bit platform.
#[tokio::test(start_paused = true)]
async fn a_growing_message_takes_no_more_room_than_the_limit() {
    let (mut ws, mut peer) = pipe::server_with(Server::builder().max_message_size(70_000), ROOMY, "");
    let more = peer.frame(MORE, [0; 1000]).repeat(68);
    peer.write([peer.frame(BINARY_START, [0; 1000]), more, peer.frame(LAST, [0; 1000])].concat()).await;
    assert_eq!(held(message(&mut ws).await), 70_000);
}

#[test]
fn the_codec_takes_no_more_room_than_a_frame_needs() {
    for len in [3000, 5000, 40_000] {
        let (mut codec, mut input) = (Codec::new(Role::Client), BytesMut::from(&encode_header(BINARY, len, false)[..]));
        let frame = (0..len / 1000).find_map(|_| {
            input.extend_from_slice(&[0; 1000]);
            codec.decode(&mut input).unwrap()
        });
        assert_eq!(held(frame), len as isize);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stalled_connection_keeps_only_its_unwritten_tail() {
    let (mut busy, _peer) = pipe::client();
    busy.send(noise(60_000)).await.unwrap();
    let (mut stalled, _log) = Probe::client(Script::default().never_writable());
    assert!(poll_once(pin!(stalled.send("tail"))).await.is_pending());
    assert!(held(stalled) < 2048);
}

#[cfg(feature = "deflate")]
#[tokio::test(start_paused = true)]
async fn a_compressing_connection_keeps_only_its_history() {
    let client = Client::builder().deflate(halyard_ws::Deflate::new()).build().unwrap();
    let (probe, _log) = Probe::new(Script::default());
    let mut ws = client.adopt(probe, &agreed("permessage-deflate"), *b"\xC1\x07\xF2\x48\xCD\xC9\xC9\x07\x00").unwrap();
    let text = ws.recv().await.unwrap().unwrap().as_text().unwrap().repeat(20_000);
    ws.send(text).await.unwrap();
    let held = held(ws);
    assert!((1024..1650).contains(&held), "{held} bytes");
}

#[cfg(feature = "hyper")]
#[tokio::test(start_paused = true)]
async fn unread_empty_messages_over_http2_cost_little_more_than_their_bytes() {
    let (near, far) = tokio::io::duplex(ROOMY);
    let client = Client::builder().http2().build().unwrap();
    let (ws, mut bare) =
        tokio::join!(client.connect_over(near, "ws://localhost"), crate::rows::handshake::accept(far, ""));
    for _ in 0..20_000 {
        tokio::io::AsyncWriteExt::write_all(&mut bare, b"\x82\x00").await.unwrap();
    }
    tokio::time::sleep(secs(1)).await;
    let held = held(ws);
    assert!((40_000..1 << 20).contains(&held), "{held} bytes");
}

#[tokio::test(start_paused = true)]
async fn a_warm_thread_queues_a_batch_without_allocating() {
    let ((mut ws, _peer), task) = (wire::server(), Task::default());
    let (small, large) = (Bytes::from_static(&[0; 900]), Bytes::from_static(&[0; 1100]));
    let mut batch = || {
        let feed = || (0..100).for_each(|index| _ = task.poll(ws.feed([&small, &large][index % 2].clone())));
        let [allocated, _] = measure(feed);
        at_once(ws.flush()).unwrap();
        allocated
    };
    assert!(batch() > 0);
    assert_eq!(batch(), 0);
}

#[tokio::test(start_paused = true)]
async fn the_pool_does_not_keep_what_a_very_long_queue_grew_to() {
    // The payloads are copied, referred to, and left waiting behind one that is encoded in slices.
    let many = 65_600 / size_of::<usize>();
    for (first, len, count) in [(0, 1000, 600), (0, 1024, many), (200_000, 0, many)] {
        let (mut ws, peer) = wire::server_with(Server::builder().write_queue_size(usize::MAX).fragment_size(70_000));
        let (zeros, task) = (Bytes::from(vec![0; 200_000]), Task::default());
        let kept = growth(|| {
            at_once(ws.feed(zeros.slice(..first))).unwrap();
            (0..count).for_each(|_| assert!(task.poll(ws.feed(zeros.slice(..len))).is_ready()));
            at_once(ws.flush()).unwrap();
            *peer.state() = wire::State::default();
        });
        assert!(kept < 100_000, "{kept} bytes after {count} messages of {len}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_masks_little_of_a_message_ahead_of_the_transport() {
    for fragment_size in [usize::MAX, 1000] {
        let (mut ws, peer) = wire::client_with(Client::builder().fragment_size(fragment_size));
        let message = Bytes::from(vec![0; 1 << 20]);
        at_once(ws.feed(message.clone())).unwrap();
        let held = growth(|| {
            for _ in 0..20 {
                peer.take_only(30_000);
                waits(ws.flush());
                *peer.state() = wire::State::default();
            }
        });
        assert!(held < 400_000, "{held} bytes");
    }
}

#[tokio::test(start_paused = true)]
async fn a_queue_that_never_empties_does_not_keep_what_has_left() {
    let (mut ws, peer) = wire::server_with(Server::builder().write_queue_size(4000));
    peer.block();
    let held = growth(|| {
        for _ in 0..300 {
            while is_ready(ws.feed(vec![0; 500])) {}
            *peer.state() = wire::State::default();
            peer.take_only(504);
        }
    });
    assert!(held < 20_000, "{held} bytes");
}

#[tokio::test(start_paused = true)]
async fn a_blocked_connection_gives_up_a_buffer_that_is_mostly_written() {
    let (mut ws, peer) = wire::server();
    peer.take_only(50_000);
    (0..50).for_each(|_| at_once(ws.feed(vec![0; 1000])).unwrap());
    waits(ws.flush());
    let [_, held] = measure(|| drop(ws));
    assert!(held < 2000, "{held} bytes");
}

#[tokio::test(start_paused = true)]
async fn reading_in_chunks_reserves_no_room_for_the_rest_of_the_frame() {
    let (mut ws, peer) = wire::client();
    waits(ws.recv());
    peer.write([peer.header(BINARY, 1 << 20), vec![0; 50_000]].concat());
    let [allocated, _] = measure(|| _ = at_once(ws.recv_chunk()));
    assert!(allocated < 200_000, "{allocated} bytes");
}

#[cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]
#[tokio::test(start_paused = true)]
async fn under_a_budget_a_large_message_moves_to_a_block_that_glibc_maps() {
    let (mut ws, peer) = wire::server_with(Server::builder().memory_budget(4 << 20));
    peer.write([peer.header(BINARY, 2 << 20), vec![0; 1 << 20]].concat());
    let [allocated, freed] = measure(|| waits(ws.recv()));
    assert!(allocated > 32 << 20, "{allocated} bytes");
    assert!(allocated - freed < 3 << 20, "it keeps {} bytes of address space", allocated - freed);

    peer.write(vec![0; 1000]);
    assert!(measure(|| waits(ws.recv()))[0] < 1 << 20, "it moved again");
}

#[tokio::test(start_paused = true)]
async fn subscribers_give_up_the_room_of_a_burst_once_broadcasts_come_singly() {
    let hub = halyard_ws::broadcast::Hub::new();
    let mut members: Vec<_> = (0..100).map(|_| wire::server()).collect();
    // Two topics take turns, so that the burst shares no log.
    let subscribe = |(ws, _): &mut (wire::Ws, _)| ["a", "b"].map(|topic| ws.subscribe(&hub, topic));
    let _subscriptions: Vec<_> = members.iter_mut().map(subscribe).collect();
    let mut deliver = |count| {
        ["a", "b"].into_iter().cycle().take(count).for_each(|topic| _ = hub.publish(topic, "news"));
        for (ws, peer) in &mut members {
            waits(ws.recv());
            *peer.state() = wire::State::default();
        }
    };
    deliver(1);
    let kept = growth(|| [30, 1].into_iter().for_each(&mut deliver)) / 100;
    assert!(kept < 100, "{kept} bytes for each");
}

#[tokio::test(start_paused = true)]
async fn a_relay_keeps_nothing_of_what_follows_a_close() {
    let (ws, peer) = wire::server();
    let mut events = ws.into_events().transparent();
    peer.write([peer.frame(CLOSE, NORMAL), vec![0; 50_000]].concat());
    assert!(matches!(at_once(futures_util::StreamExt::next(&mut events)), Some(Ok(halyard_ws::Event::Close(_)))));
    let held = held(events);
    assert!(held < 10_000, "{held} bytes");
}
