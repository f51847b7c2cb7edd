//! What an application saw.

use std::ops::RangeInclusive;
use std::time::Duration;

use halyard_ws::{Error, Message};

use crate::script::Way;

#[derive(Default)]
pub struct Record {
    pub sent: Vec<Sent>,
    /// What the hub took for this connection, and when.
    pub published: Vec<(Message, Duration)>,
    pub promises: Vec<Promise>,
    pub received: Vec<Received>,
    /// What a byte stream read.
    pub bytes: Vec<u8>,
    /// How reading ended.
    pub end: Option<Result<(), Error>>,
    pub write_errors: Vec<Error>,
    /// When it first closed, unless the connection had ended by then.
    pub closing_at: Option<Duration>,
    /// When a streamed message was cancelled, which may have left it half sent.
    pub abandoned_at: Option<Duration>,
    /// When the application last came back to reading from something that took time.
    pub away_until: Duration,
    /// It threw away what was still on its way.
    pub has_discarded: bool,
    /// It dropped the connection, or its `Reader`, before the end.
    pub has_dropped: bool,
}

pub struct Sent {
    pub message: Message,
    pub way: Way,
    pub queued: Queued,
    pub offered_at: Duration,
    /// The poll in which the call returned.
    pub poll: usize,
    /// How many broadcasts had been published when the call began, and when it was over.
    pub follows: RangeInclusive<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Queued {
    Yes,
    No,
    /// The call failed, or was cancelled where that leaves it open.
    Perhaps,
}

/// An `Ok` from a call that flushes.
pub struct Promise {
    /// How many of [`Record::sent`] it covers.
    pub messages: usize,
    pub also: Option<Promised>,
    /// How much the transport had taken, and was not holding back, at that moment.
    pub released: usize,
}

#[derive(Debug)]
pub enum Promised {
    Control(Vec<u8>),
    Close,
}

pub struct Received {
    pub message: Message,
    pub at: Duration,
    pub poll: usize,
}

impl Record {
    pub fn errors(&self) -> impl Iterator<Item = &Error> {
        self.end.iter().filter_map(|end| end.as_ref().err()).chain(&self.write_errors)
    }

    pub fn has_timed_out(&self) -> bool {
        self.errors().any(|error| matches!(error, Error::Timeout(_)))
    }
}
