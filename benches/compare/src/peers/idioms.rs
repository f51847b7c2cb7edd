//! The ways to use any crate whose connection is a `Stream` and a `Sink`, one message at a time or in batches.

use futures_util::{FutureExt, Sink, SinkExt, Stream, StreamExt};
use tokio::sync::{broadcast, mpsc};

use crate::Outcome;

/// Room for a whole batch of any workload, in channels between tasks.
pub const CHANNEL_CAPACITY: usize = 128;

/// What a crate's stream yields.
pub trait Item: Send {
    type Message: Send + 'static;

    /// The message, if it is text or binary.
    fn data(self) -> Outcome<Option<Self::Message>>;
}

pub trait Source: Stream<Item: Item> + Unpin + Send {}
impl<T: Stream<Item: Item> + Unpin + Send> Source for T {}

pub trait Drain<M>: Sink<M, Error: std::error::Error + Send + Sync + 'static> + Unpin + Send + 'static {}
impl<M, T: Sink<M, Error: std::error::Error + Send + Sync + 'static> + Unpin + Send + 'static> Drain<M> for T {}

type MessageOf<S> = <<S as Stream>::Item as Item>::Message;

/// With `batched`, flushes only once nothing more is ready to be read.
pub async fn echo<W: Source + Drain<MessageOf<W>>>(ws: &mut W, batched: bool) -> Outcome {
    loop {
        let item = match batched.then(|| ws.next().now_or_never()) {
            Some(Some(ready)) => ready,
            Some(None) => {
                ws.flush().await?;
                ws.next().await
            }
            None => ws.next().await,
        };
        let Some(item) = item else { return Ok(()) };
        match item.data()? {
            Some(message) if batched => ws.feed(message).await?,
            Some(message) => ws.send(message).await?,
            None => {}
        }
    }
}

/// Echoes from this task, through a channel, to a task that writes.
pub async fn relay<R: Source>((mut writer, mut reader): (impl Drain<MessageOf<R>>, R), batched: bool) -> Outcome {
    let (sender, mut receiver) = mpsc::channel(CHANNEL_CAPACITY);
    tokio::spawn(async move {
        while let Some(message) = receiver.recv().await {
            write(&mut writer, message, batched && !receiver.is_empty()).await?;
        }
        Outcome::Ok(())
    });
    while let Some(item) = reader.next().await {
        if let Some(message) = item.data()? {
            sender.send(message).await.map_err(|_| "the writer ended")?;
        }
    }
    Ok(())
}

/// Publishes what it reads to `topic`, while another task writes what is published.
pub async fn fan_out<R: Source<Item: Item<Message: Clone>>>(
    (mut writer, mut reader): (impl Drain<MessageOf<R>>, R),
    topic: &broadcast::Sender<MessageOf<R>>,
    batched: bool,
) -> Outcome {
    let mut receiver = topic.subscribe();
    tokio::spawn(async move {
        while let Ok(message) = receiver.recv().await {
            write(&mut writer, message, batched && !receiver.is_empty()).await?;
        }
        Outcome::Ok(())
    });
    while let Some(item) = reader.next().await {
        if let Some(message) = item.data()? {
            topic.send(message).map_err(|_| "every writer ended")?;
        }
    }
    Ok(())
}

async fn write<M>(writer: &mut impl Drain<M>, message: M, more_follows: bool) -> Outcome {
    Ok(if more_follows { writer.feed(message).await } else { writer.send(message).await }?)
}
