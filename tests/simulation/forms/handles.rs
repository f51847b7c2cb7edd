//! What each of a script's calls is in each form.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::ErrorKind;

use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{FutureExt, SinkExt, StreamExt};
use halyard_ws::broadcast::{Hub, Subscription};
use halyard_ws::{ByteStream, CloseFrame, Error, Event, Events, Message, Reader, Receiver, Sender, WebSocket, Writer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::script::Script;
use crate::handles::unwrapped;
use crate::link::End;

pub const TOPIC: &str = "all";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    /// It closes with `start_close`. The others are held against this one.
    Whole,
    WholeThatAwaitsTheAnswer,
    WholeByTraits,
    /// It keeps off the engine's fast paths, with `recv_event` and `send_prepared`. A whole frame still skips the
    /// decoder, which `tests/connection/framing/fast_paths.rs` checks.
    WholePrepared,
    /// The same with `send_uncompressed`.
    WholeUncompressed,
    Halves,
    HalvesByTraits,
    /// Halves whose `Reader` is dropped before the close.
    LoneWriter,
    LoneWriterByTraits,
    FuturesHalves,
    /// It closes by sending the event.
    Events,
    EventsThatCloseTheSink,
    Spawned,
    SpawnedByTraits,
    Bytes,
    BytesWithNoHalfClose,
}

/// When a form's closing call returns.
#[derive(Clone, Copy, PartialEq)]
pub enum Returns {
    OnceWritten,
    AfterReadingAhead,
    WithTheAnswer,
}

pub struct Handles {
    form: Form,
    held: Held,
}

enum Held {
    Whole(Box<WebSocket<End>>),
    Halves(Writer<End>, Option<Reader<End>>),
    Futures(Option<FuturesHalves>),
    Events(Events<End>),
    Spawned(Sender, Receiver),
    Bytes(Box<Tunnel>),
}

type FuturesHalves = (SplitSink<WebSocket<End>, Message>, SplitStream<WebSocket<End>>);

/// A byte stream that is told where the peer's messages end.
struct Tunnel {
    stream: ByteStream<End>,
    lengths: VecDeque<usize>,
    partial: Vec<u8>,
    has_ended: bool,
}

impl Form {
    /// All that apply to every script.
    pub const ALL: [Self; 14] = [
        Self::Whole,
        Self::WholeThatAwaitsTheAnswer,
        Self::WholeByTraits,
        Self::Halves,
        Self::HalvesByTraits,
        Self::LoneWriter,
        Self::LoneWriterByTraits,
        Self::FuturesHalves,
        Self::Events,
        Self::EventsThatCloseTheSink,
        Self::Spawned,
        Self::SpawnedByTraits,
        Self::Bytes,
        Self::BytesWithNoHalfClose,
    ];

    pub fn is_spawned(self) -> bool {
        matches!(self, Self::Spawned | Self::SpawnedByTraits)
    }

    pub fn is_byte_stream(self) -> bool {
        matches!(self, Self::Bytes | Self::BytesWithNoHalfClose)
    }

    pub fn close_returns(self) -> Returns {
        match self {
            Self::WholeThatAwaitsTheAnswer | Self::LoneWriter | Self::Spawned | Self::SpawnedByTraits => {
                Returns::WithTheAnswer
            }
            Self::WholeByTraits | Self::FuturesHalves | Self::EventsThatCloseTheSink => Returns::AfterReadingAhead,
            _ => Returns::OnceWritten,
        }
    }

    /// Whether the messages that were on their way can be read after the close.
    pub fn reads_after_closing(self) -> bool {
        !matches!(self, Self::WholeThatAwaitsTheAnswer | Self::LoneWriter | Self::LoneWriterByTraits)
    }

    /// Whether it can subscribe once it has taken this form.
    pub fn subscribes_late(self) -> bool {
        matches!(self, Self::WholeThatAwaitsTheAnswer | Self::Halves | Self::Spawned)
    }

    pub fn closes_a_sink(self) -> bool {
        self.is_by_traits() && !self.is_spawned() || self.close_returns() == Returns::AfterReadingAhead
    }

    fn is_by_traits(self) -> bool {
        matches!(self, Self::WholeByTraits | Self::HalvesByTraits | Self::LoneWriterByTraits | Self::SpawnedByTraits)
    }
}

