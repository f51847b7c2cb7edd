//! What a caller wants of the input.

use crate::message::{Chunk, Event};
use crate::protocol::{Reading, Received, Want};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Interest {
    Messages,
    /// Messages, pings and pongs.
    Events,
    Chunks,
    /// Only the end.
    Nothing,
}

impl Interest {
    #[inline]
    pub(super) fn wants(self, received: &Received) -> bool {
        match received {
            Received::Data(_) => self != Self::Nothing,
            Received::Control(_) => self == Self::Events,
            Received::Again | Received::NeedInput => false,
        }
    }

    #[inline]
    pub(super) fn want(self) -> Want {
        match self {
            Self::Messages | Self::Events => Want::Whole,
            Self::Chunks => Want::Chunks,
            Self::Nothing => Want::Nothing,
        }
    }

    /// How things stand while input is at hand.
    #[inline]
    pub(super) fn reading(self) -> Reading {
        if self == Self::Nothing { Reading::Discarding } else { Reading::Backlogged }
    }
}

#[inline]
pub(super) fn into_event(received: Received) -> Event {
    match received {
        Received::Control(event) => event,
        data => Event::Message(into_chunk(data).data),
    }
}

pub(super) fn from_event(event: Event) -> Received {
    match event {
        Event::Message(data) => Received::Data(Chunk { data, last: true }),
        control => Received::Control(control),
    }
}

#[inline(always)]
pub(super) fn into_chunk(received: Received) -> Chunk {
    match received {
        Received::Data(chunk) => chunk,
        _ => unreachable!("only data is of interest"),
    }
}
