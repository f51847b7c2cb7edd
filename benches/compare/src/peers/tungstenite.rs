//! tokio-tungstenite.

use std::sync::LazyLock;

use futures_util::StreamExt;
use tokio::sync::broadcast;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{WebSocketStream, accept_async_with_config, client_async_with_config};

use super::idioms::{self, CHANNEL_CAPACITY, Item};
use super::{Io, Setup};
use crate::Outcome;

static TOPIC: LazyLock<broadcast::Sender<Message>> = LazyLock::new(|| broadcast::Sender::new(CHANNEL_CAPACITY));

pub async fn echo(io: impl Io, setup: &Setup) -> Outcome {
    let mut ws = Box::pin(open(io, setup)).await?;
    idioms::echo(&mut ws, setup.is_tuned() && setup.workload.batch > 1).await
}

pub async fn split(io: impl Io, setup: &Setup) -> Outcome {
    idioms::relay(open(io, setup).await?.split(), setup.is_tuned()).await
}

pub async fn fan_out(io: impl Io, setup: &Setup) -> Outcome {
    idioms::fan_out(open(io, setup).await?.split(), &TOPIC, setup.is_tuned()).await
}

async fn open<S: Io>(io: S, setup: &Setup) -> Outcome<WebSocketStream<S>> {
    let config = setup.is_tuned().then(|| WebSocketConfig::default().read_buffer_size(setup.fitting_buffer_size()));
    Ok(if setup.is_client() {
        client_async_with_config(format!("ws://{}/", setup.address), io, config).await?.0
    } else {
        accept_async_with_config(io, config).await?
    })
}

impl Item for Result<Message, Error> {
    type Message = Message;

    fn data(self) -> Outcome<Option<Message>> {
        Ok(Some(self?).filter(|message| matches!(message, Message::Text(_) | Message::Binary(_))))
    }
}
