//! One side of a finished schedule, with each message on its wire traced to its source.

use std::time::Duration;

use crate::link::Log;
use crate::plan::Side;
use crate::record::{Queued, Record};
use crate::wire::Wire;

pub struct Endpoint<'a> {
    pub side: &'a Side,
    pub record: &'a Record,
    /// Of the direction that it wrote to, as is the wire.
    pub log: &'a Log,
    pub wire: Wire,
    /// For each message on the wire.
    pub sources: Vec<Source>,
}

/// An index into what was sent, or into what was published.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    Application(usize),
    Broadcast(usize),
}

impl<'a> Endpoint<'a> {
    /// Fails unless the wire has each source's messages unchanged, in order, and with none left out between them.
    pub fn new(side: &'a Side, record: &'a Record, log: &'a Log, wire: Wire) -> Result<Self, String> {
        let mut sent = record.sent.iter().enumerate().filter(|(_, sent)| sent.queued != Queued::No);
        let (mut published, mut sources) = (record.published.iter().enumerate().peekable(), Vec::new());
        for (position, written) in wire.messages.iter().enumerate() {
            if let Some((index, _)) = published.next_if(|(_, (message, _))| *message == written.message) {
                sources.push(Source::Broadcast(index));
                continue;
            }
            match sent.find(|(_, sent)| sent.queued == Queued::Yes || sent.message == written.message) {
                Some((index, sent)) if sent.message == written.message => sources.push(Source::Application(index)),
                _ => return Err(format!("message {position} on the wire was never sent, or one before it is missing")),
            }
        }
        Ok(Self { side, record, log, wire, sources })
    }

    /// The first message that was queued and is not within the first `offset` bytes.
    pub fn first_unwritten(&self, offset: usize) -> Option<usize> {
        let written = &self.sources[..self.wire.messages.partition_point(|message| message.span.end <= offset)];
        let next = written.iter().rev().find_map(|source| match source {
            Source::Application(index) => Some(index + 1),
            Source::Broadcast(_) => None,
        });
        (next.unwrap_or(0)..self.record.sent.len()).find(|index| self.record.sent[*index].queued == Queued::Yes)
    }

    /// When the peer read this endpoint's Close.
    pub fn close_read_at(&self) -> Option<Duration> {
        if self.side.settings.is_hixie {
            // Any end between two frames is one.
            let mut ends = self.wire.messages.iter().map(|message| message.span.end).chain([0]);
            return self.log.end_read_at.filter(|_| ends.any(|end| end == self.log.passed));
        }
        self.log.read_at(self.wire.close()?.span.end)
    }

    /// When the application closed, if nothing else can have begun the end by then.
    pub fn closed_first_at(&self, peer: &Self) -> Option<Duration> {
        let is_first = |at: &Duration| peer.close_read_at().is_none_or(|read_at| read_at > *at);
        // Futures' sink and a byte stream write what they hold before they close, which takes its own time.
        let closes_at_once = !self.side.script.style.is_futures() && !self.is_byte_stream();
        self.record.closing_at.filter(is_first).filter(|_| closes_at_once && self.record.abandoned_at.is_none())
    }

    pub fn is_byte_stream(&self) -> bool {
        self.side.script.style == crate::script::Style::Bytes
    }
}
