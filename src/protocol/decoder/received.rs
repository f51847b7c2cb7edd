//! What a caller wants of the input, and what it gets.

use std::time::Duration;

use bytes::Bytes;

use crate::config::Config;
use crate::frame::MAX_ALLOCATION;
use crate::message::{Chunk, Event};

/// What the caller wants of the input.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Want {
    Messages,
    /// Messages, pings and pongs.
    Events,
    /// Messages as they arrive. Nothing piles up, so the size limit does not apply.
    Chunks,
    /// Only the end. Messages are decoded in chunks, to be thrown away.
    Nothing,
}

/// What some input amounted to.
pub(crate) enum Received {
    /// A whole message is one last chunk.
    Data(Chunk),
    Ping(Bytes),
    /// With the time since the ping that it answers.
    Pong(Bytes, Option<Duration>),
    Close(Bytes),
    /// A bounded piece of work is done, or the state has changed: look again.
    Again,
    NeedInput,
}

impl Want {
    pub(crate) fn is_whole(self) -> bool {
        matches!(self, Self::Messages | Self::Events)
    }

    pub(crate) fn includes(self, received: &Received) -> bool {
        if matches!(received, Received::Data(_)) {
            self != Self::Nothing
        } else {
            self == Self::Events && received.is_control()
        }
    }

    pub(super) fn limit(self, config: &Config) -> usize {
        if self.is_whole() { config.max_message_size.min(MAX_ALLOCATION) } else { usize::MAX }
    }
}

impl Received {
    pub(crate) fn is_control(&self) -> bool {
        matches!(self, Self::Ping(_) | Self::Pong(..))
    }

    /// For what [`Want::Messages`] or [`Want::Chunks`] includes.
    pub(crate) fn into_chunk(self) -> Chunk {
        let Self::Data(chunk) = self else { unreachable!("only data is wanted") };
        chunk
    }

    /// For what [`Want::Events`] includes.
    pub(crate) fn into_event(self) -> Event {
        match self {
            Self::Ping(payload) => Event::Ping(payload),
            Self::Pong(payload, round_trip) => Event::Pong { payload, round_trip },
            data => Event::Message(data.into_chunk().data),
        }
    }
}
