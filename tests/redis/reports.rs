//! Events and logs, and those who read them.

use std::io::{self, Write};
use std::sync::mpsc;

use halyard_ws::broadcast::{Hub, HubEvent};
use halyard_ws::error::RedisErrorKind;
use halyard_ws::{Bytes, Message, WebSocket};
use tokio::runtime;
use tracing::Dispatch;

use crate::nodes::*;
use crate::programs::PATIENCE;
use crate::servers::Server;

#[tokio::test]
async fn a_reader_that_is_slower_than_the_losses_still_learns_of_an_outage() {
    let Some(mut server) = Server::start(&[]).await else { return };
    let hub = connected(patient(server.url()).queue_messages(1)).await;
    let (mut events, large) = (hub.events(), Bytes::from(vec![0; 1 << 20]));
    let lose = |count| (0..count).for_each(|_| _ = hub.publish("room", Message::Binary(large.clone())));
    hub.publish("room", "fills the queue");
    lose(40);
    server.kill().await;
    eventually("the outage is noticed", async || !hub.stats().is_connected).await;
    for _ in 0..100 {
        if let Some(HubEvent::Interrupted(error)) = event(&mut events).await {
            return assert_eq!(error.kind(), RedisErrorKind::Connection);
        }
        lose(2);
    }
    panic!("the outage was never reported");
}

struct Publishing(Hub);

impl Write for Publishing {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.publish("log", String::from_utf8_lossy(line).into_owned());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_logger_may_publish_to_the_hub_that_logs() {
    let watching = async {
        let Some(mut server) = Server::start(&[]).await else { return };
        let (hub, (mut client, mut ws)) = (hub(patient(server.url())), WebSocket::pair());
        let (_subscription, writer) = (ws.subscribe(&hub, "log"), hub.clone());
        // While there is only one logger, `tracing` caches what the first thread to meet an event thought of it.
        let _second = Dispatch::new(tracing_subscriber::fmt().finish());
        let logger = tracing_subscriber::fmt().with_writer(move || Publishing(writer.clone())).finish();
        let _logging = tracing::subscriber::set_default(logger);
        tokio::spawn(ws.drain());
        let mut expect = async |text| while !next(&mut client).await.as_text().unwrap().contains(text) {};
        expect("is connected").await;
        server.kill().await;
        expect("may miss messages").await;
        expect("did not reach Redis").await;
    };
    // A deadlock would stop the runtime's own timers too.
    let (done, outcome) = mpsc::channel();
    std::thread::spawn(move || {
        runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(watching);
        done.send(())
    });
    outcome.recv_timeout(PATIENCE).unwrap();
}
