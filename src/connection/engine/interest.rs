//! What a caller wants of the input.

use crate::message::Chunk;
use crate::protocol::{Activity, Received, Want};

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
        if matches!(self, Self::Messages | Self::Events) { Want::Whole } else { Want::Chunks }
    }

    pub(super) fn activity(self) -> Activity {
        if self == Self::Nothing { Activity::Discarding } else { Activity::Behind }
    }
}

#[inline(always)]
pub(super) fn into_chunk(received: Received) -> Chunk {
    match received {
        Received::Data(chunk) => chunk,
        _ => unreachable!("only data is of interest"),
    }
}
