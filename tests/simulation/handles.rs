//! One face for each kind of handle that an application can hold.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::rc::Rc;

use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use halyard_ws::{
    ByteStream, Chunk, CloseFrame, Error, Event, Events, Message, Reader, Receiver, Sender, WebSocket, Writer,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};

use crate::link::End;
use crate::script::{Action, Closing, Way};

/// The most that a byte stream takes in one write.
const MAX_WRITE: usize = 64 << 10;

pub trait Output {
    /// Whether the handle keeps a fed message to itself until its next call.
    const HAS_SLOT: bool = false;

    /// Takes a message, a ping, a pong or a flush.
    async fn perform(&mut self, action: &Action) -> Result<(), Error>;

    async fn finish(&mut self, closing: Closing) -> Result<(), Error>;

    /// What the peer is to get for `message`.
    fn as_sent(message: &Message) -> Message {
        message.clone()
    }
}

pub trait Input {
    /// `choice` is a random number that picks the method, and `size` is for a read of bytes.
    async fn next_piece(&mut self, choice: u8, size: usize) -> Option<Result<Piece, Error>>;
}

#[derive(Debug)]
pub enum Piece {
    Part { data: Message, is_last: bool },
    Control,
    Bytes(Vec<u8>),
}

fn part(chunk: Chunk) -> Piece {
    Piece::Part { is_last: chunk.is_last(), data: chunk.into_data() }
}

fn whole(data: Message) -> Piece {
    Piece::Part { data, is_last: true }
}

fn message_or_control(event: Event) -> Piece {
    if let Event::Message(message) = event { whole(message) } else { Piece::Control }
}

/// The whole connection and its halves have the same methods, but no trait for them.
macro_rules! own_handles {
    ($($output:ty, $input:ty);*) => {$(
        impl Output for $output {
            async fn perform(&mut self, action: &Action) -> Result<(), Error> {
                let (message, way) = match action {
                    Action::Message(message, way) => (message.clone(), *way),
                    Action::Ping(payload) => return self.ping(payload.clone()).await,
                    Action::Pong(payload) => return self.pong(payload.clone()).await,
                    _ => return Self::flush(self).await,
                };
                match way {
                    Way::Feed => Self::feed(self, message).await,
                    Way::FeedPrepared => self.feed_prepared(&message.into()).await,
                    Way::SinkFeed => SinkExt::feed(self, message).await,
                    Way::Send => Self::send(self, message).await,
                    Way::SendPrepared => self.send_prepared(&message.into()).await,
                    Way::SendUncompressed => self.send_uncompressed(message).await,
                    Way::SinkSend => SinkExt::send(self, message).await,
                    Way::Stream { parts } => {
                        let is_text = message.as_text().is_some();
                        let mut writer = if is_text { self.stream_text() } else { self.stream_binary() };
                        for part in message.as_bytes().chunks(1 + message.as_bytes().len() / parts) {
                            writer.write(part.to_vec()).await?;
                        }
                        writer.finish().await
                    }
                }
            }

            async fn finish(&mut self, closing: Closing) -> Result<(), Error> {
                match closing {
                    Closing::StartClose => self.start_close(1000, "").await,
                    Closing::Close => Self::close(self).await,
                    Closing::Sink => SinkExt::close(self).await,
                }
            }
        }

        impl Input for $input {
            async fn next_piece(&mut self, choice: u8, _: usize) -> Option<Result<Piece, Error>> {
                Some(match choice % 4 {
                    0 => self.recv().await?.map(whole),
                    1 => self.next().await?.map(whole),
                    2 => self.recv_chunk().await?.map(part),
                    _ => self.recv_event().await?.map(message_or_control),
                })
            }
        }
    )*};
}
own_handles!(WebSocket<End>, WebSocket<End>; Writer<End>, Reader<End>);

impl Output for SplitSink<WebSocket<End>, Message> {
    const HAS_SLOT: bool = true;

    async fn perform(&mut self, action: &Action) -> Result<(), Error> {
        match action {
            Action::Message(message, way) if way.flushes() => self.send(message.clone()).await,
            Action::Message(message, _) => self.feed(message.clone()).await,
            _ => self.flush().await,
        }
    }

