//! A burst to many members fits a server's memory budget.

use halyard_ws::broadcast::Hub;
use halyard_ws::http::HeaderMap;
use halyard_ws::{Client, Server};

use super::members::*;
use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn a_burst_of_broadcasts_evicts_no_healthy_reader() {
    // Each burst is more than a member's share of the budget. Messages from 1 KiB on are shared and not copied.
    let bursts = [(1000, 130, false), (1000, 130, true), (50, 1000, true), (50, 1024, true), (3, 20_000, false)];
    for (lines, len, is_followed_by_a_send) in bursts {
        let (hub, server) = (Hub::new(), Server::builder().memory_budget(2 << 20).build().unwrap());
        let member = |_| {
            let (near, far) = tokio::io::duplex(4096);
            let (sender, receiver) = server.adopt(far, &HeaderMap::new(), []).unwrap().spawn();
            let reader = listen(adopt_client(Client::builder(), near), lines, secs(0));
            (sender.subscribe(&hub, "room"), sender, receiver, reader)
        };
        let members: Vec<_> = (0..200).map(member).collect();
        pass(1).await;
        (0..lines).for_each(|number| assert_eq!(hub.publish("room", line(number, len)), 200));
        for (_, sender, ..) in members.iter().filter(|_| is_followed_by_a_send) {
            at_once(sender.send("behind the burst")).unwrap();
        }
        for (_subscription, _sender, _receiver, reader) in members {
            assert_eq!(reader.await.unwrap(), lines, "of {len} bytes");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn broadcasts_are_copied_half_of_a_members_share_of_the_budget_at_a_time() {
    let (hub, server) = (Hub::new(), Server::builder().memory_budget(40_000).build().unwrap());
    let [(mut ws, peer), _other] = [(); 2].map(|()| wire::server_of(&server, &HeaderMap::new()));
    let _subscription = ws.subscribe(&hub, "room");
    (0..300).for_each(|_| _ = hub.publish("room", vec![0; 100]));
    waits(ws.recv());
    let first_write = peer.state().writes[0][0].len();
    assert!((10_000..10_200).contains(&first_write), "{first_write} bytes");
}
