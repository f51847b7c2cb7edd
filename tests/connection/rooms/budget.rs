//! A burst to many members fits a server's memory budget.

use halyard_ws::broadcast::Hub;
use halyard_ws::http::HeaderMap;
use halyard_ws::{Client, Server};

use super::members::*;
use crate::harness::*;

#[tokio::test(start_paused = true)]
async fn a_burst_of_short_broadcasts_evicts_no_healthy_reader() {
    for is_followed_by_a_send in [false, true] {
        let (hub, server) = (Hub::new(), Server::builder().memory_budget(2 << 20).build().unwrap());
        let member = |_| {
            let (near, far) = tokio::io::duplex(4096);
            let (sender, receiver) = server.adopt(far, &HeaderMap::new(), []).unwrap().spawn();
            let reader = listen(adopt_client(Client::builder(), near), 1000, secs(0));
            (sender.subscribe(&hub, "room"), sender, receiver, reader)
        };
        let members: Vec<_> = (0..200).map(member).collect();
        pass(1).await;
        (0..1000).for_each(|number| assert_eq!(hub.publish("room", line(number, 130)), 200));
        for (_, sender, ..) in members.iter().filter(|_| is_followed_by_a_send) {
            at_once(sender.send("behind the burst")).unwrap();
        }
        for (_subscription, _sender, _receiver, reader) in members {
            assert_eq!(reader.await.unwrap(), 1000);
        }
    }
}
