//! The rooms of this node, and the JSON events that pages receive.

use std::sync::atomic::{AtomicBool, Ordering};

use halyard_ws::broadcast::{Hub, Subscription};
use halyard_ws::{Error, WebSocket};
use serde_json::json;

/// No room has this topic, since theirs start with `#`.
const EVERYONE: &str = "everyone";

pub(crate) struct Rooms {
    hub: Hub,
    /// Whether there are other nodes that this one cannot reach.
    isolated: AtomicBool,
}

/// Something that someone said.
pub(crate) struct Line<'a> {
    pub(crate) room: &'a str,
    pub(crate) name: &'a str,
    pub(crate) text: &'a str,
}

impl Rooms {
    pub(crate) fn new() -> Self {
        Self { hub: Hub::new(), isolated: AtomicBool::new(false) }
    }

    /// `ws` stays in the room until the subscriptions are dropped.
    pub(crate) async fn join(&self, ws: &mut WebSocket, room: &str) -> Result<[Subscription; 2], Error> {
        let subscriptions = [ws.subscribe(&self.hub, &topic(room)), ws.subscribe(&self.hub, EVERYONE)];
        ws.send(status(self.isolated.load(Ordering::SeqCst))).await?;
        Ok(subscriptions)
    }

    pub(crate) fn deliver(&self, line: &Line<'_>) {
        let event = json!({ "type": "line", "name": line.name, "text": line.text });
        self.hub.publish(&topic(line.room), event.to_string());
    }

    /// Tells every page, if this is news.
    pub(crate) fn set_isolated(&self, isolated: bool) {
        if self.isolated.swap(isolated, Ordering::SeqCst) != isolated {
            self.hub.publish(EVERYONE, status(isolated));
        }
    }
}

fn topic(room: &str) -> String {
    format!("#{room}")
}

fn status(isolated: bool) -> String {
    json!({ "type": "status", "isolated": isolated }).to_string()
}
