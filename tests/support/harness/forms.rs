//! The forms of a connection behind one set of calls, so that a test can hold for all of them.

use std::future::pending;
use std::panic::AssertUnwindSafe;

use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{FutureExt, SinkExt, StreamExt};
use halyard_ws::{Error, Event, Events, Message, Reader, Receiver, Sender, WebSocket, Writer};

use super::Io;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Whole,
    /// A whole connection, through `Stream` and `Sink`.
    Traits,
    Events,
    Halves,
    FuturesSplit,
    Spawned,
}

pub enum Handle<S> {
    Whole(WebSocket<S>),
    Traits(WebSocket<S>),
    Events(Events<S>),
    Parts(Sending<S>, Receiving<S>),
}

pub enum Sending<S> {
    Writer(Writer<S>),
    Sink(SplitSink<WebSocket<S>, Message>),
    Sender(Sender),
}

pub enum Receiving<S> {
    Reader(Reader<S>),
    Stream(SplitStream<WebSocket<S>>),
    Receiver(Receiver),
}

/// Runs `test` for each form, also after one has failed, since which of them fail says where the fault is.
pub async fn in_each(forms: impl IntoIterator<Item = Form>, test: impl AsyncFn(Form)) {
    let mut failed = Vec::new();
    for form in forms {
        if AssertUnwindSafe(test(form)).catch_unwind().await.is_err() {
            failed.push(form);
        }
    }
    assert!(failed.is_empty(), "it fails for {failed:?}");
}

impl Form {
    pub const ALL: [Self; 6] =
        [Self::Whole, Self::Traits, Self::Events, Self::Halves, Self::FuturesSplit, Self::Spawned];
    /// Those that can send in one task and receive in another.
    pub const IN_PARTS: [Self; 3] = [Self::Halves, Self::FuturesSplit, Self::Spawned];

    pub fn of<S: Io>(self, ws: WebSocket<S>) -> Handle<S> {
        match self {
            Self::Whole => Handle::Whole(ws),
            Self::Traits => Handle::Traits(ws),
            Self::Events => Handle::Events(ws.into_events()),
            Self::Halves | Self::FuturesSplit | Self::Spawned => {
                let (sending, receiving) = self.parts_of(ws);
                Handle::Parts(sending, receiving)
            }
        }
    }

    pub fn parts_of<S: Io>(self, ws: WebSocket<S>) -> (Sending<S>, Receiving<S>) {
        match self {
            Self::Halves => {
                let (writer, reader) = ws.split();
                (Sending::Writer(writer), Receiving::Reader(reader))
            }
            Self::FuturesSplit => {
                let (sink, stream) = StreamExt::split(ws);
                (Sending::Sink(sink), Receiving::Stream(stream))
            }
            Self::Spawned => {
                let (sender, receiver) = ws.spawn();
                (Sending::Sender(sender), Receiving::Receiver(receiver))
            }
            Self::Whole | Self::Traits | Self::Events => panic!("{self:?} has no parts"),
        }
    }
}

impl<S: Io> Handle<S> {
    pub async fn recv(&mut self) -> Option<Result<Message, Error>> {
        match self {
            Self::Whole(ws) => ws.recv().await,
            Self::Traits(ws) => ws.next().await,
            Self::Events(events) => loop {
                match events.next().await? {
                    Ok(Event::Message(message)) => return Some(Ok(message)),
                    Ok(_) => {}
                    Err(error) => return Some(Err(error)),
                }
            },
            Self::Parts(_, receiving) => receiving.recv().await,
        }
    }

    pub async fn send(&mut self, message: impl Into<Message>) -> Result<(), Error> {
        match self {
            Self::Whole(ws) => ws.send(message).await,
            Self::Traits(ws) => SinkExt::send(ws, message.into()).await,
            Self::Events(events) => events.send(Event::Message(message.into())).await,
            Self::Parts(sending, _) => sending.send(message).await,
        }
    }

    pub async fn feed(&mut self, message: impl Into<Message>) -> Result<(), Error> {
        match self {
            Self::Whole(ws) => ws.feed(message).await,
            Self::Traits(ws) => SinkExt::feed(ws, message.into()).await,
            Self::Events(events) => events.feed(Event::Message(message.into())).await,
            Self::Parts(Sending::Writer(writer), _) => writer.feed(message).await,
            Self::Parts(Sending::Sink(sink), _) => sink.feed(message.into()).await,
            Self::Parts(Sending::Sender(sender), _) => Sender::send(sender, message).await,
        }
    }

    /// A receiving part goes on reading meanwhile, as it would in its own task.
    pub async fn close(&mut self) -> Result<(), Error> {
        match self {
            Self::Whole(ws) => ws.close().await,
            Self::Traits(ws) => SinkExt::close(ws).await,
            Self::Events(events) => events.close().await,
            Self::Parts(sending, receiving) => {
                let reading = async {
                    while receiving.recv().await.is_some() {}
                    pending().await
                };
                tokio::select! {
                    biased;
                    outcome = sending.close() => outcome,
                    never = reading => never,
                }
            }
        }
    }
}

impl<S: Io> Sending<S> {
    pub async fn send(&mut self, message: impl Into<Message>) -> Result<(), Error> {
        match self {
            Self::Writer(writer) => writer.send(message).await,
            Self::Sink(sink) => sink.send(message.into()).await,
            Self::Sender(sender) => Sender::send(sender, message).await,
        }
    }

    pub async fn close(&mut self) -> Result<(), Error> {
        match self {
            Self::Writer(writer) => writer.close().await,
            Self::Sink(sink) => sink.close().await,
            Self::Sender(sender) => Sender::close(sender).await,
        }
    }
}

impl<S: Io> Receiving<S> {
    pub async fn recv(&mut self) -> Option<Result<Message, Error>> {
        match self {
            Self::Reader(reader) => reader.recv().await,
            Self::Stream(stream) => stream.next().await,
            Self::Receiver(receiver) => receiver.recv().await,
        }
    }
}
