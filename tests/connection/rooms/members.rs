//! The members of a chat room.

use std::time::Duration;

use halyard_ws::broadcast::{Hub, Subscription};
use halyard_ws::{Error, Prepared, WebSocket};
use tokio::task::JoinHandle;
use tokio::time::sleep;

use crate::harness::*;

/// For how many milliseconds a member that makes no progress is waited for.
pub(super) const PATIENCE: u128 = 3500;

/// Whose `publish` passes a member's messages on.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Way {
    Hub,
    Subscription,
}

impl Way {
    pub(super) const BOTH: [Self; 2] = [Self::Hub, Self::Subscription];

    pub(super) fn publish(self, hub: &Hub, subscription: &Subscription, message: impl Into<Prepared>) -> usize {
        if self == Self::Hub { hub.publish("room", message) } else { subscription.publish(message) }
    }
}

/// Runs the manual's chat on the server's end, and gives the client's.
pub(super) fn enter<S: Io>(hub: &Hub, way: Way, (client, mut ws): (WebSocket<S>, WebSocket<S>)) -> WebSocket<S> {
    let (hub, subscription) = (hub.clone(), ws.subscribe(hub, "room"));
    tokio::spawn(async move {
        while let Some(message) = ws.recv().await {
            way.publish(&hub, &subscription, message?);
        }
        Ok::<_, Error>(())
    });
    client
}

pub(super) fn line(number: usize, len: usize) -> String {
    format!("{number:0len$}")
}

/// Gives how many lines came before the first error.
pub(super) fn listen<S: Io>(mut ws: WebSocket<S>, count: usize, pause: Duration) -> JoinHandle<usize> {
    tokio::spawn(async move {
        for number in 0..count {
            let Some(Ok(message)) = ws.recv().await else { return number };
            assert_eq!(message.as_text().unwrap().parse(), Ok(number));
            if !pause.is_zero() {
                sleep(pause).await;
            }
        }
        count
    })
}

pub(super) fn flood<S: Io>(ws: WebSocket<S>, count: usize, len: usize) {
    let (mut writer, reader) = ws.split();
    tokio::spawn(reader.drain());
    tokio::spawn(async move {
        for number in 0..count {
            writer.feed(line(number, len)).await?;
        }
        writer.flush().await
    });
}
