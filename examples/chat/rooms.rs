//! The rooms, and the JSON events that pages receive.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use halyard_ws::broadcast::{Hub, Subscription};
#[cfg(feature = "redis")]
use halyard_ws::broadcast::{HubEvent, Redis};
use halyard_ws::{Error, Message, WebSocket};
use serde::Serialize;

const STATUS: &str = "status";

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum PageEvent<'a> {
    Line { name: &'a str, text: &'a str },
    Status { isolated: bool },
}

pub(crate) struct Rooms {
    /// Has a topic for each room. With Redis, all nodes share it.
    lines: Hub,
    /// Reaches only this node's pages.
    notices: Hub,
    /// Whether there are other nodes that this one cannot reach.
    isolated: AtomicBool,
}

impl Rooms {
    pub(crate) fn on_this_node() -> Arc<Self> {
        Arc::new(Self { lines: Hub::new(), notices: Hub::new(), isolated: AtomicBool::new(false) })
    }

    /// Subscribes `ws` to the room's lines and to this node's notices, in that order, until the subscriptions are
    /// dropped.
    pub(crate) async fn join(&self, ws: &mut WebSocket, room: &str) -> Result<[Subscription; 2], Error> {
        let lines = ws.subscribe(&self.lines, room);
        // If Redis is down the visitor still joins, and the status tells them that this node is isolated.
        let _ = lines.ready().await;
        let notices = ws.subscribe(&self.notices, STATUS);
        ws.send(status(self.isolated.load(Ordering::SeqCst))).await?;
        Ok([lines, notices])
    }
}

#[cfg(feature = "redis")]
impl Rooms {
    /// Fails only if the URL is invalid. Redis itself need not be running yet.
    pub(crate) fn on_redis(url: String) -> Result<Arc<Self>, Error> {
        let lines = Hub::builder().redis(Redis::new(url).prefix("halyard-chat")).build()?;
        let rooms = Arc::new(Self { lines, notices: Hub::new(), isolated: AtomicBool::new(true) });
        tokio::spawn(Arc::clone(&rooms).announce_outages());
        Ok(rooms)
    }

    /// Tells this node's pages when Redis is lost and when it is back, since they miss other nodes' lines in between.
    async fn announce_outages(self: Arc<Self>) {
        let mut events = self.lines.events();
        while let Some(event) = events.recv().await {
            match event {
                HubEvent::Connected => {
                    eprintln!("chat: connected to Redis");
                    self.set_isolated(false);
                }
                HubEvent::Interrupted(error) => {
                    eprintln!("chat: {error}; retrying");
                    self.set_isolated(true);
                }
                _ => {}
            }
        }
    }

    fn set_isolated(&self, isolated: bool) {
        if self.isolated.swap(isolated, Ordering::SeqCst) != isolated {
            self.notices.publish(STATUS, status(isolated));
        }
    }
}

pub(crate) fn line(name: &str, text: &str) -> Result<Message, Error> {
    Message::json(&PageEvent::Line { name, text })
}

fn status(isolated: bool) -> Message {
    Message::json(&PageEvent::Status { isolated }).expect("JSON can hold a flag")
}
