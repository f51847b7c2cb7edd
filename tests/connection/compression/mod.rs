//! The exact limits of compression, and what it costs.

mod short_messages;

use flate2::{Compress, Compression, FlushCompress};
use halyard_ws::broadcast::Hub;
use halyard_ws::http::HeaderMap;
use halyard_ws::{Client, Deflate, Error, Message, Server};
use rand::prelude::*;

use crate::harness::*;

fn response(parameters: &str) -> HeaderMap {
    let value = format!("permessage-deflate{parameters}").parse().unwrap();
    HeaderMap::from_iter([("sec-websocket-extensions".parse().unwrap(), value)])
}

fn sending(deflate: Deflate) -> (wire::Ws, wire::Peer) {
    wire::server_of(&Server::builder().deflate(deflate).build().unwrap(), &response(""))
}

fn receiving(limit: usize) -> (wire::Ws, wire::Peer) {
    wire::client_of(&Client::builder().deflate(Deflate::new()).max_message_size(limit).build().unwrap(), &response(""))
}

fn deflated(bytes: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(bytes.len() + 100);
    Compress::new(Compression::default(), false).compress_vec(bytes, &mut out, FlushCompress::Sync).unwrap();
    out.truncate(out.len() - 4);
    out
}

fn random(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    StdRng::seed_from_u64(1).fill_bytes(&mut bytes);
    bytes
}

#[tokio::test(start_paused = true)]
async fn the_size_limit_is_exact_after_inflating() {
    let (mut ws, peer) = receiving(4000);
    peer.send(BINARY | COMPRESSED, deflated(&[0; 4000]));
    peer.send(BINARY | COMPRESSED, deflated(&[0; 4001]));
    peer.end();
    assert_eq!(at_once(ws.recv()).unwrap().unwrap().as_bytes().len(), 4000);
    assert!(matches!(at_once(ws.recv()), Some(Err(Error::MessageTooBig { .. }))));
}

