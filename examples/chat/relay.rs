//! Shares rooms with other nodes through Redis pub/sub.
//!
//! Redis keeps nothing for a node that is away. So while it is down each node goes on serving its own visitors, and
//! tells them that lines are not crossing between nodes.

use std::convert::Infallible;
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use redis::AsyncTypedCommands;
use tokio::sync::mpsc;
use tokio::time::{interval, timeout};

use crate::rooms::{Line, Rooms};

const CHANNEL: &str = "halyard-chat";
const RETRY_AFTER: Duration = Duration::from_millis(500);
/// How often Redis is pinged, and how long it has to answer.
const HEARTBEAT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(crate) struct Relay {
    node: u64,
    outgoing: mpsc::Sender<String>,
}

struct Link {
    node: u64,
    redis: redis::Client,
    rooms: Arc<Rooms>,
    outgoing: mpsc::Receiver<String>,
    last_failure: Option<String>,
}

impl Relay {
    /// Fails only over the URL. Redis itself may come and go.
    pub(crate) fn start(url: &str, rooms: Arc<Rooms>) -> Result<Self, String> {
        let redis = redis::Client::open(url).map_err(|_| "--redis needs a URL such as redis://127.0.0.1:6379")?;
        let (node, (sender, receiver)) = (rand::random(), mpsc::channel(1024));
        rooms.set_isolated(true);
        tokio::spawn(Link { node, redis, rooms, outgoing: receiver, last_failure: None }.keep_up());
        Ok(Self { node, outgoing: sender })
    }

    /// Waits while Redis is behind, which slows down whoever is writing.
    pub(crate) async fn share(&self, line: &Line<'_>) {
        let fields = serde_json::json!([self.node, line.room, line.name, line.text]);
        // The link outlives every sender, short of the process ending.
        let _ = self.outgoing.send(fields.to_string()).await;
    }
}

impl Link {
    async fn keep_up(mut self) {
        loop {
            let failure = self.run().await.unwrap_err().to_string();
            self.rooms.set_isolated(true);
            if self.last_failure.as_ref() != Some(&failure) {
                eprintln!("chat: Redis is unavailable, retrying: {failure}");
                self.last_failure = Some(failure);
            }
            let discard = async { while self.outgoing.recv().await.is_some() {} };
            if timeout(RETRY_AFTER, discard).await.is_ok() {
                return;
            }
        }
    }

    async fn run(&mut self) -> Result<Infallible, Box<dyn Error + Send + Sync>> {
        let (mut subscriber, mut incoming) = timeout(HEARTBEAT, self.redis.get_async_pubsub()).await??.split();
        timeout(HEARTBEAT, subscriber.subscribe(CHANNEL)).await??;
        let mut publisher = self.redis.get_multiplexed_async_connection().await?;
        self.rooms.set_isolated(false);
        if self.last_failure.take().is_some() {
            eprintln!("chat: Redis is back");
        }
        let mut heartbeat = interval(HEARTBEAT);
        loop {
            tokio::select! {
                message = incoming.next() => self.deliver(message.ok_or("the connection ended")?.get_payload_bytes()),
                Some(fields) = self.outgoing.recv() => drop(publisher.publish(CHANNEL, fields).await?),
                _ = heartbeat.tick() => timeout(HEARTBEAT, subscriber.ping::<()>()).await??,
            }
        }
    }

    fn deliver(&self, fields: &[u8]) {
        match serde_json::from_slice::<(u64, String, String, String)>(fields) {
            // Our own lines were delivered when they were said.
            Ok((node, ..)) if node == self.node => {}
            Ok((_, room, name, text)) => self.rooms.deliver(&Line { room: &room, name: &name, text: &text }),
            Err(_) => eprintln!("chat: ignored a message on {CHANNEL} that is not a chat line"),
        }
    }
}
