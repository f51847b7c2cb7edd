//! A broadcast does not overtake what the application sent before it.

use halyard_ws::broadcast::Hub;

use crate::harness::*;

/// The lengths of a message that finds the transport full, and of the snapshot behind it.
const LENGTHS: [[usize; 2]; 4] = [[10, 10], [10, 100_000], [100_000, 10], [50_000, 50_000]];

fn lengths(peer: &wire::Peer) -> Vec<usize> {
    peer.payloads().iter().map(Vec::len).collect()
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_that_a_sender_sends_before_it_subscribes_comes_before_the_first_broadcast() {
    for [earlier, snapshot] in LENGTHS {
        for (ws, peer) in [wire::server(), wire::client()] {
            let (hub, (sender, _receiver)) = (Hub::new(), ws.spawn());
            peer.block();
            sender.send(vec![0; earlier]).await.unwrap();
            pass(1).await;
            sender.send(vec![1; snapshot]).await.unwrap();
            let _subscription = sender.subscribe(&hub, "t");
            hub.publish("t", "update");
            pass(1).await;
            peer.unblock();
            pass(1).await;
            assert_eq!(lengths(&peer), [earlier, snapshot, "update".len()]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_that_is_queued_on_a_full_transport_comes_before_a_later_broadcast() {
    // Futures' `split` is left out, since it holds a message back from the connection.
    in_each(Form::ALL.into_iter().filter(|form| *form != Form::FuturesSplit), async |form| {
        for [earlier, snapshot] in LENGTHS {
            for (mut ws, peer) in [wire::server(), wire::client()] {
                let hub = Hub::new();
                let _subscription = ws.subscribe(&hub, "t");
                let mut handle = form.of(ws);
                peer.block();
                handle.feed(vec![0; earlier]).await.unwrap();
                run_for(1, handle.recv()).await;
                handle.feed(vec![1; snapshot]).await.unwrap();
                hub.publish("t", "update");
                run_for(1, handle.recv()).await;
                peer.unblock();
                run_for(1, handle.recv()).await;
                assert_eq!(lengths(&peer), [earlier, snapshot, "update".len()]);
            }
        }
    })
    .await;
}
