//! tokio-websockets.

use futures_util::StreamExt;
use tokio_websockets::{ClientBuilder, Error, Message, ServerBuilder, WebSocketStream};

use super::idioms::{self, Item};
use super::{Io, Setup, opening};
use crate::Outcome;

pub async fn echo(io: impl Io, setup: &Setup) -> Outcome {
    let mut ws = Box::pin(open(io, setup)).await?;
    idioms::echo(&mut ws, setup.is_tuned()).await
}

pub async fn split(io: impl Io, setup: &Setup) -> Outcome {
    idioms::relay(open(io, setup).await?.split(), setup.is_tuned()).await
}

async fn open<S: Io>(mut io: S, setup: &Setup) -> Outcome<WebSocketStream<S>> {
    if setup.is_client() {
        opening::minimal(&mut io, setup, None).await?;
        return Ok(ClientBuilder::new().take_over(io));
    }
    Ok(ServerBuilder::new().accept(io).await?.1)
}

impl Item for Result<Message, Error> {
    type Message = Message;

    fn data(self) -> Outcome<Option<Message>> {
        Ok(Some(self?).filter(|message| message.is_text() || message.is_binary()))
    }
}
