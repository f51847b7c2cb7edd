//! sockudo-ws.

use futures_util::{SinkExt, StreamExt};
use sockudo_ws::deflate::DeflateConfig;
use sockudo_ws::protocol::Message;
use sockudo_ws::{CompressedWebSocketStream, Config, Error, WebSocketStream};
use tokio::sync::mpsc;

use super::idioms::{self, CHANNEL_CAPACITY, Item};
use super::{Io, Setup, opening};
use crate::Outcome;
use crate::subjects::Idiom;

pub async fn echo(io: impl Io, setup: &Setup) -> Outcome {
    let mut ws = Box::pin(open(io, setup)).await?;
    if !setup.is_tuned() {
        return idioms::echo(&mut ws, false).await;
    }
    // This crate flushes by itself before a read waits.
    while let Some(item) = ws.next().await {
        if let Some(message) = item.data()? {
            ws.feed(message).await?;
        }
    }
    Ok(())
}

pub async fn echo_compressed(mut io: impl Io, setup: &Setup) -> Outcome {
    let deflate = match setup.subject.idiom {
        Idiom::FastDeflate => DeflateConfig { compression_level: 2, ..DeflateConfig::default() },
        Idiom::LowMemoryDeflate => DeflateConfig::low_memory(),
        Idiom::Plain | Idiom::Batched => DeflateConfig::default(),
    };
    opening::minimal(&mut io, setup, Some(&deflate.to_response_header())).await?;
    idioms::echo(&mut CompressedWebSocketStream::server(io, Config::default(), deflate), false).await
}

pub async fn split(io: impl Io, setup: &Setup) -> Outcome {
    let ws = open(io, setup).await?;
    if setup.is_tuned() {
        // Its own write half has no `feed`.
        return idioms::relay(StreamExt::split(ws), true).await;
    }
    let (mut reader, mut writer) = ws.split();
    let (sender, mut receiver) = mpsc::channel(CHANNEL_CAPACITY);
    tokio::spawn(async move {
        while let Some(message) = receiver.recv().await {
            writer.send(message).await?;
        }
        Outcome::Ok(())
    });
    while let Some(item) = reader.next().await {
        if let Some(message) = item.data()? {
            sender.send(message).await?;
        }
    }
    Ok(())
}

async fn open<S: Io>(mut io: S, setup: &Setup) -> Outcome<WebSocketStream<S>> {
    if setup.is_client() {
        opening::minimal(&mut io, setup, None).await?;
        return Ok(WebSocketStream::client(io, Config::default()));
    }
    // The load sends no frame before the response, so there are no leftover bytes to pass on.
    sockudo_ws::handshake::server_handshake(&mut io).await?;
    Ok(WebSocketStream::server(io, Config::default()))
}

impl Item for Result<Message, Error> {
    type Message = Message;

    fn data(self) -> Outcome<Option<Message>> {
        Ok(Some(self?).filter(|message| matches!(message, Message::Text(_) | Message::Binary(_))))
    }
}