#[tokio::test(start_paused = true)]
async fn a_frame_may_exceed_the_limit_by_a_quarter_and_a_kibibyte_before_it_is_inflated() {
    for (len, answer) in [(6024, &[][..]), (6025, &[CLOSE])] {
        let (mut ws, peer) = receiving(4000);
        peer.write(peer.header(BINARY | COMPRESSED, len));
        waits(ws.recv());
        assert_eq!(peer.first_bytes(), answer);
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_is_inflated_to_its_end_wherever_the_output_buffer_fills() {
    for len in [(128 << 10) - 1, 128 << 10, (128 << 10) + 1, (128 << 10) + 100] {
        let (mut ws, peer) = receiving(usize::MAX);
        // With a final block, nothing follows the last match.
        let mut payload = Vec::with_capacity(1000);
        Compress::new(Compression::best(), false)
            .compress_vec(&vec![0; len], &mut payload, FlushCompress::Finish)
            .unwrap();
        peer.send(BINARY | COMPRESSED, payload);
        assert_eq!(at_once(ws.recv()).unwrap().unwrap().as_bytes().len(), len);
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_that_ends_inside_a_block_is_refused() {
    // Stored blocks that still lack some bytes. The second is final, and lacks one.
    for payload in [&b"\x00\x20\x00\xDF\xFFcut"[..], b"\x01\x04\x00\xFB\xFFcut", b"\x00\x20"] {
        let (mut ws, peer) = receiving(4000);
        peer.send(BINARY | COMPRESSED, payload);
        peer.end();
        assert!(matches!(at_once(ws.recv()), Some(Err(Error::Protocol(_)))), "{payload:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_of_several_slices_arrives_whole_in_every_way_of_sending() {
    let ((mut sender, output), (mut receiver, input)) = (sending(Deflate::new()), receiving(usize::MAX));
    let message = Message::from(random(251).repeat(600));
    at_once(sender.send(message.clone())).unwrap();
    at_once(sender.send_prepared(&message.clone().into())).unwrap();
    input.write(output.state().output.clone());
    assert_eq!(output.first_bytes(), [BINARY ^ FIN | COMPRESSED, 0, FIN].repeat(2));
    (0..2).for_each(|_| assert!(at_once(receiver.recv()).unwrap().unwrap() == message));
}

#[tokio::test(start_paused = true)]
async fn a_message_is_sent_plain_only_if_compressing_makes_it_longer() {
    let (mut ws, peer) = sending(Deflate::new().min_size(0).no_send_context_takeover());
    let mut lengths_were_equal = [false; 2];
    for len in 1..16 {
        at_once(ws.send("a".repeat(len))).unwrap();
        at_once(ws.send_prepared(&"a".repeat(len).into())).unwrap();
        for (were_equal, (first, payload)) in lengths_were_equal.iter_mut().zip(peer.frames()) {
            assert!(payload.len() <= len);
            *were_equal |= first & COMPRESSED != 0 && payload.len() == len;
        }
    }
    assert_eq!(lengths_were_equal, [true; 2]);
}

#[tokio::test(start_paused = true)]
async fn a_warm_thread_makes_no_new_compressor() {
    let (mut ws, _peer) = sending(Deflate::new().level(3));
    let mut send = || measure(|| at_once(ws.send(vec![0; 100])).unwrap())[0];
    assert!(send() > 100_000);
    assert!(send() < 10_000);
}

#[tokio::test(start_paused = true)]
async fn a_closed_connection_keeps_no_history() {
    let (mut ws, peer) = receiving(usize::MAX);
    peer.send(BINARY | COMPRESSED, deflated(&[0; 30_000]));
    peer.end();
    at_once(ws.recv()).unwrap().unwrap();
    at_once(ws.recv()).unwrap().unwrap_err();
    let [_, held] = measure(|| drop(ws));
    assert!(held < 2000, "{held} bytes");
}

#[tokio::test(start_paused = true)]
async fn compressing_costs_a_unit_for_each_message_and_each_kibibyte() {
    for (len, count, cost) in [(64, 100, 78..115), (32 << 10, 4, 99..135)] {
        let (mut ws, _peer) = sending(Deflate::new());
        let spent = units(async {
            for _ in 0..count {
                ws.feed(vec![0; len]).await.unwrap();
            }
        });
        let spent = spent.await;
        assert!(cost.contains(&spent), "{spent} for {count} of {len}");
    }
}

#[tokio::test(start_paused = true)]
async fn inflating_costs_a_unit_for_each_message_and_each_4_kib() {
    for (len, count, cost) in [(64, 100, 88..125), (25 << 10, 16, 80..125)] {
        let (mut ws, peer) = receiving(usize::MAX);
        peer.write(peer.frame(BINARY | COMPRESSED, deflated(&vec![0; len])).repeat(count));
        let spent = units(receive(&mut ws, count)).await;
        assert!(cost.contains(&spent), "{spent} for {count} of {len}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_of_broadcasts_is_compressed_a_budget_at_a_time_and_keeps_its_order() {
    let ((mut ws, peer), hub) = (sending(Deflate::new()), Hub::new());
    let _subscription = ws.subscribe(&hub, "news");
    (0..1000).for_each(|_| _ = hub.publish("news", vec![0; 64]));
    hub.publish("news", "last");
    tokio::task::yield_now().await;
    let mut receiving = std::pin::pin!(ws.recv());
    assert!(std::future::poll_fn(|cx| receiving.as_mut().poll(cx).is_pending().into()).await);
    let first = peer.first_bytes();
    assert!((1..400).contains(&first.len()), "{}", first.len());
    run_for(1, receiving).await;
    assert_eq!([first, peer.first_bytes()].concat(), [vec![BINARY | COMPRESSED; 1000], vec![TEXT]].concat());
}

#[tokio::test(start_paused = true)]
async fn a_long_frame_that_hardly_compresses_is_inflated_across_reads() {
    let ((mut ws, peer), bytes) = (receiving(usize::MAX), random(400_000));
    let mut payload = Vec::with_capacity(410_000);
    Compress::new(Compression::none(), false).compress_vec(&bytes, &mut payload, FlushCompress::Finish).unwrap();
    peer.send(BINARY | COMPRESSED, payload);
    assert!(at_once(ws.recv()).unwrap().unwrap().as_bytes() == bytes);
}

#[tokio::test(start_paused = true)]
async fn an_inflater_counts_against_the_budget_and_a_prepared_message_does_not() {
    let server = Server::builder().deflate(Deflate::new()).memory_budget(1 << 20).build().unwrap();
    let (mut ws, peer) = wire::server_of(&server, &response(""));
    peer.send(BINARY ^ FIN | COMPRESSED, b"\x00\x04\x00\xFB\xFFfour");
    waits(ws.recv());
    assert_eq!(server.stats().memory_in_use, (48 << 10) + 4);
    peer.block();
    waits(ws.send_prepared(&random(5000).into()));
    assert_eq!(server.stats().memory_in_use, (48 << 10) + 4);
}

#[tokio::test(start_paused = true)]
async fn the_rate_limit_counts_a_message_at_its_inflated_size() {
    let server = Server::builder().deflate(Deflate::new()).max_bytes_per_second(1000).build().unwrap();
    let (mut ws, peer) = wire::server_of(&server, &response(""));
    peer.write(peer.frame(BINARY | COMPRESSED, deflated(&[0; 1500])).repeat(3));
    assert_eq!(timed(receive(&mut ws, 3)).await.1, 2001);
}

#[tokio::test(start_paused = true)]
async fn a_long_message_is_compressed_against_the_history() {
    let (mut ws, peer) = sending(Deflate::new().history(8 << 10));
    (0..2).for_each(|_| at_once(ws.send(random(5000))).unwrap());
    assert!(peer.payloads()[1].len() < 200);
}

#[tokio::test(start_paused = true)]
async fn long_messages_at_level_1_arrive_whole_after_one_another() {
    let ((mut sender, output), (mut receiver, input)) = (sending(Deflate::new().level(1)), receiving(usize::MAX));
    for text in ["first ", "second ", "third "].map(|word| word.repeat(1000)) {
        at_once(sender.send(text.clone())).unwrap();
        let frame = std::mem::take(&mut output.state().output);
        assert!(frame.len() < 500, "{} bytes", frame.len());
        input.write(frame);
        assert!(at_once(receiver.recv()).unwrap().unwrap() == text.into());
    }
}