impl Handles {
    pub fn new(ws: WebSocket<End>, form: Form, script: &Script) -> Self {
        let held = match form {
            Form::Halves | Form::HalvesByTraits | Form::LoneWriter | Form::LoneWriterByTraits => {
                let (writer, reader) = ws.split();
                Held::Halves(writer, Some(reader))
            }
            Form::FuturesHalves => Held::Futures(Some(StreamExt::split(ws))),
            Form::Events | Form::EventsThatCloseTheSink => Held::Events(ws.into_events()),
            Form::Spawned | Form::SpawnedByTraits => {
                let (sender, receiver) = ws.spawn();
                Held::Spawned(sender, receiver)
            }
            Form::Bytes | Form::BytesWithNoHalfClose => {
                let lengths = script.peer.messages().map(|message| message.as_bytes().len()).collect();
                let stream = ws.into_byte_stream();
                let stream = if form == Form::Bytes { stream } else { stream.no_half_close() };
                Held::Bytes(Box::new(Tunnel { stream, lengths, partial: Vec::new(), has_ended: false }))
            }
            _ => Held::Whole(Box::new(ws)),
        };
        Self { form, held }
    }

    pub fn subscribe(&mut self, hub: &Hub) -> Subscription {
        match &mut self.held {
            Held::Whole(ws) => ws.subscribe(hub, TOPIC),
            Held::Halves(_, Some(reader)) => reader.subscribe(hub, TOPIC),
            Held::Spawned(sender, _) => sender.subscribe(hub, TOPIC),
            _ => unreachable!("{:?} subscribes before it takes its form", self.form),
        }
    }

    pub async fn send(&mut self, message: Message) -> Result<(), Error> {
        match (&mut self.held, self.form) {
            (Held::Whole(ws), Form::WholePrepared) => ws.send_prepared(&message.into()).await,
            (Held::Whole(ws), Form::WholeUncompressed) => ws.send_uncompressed(message).await,
            (Held::Whole(ws), form) if !form.is_by_traits() => WebSocket::send(ws, message).await,
            (Held::Halves(writer, _), form) if !form.is_by_traits() => writer.send(message).await,
            _ => {
                self.feed(message).await?;
                self.flush().await
            }
        }
    }

    pub async fn feed(&mut self, message: Message) -> Result<(), Error> {
        let is_general = matches!(self.form, Form::WholePrepared | Form::WholeUncompressed);
        match (&mut self.held, self.form.is_by_traits()) {
            (Held::Whole(ws), _) if is_general => ws.feed_prepared(&message.into()).await,
            (Held::Whole(ws), false) => WebSocket::feed(ws, message).await,
            (Held::Whole(ws), true) => SinkExt::feed(ws, message).await,
            (Held::Halves(writer, _), false) => writer.feed(message).await,
            (Held::Halves(writer, _), true) => SinkExt::feed(writer, message).await,
            (Held::Spawned(sender, _), false) => Sender::send(sender, message).await,
            (Held::Spawned(sender, _), true) => SinkExt::feed(sender, message).await,
            (Held::Events(events), _) => events.feed(message.into()).await,
            (Held::Bytes(tunnel), _) => tunnel.stream.write_all(message.as_bytes()).await.map_err(unwrapped),
            (Held::Futures(halves), _) => {
                // Futures' sink keeps a message in a slot until its next call, and for good if it was refused.
                let (mut sink, stream) = halves.take().unwrap();
                sink.feed(message).await.expect("the slot is empty");
                let outcome = poll_fn(|cx| sink.poll_ready_unpin(cx)).await;
                *halves = Some(StreamExt::split(sink.reunite(stream).unwrap()));
                outcome
            }
        }
    }

    pub async fn flush(&mut self) -> Result<(), Error> {
        match (&mut self.held, self.form.is_by_traits()) {
            (Held::Whole(ws), false) => WebSocket::flush(ws).await,
            (Held::Whole(ws), true) => SinkExt::flush(ws).await,
            (Held::Halves(writer, _), false) => writer.flush().await,
            (Held::Halves(writer, _), true) => SinkExt::flush(writer).await,
            (Held::Spawned(sender, _), false) => Sender::flush(sender).await,
            (Held::Spawned(sender, _), true) => SinkExt::flush(sender).await,
            (Held::Events(events), _) => events.flush().await,
            (Held::Bytes(tunnel), _) => tunnel.stream.flush().await.map_err(unwrapped),
            (Held::Futures(halves), _) => halves.as_mut().unwrap().0.flush().await,
        }
    }

