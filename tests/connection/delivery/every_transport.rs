//! What `Ok` from a send means, and what a reader's absence costs.

use halyard_ws::error::Timeout;
use halyard_ws::{Client, Error, Message, Server};
use tokio::io::AsyncReadExt;
use tokio::time::sleep;

use super::*;

#[tokio::test(start_paused = true)]
async fn what_was_sent_or_flushed_arrives_with_no_further_call() {
    for (mut ws, mut peer) in [server().await, client().await] {
        for len in [0, 5, 100_000, OVERFULL] {
            ws.send(noise(len)).await.unwrap();
            assert!(peer.next().await == (BINARY, noise(len)));
            ws.feed(noise(len)).await.unwrap();
            ws.flush().await.unwrap();
            assert!(peer.next().await == (BINARY, noise(len)));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn what_was_sent_survives_a_drop_and_the_peer_sees_a_lost_connection() {
    for (len, client_sends) in [0, 5, 100_000, OVERFULL].into_iter().flat_map(|len| [(len, true), (len, false)]) {
        let (client, server) = pair(1 << 16).await;
        let (mut from, mut to) = if client_sends { (client, server) } else { (server, client) };
        let sending = async move { from.send(noise(len)).await.unwrap() };
        let ((), received) = tokio::join!(sending, to.recv());
        assert!(received.unwrap().unwrap() == noise(len).into());
        let error = failure(&mut to).await;
        assert!(matches!(error, Error::ConnectionLost), "{error:?} after {len}, from the client: {client_sends}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_reader_gets_every_small_message() {
    for (payload, client_sends) in [(&[][..], true), (&[], false), (&[7; 16], true), (&[7; 16], false)] {
        let (client, server) = pair(1 << 16).await;
        let (mut from, mut to) = if client_sends { (client, server) } else { (server, client) };
        let sending = async {
            for _ in 0..15_000 {
                from.send(payload.to_vec()).await.unwrap();
            }
        };
        tokio::join!(sending, async {
            sleep(secs(2)).await;
            for _ in 0..15_000 {
                assert_eq!(message(&mut to).await, Message::from(payload.to_vec()));
            }
        });
    }
}

#[tokio::test(start_paused = true)]
async fn a_send_that_the_peer_never_reads_times_out_and_ends_the_transport() {
    let sides = [
        server_with(Server::builder().write_timeout(secs(2)), 100, "").await,
        client_with(Client::builder().write_timeout(secs(2)), 100, "").await,
    ];
    for (mut ws, mut peer) in sides {
        assert!(matches!(ws.send(noise(OVERFULL)).await, Err(Error::Timeout(Timeout::Write))));
        assert!(peer.io.read_to_end(&mut Vec::new()).await.unwrap() < OVERFULL);
    }
}