    async fn finish(&mut self, _: Closing) -> Result<(), Error> {
        self.close().await
    }
}

impl Input for SplitStream<WebSocket<End>> {
    async fn next_piece(&mut self, _: u8, _: usize) -> Option<Result<Piece, Error>> {
        Some(self.next().await?.map(whole))
    }
}

impl Output for Sender {
    async fn perform(&mut self, action: &Action) -> Result<(), Error> {
        let Action::Message(message, way) = action else { return Self::flush(self).await };
        match way {
            Way::SinkFeed => SinkExt::feed(self, message.clone()).await,
            Way::SinkSend => SinkExt::send(self, message.clone()).await,
            _ => {
                Self::send(self, message.clone()).await?;
                if way.flushes() { Self::flush(self).await } else { Ok(()) }
            }
        }
    }

    async fn finish(&mut self, closing: Closing) -> Result<(), Error> {
        if closing == Closing::Sink { SinkExt::close(self).await } else { Self::close(self).await }
    }
}

impl Input for Receiver {
    async fn next_piece(&mut self, _: u8, _: usize) -> Option<Result<Piece, Error>> {
        Some(self.recv().await?.map(whole))
    }
}

/// Lets two tasks share the events without futures' slot, which would keep a Close to itself.
pub type SharedEvents = Rc<RefCell<Events<End>>>;

impl Output for SharedEvents {
    async fn perform(&mut self, action: &Action) -> Result<(), Error> {
        match action {
            Action::Message(message, way) => feed_event(self, message.clone().into(), way.flushes()).await,
            Action::Ping(payload) => feed_event(self, Event::Ping(payload.clone().into()), true).await,
            Action::Pong(payload) => feed_event(self, Event::pong(payload.clone()), true).await,
            _ => poll_fn(|cx| self.borrow_mut().poll_flush_unpin(cx)).await,
        }
    }

    async fn finish(&mut self, closing: Closing) -> Result<(), Error> {
        if closing == Closing::Sink {
            return poll_fn(|cx| self.borrow_mut().poll_close_unpin(cx)).await;
        }
        feed_event(self, Event::Close(CloseFrame::new(1000, "")?), true).await
    }
}

async fn feed_event(events: &SharedEvents, event: Event, flushes: bool) -> Result<(), Error> {
    poll_fn(|cx| events.borrow_mut().poll_ready_unpin(cx)).await?;
    events.borrow_mut().start_send_unpin(event)?;
    if flushes { poll_fn(|cx| events.borrow_mut().poll_flush_unpin(cx)).await } else { Ok(()) }
}

impl Input for SharedEvents {
    async fn next_piece(&mut self, _: u8, _: usize) -> Option<Result<Piece, Error>> {
        Some(poll_fn(|cx| self.borrow_mut().poll_next_unpin(cx)).await?.map(message_or_control))
    }
}

impl Output for WriteHalf<ByteStream<End>> {
    async fn perform(&mut self, action: &Action) -> Result<(), Error> {
        let Action::Message(message, way) = action else { return self.flush().await.map_err(unwrapped) };
        let written = self.write(message.as_bytes()).await.map_err(unwrapped)?;
        assert_eq!(written, message.as_bytes().len().min(MAX_WRITE));
        if way.flushes() { self.flush().await.map_err(unwrapped) } else { Ok(()) }
    }

    async fn finish(&mut self, _: Closing) -> Result<(), Error> {
        self.shutdown().await.map_err(unwrapped)
    }

    fn as_sent(message: &Message) -> Message {
        message.as_bytes()[..message.as_bytes().len().min(MAX_WRITE)].to_vec().into()
    }
}

impl Input for ReadHalf<ByteStream<End>> {
    async fn next_piece(&mut self, _: u8, size: usize) -> Option<Result<Piece, Error>> {
        let mut bytes = Vec::with_capacity(size);
        match self.read_buf(&mut bytes).await {
            Ok(0) => None,
            Ok(_) => Some(Ok(Piece::Bytes(bytes))),
            Err(error) => Some(Err(unwrapped(error))),
        }
    }
}

pub fn unwrapped(error: io::Error) -> Error {
    error.downcast().unwrap_or_else(Error::Io)
}