    pub async fn recv(&mut self) -> Option<Result<Message, Error>> {
        let is_general = matches!(self.form, Form::WholePrepared | Form::WholeUncompressed);
        loop {
            let event = match (&mut self.held, self.form.is_by_traits()) {
                (Held::Whole(ws), _) if is_general => ws.recv_event().await?,
                (Held::Events(events), _) => events.next().await?,
                (Held::Whole(ws), false) => return ws.recv().await,
                (Held::Whole(ws), true) => return ws.next().await,
                (Held::Halves(_, reader), false) => return reader.as_mut()?.recv().await,
                (Held::Halves(_, reader), true) => return reader.as_mut()?.next().await,
                (Held::Spawned(_, receiver), false) => return receiver.recv().await,
                (Held::Spawned(_, receiver), true) => return receiver.next().await,
                (Held::Bytes(tunnel), _) => return tunnel.recv().await,
                (Held::Futures(halves), _) => return halves.as_mut()?.1.next().await,
            };
            match event {
                Ok(Event::Message(message)) => return Some(Ok(message)),
                Ok(_) => {}
                Err(error) => return Some(Err(error)),
            }
        }
    }

    /// Forms that close a sink have only code 1000.
    pub async fn close(&mut self, code: u16) -> Result<(), Error> {
        if let (Held::Halves(_, reader), false) = (&mut self.held, self.form.reads_after_closing()) {
            *reader = None;
        }
        match (&mut self.held, self.form) {
            (Held::Whole(ws), Form::WholeThatAwaitsTheAnswer) => ws.close_with(code, "").await,
            (Held::Whole(ws), Form::WholeByTraits) => SinkExt::close(ws).await,
            (Held::Whole(ws), _) => ws.start_close(code, "").await,
            (Held::Halves(writer, _), form) if form.is_by_traits() => SinkExt::close(writer).await,
            (Held::Halves(writer, _), _) => writer.close_with(code, "").await,
            (Held::Spawned(sender, _), Form::Spawned) => sender.close_with(code, "").await,
            (Held::Spawned(sender, _), _) => SinkExt::close(sender).await,
            (Held::Events(events), Form::Events) => {
                // `poll_ready` cannot know that a Close comes next, and would wait for room as for a message.
                poll_fn(|cx| events.poll_ready_unpin(cx)).now_or_never().transpose()?;
                events.start_send_unpin(Event::Close(CloseFrame::new(code, "")?))?;
                events.flush().await
            }
            (Held::Events(events), _) => events.close().await,
            (Held::Bytes(tunnel), _) => tunnel.stream.shutdown().await.map_err(unwrapped),
            (Held::Futures(halves), _) => halves.as_mut().unwrap().0.close().await,
        }
    }
}

impl Tunnel {
    async fn recv(&mut self) -> Option<Result<Message, Error>> {
        while !self.has_ended {
            let missing = self.lengths.front().map_or(u64::MAX, |len| (len - self.partial.len()) as u64);
            if missing == 0 {
                self.lengths.pop_front();
                return Some(Ok(std::mem::take(&mut self.partial).into()));
            }
            let read = (&mut self.stream).take(missing).read_buf(&mut self.partial).await;
            self.has_ended = !matches!(read, Ok(1..));
            match read {
                Ok(1..) => {}
                // The other forms answer the half close by themselves.
                Ok(0) => return self.stream.shutdown().await.err().map(|error| Err(unwrapped(error))),
                // A Close with another code, which the other forms give as a clean end.
                Err(error) if error.kind() == ErrorKind::ConnectionAborted && !is_the_librarys(&error) => {}
                Err(error) => return Some(Err(unwrapped(error))),
            }
        }
        None
    }
}

fn is_the_librarys(error: &std::io::Error) -> bool {
    error.get_ref().is_some_and(|inner| inner.is::<Error>())
}
