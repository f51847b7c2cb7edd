//! Sources of output take turns on the wire, and a connection takes turns with other tasks.

use std::ops::Range;
use std::time::Duration;

use super::endpoint::{Endpoint, Source};
use crate::record::Queued;
use crate::wire::{PING, PONG, WireMessage};

/// The least that a batch of broadcasts may hold.
const SMALLEST_BATCH: usize = 64 << 10;

/// A burst has to yield before it can fill a hub's default backlog.
const RECEIVED_IN_A_POLL: usize = 1024;

/// Each of these takes a few milliseconds in an optimised build.
const SENT_IN_A_POLL: usize = 3000;
const COMPRESSED_BYTES_IN_A_POLL: usize = 1 << 20;

/// A message of the application's is next on the wire after the earlier broadcasts, and a bounded amount of later ones.
pub fn application(own: &Endpoint, peer: &Endpoint) -> Result<(), String> {
    let offered_at = |index: usize| own.record.sent[index].offered_at;
    let own_source = |source| if let Source::Application(index) = source { Some(offered_at(index)) } else { None };
    in_turn(own, peer, own_source, own.first_unwritten(usize::MAX).map(offered_at))
}

/// A broadcast is next on the wire after a bounded amount of the application's messages.
pub fn broadcasts(own: &Endpoint, peer: &Endpoint) -> Result<(), String> {
    let published_at = |index: usize| own.record.published.get(index).map(|published| published.1);
    let own_source = |source| if let Source::Broadcast(index) = source { published_at(index) } else { None };
    let written = own.sources.iter().filter(|source| matches!(source, Source::Broadcast(_))).count();
    in_turn(own, peer, own_source, published_at(written))
}

/// A ping is answered after a bounded amount of both.
pub fn pongs(own: &Endpoint, peer: &Endpoint) -> Result<(), String> {
    for ping in peer.wire.controls.iter().filter(|control| control.opcode == PING && !control.payload.is_empty()) {
        // It has been decoded for certain once the application has the message behind it.
        let behind = peer.wire.messages.partition_point(|message| message.span.end < ping.span.end);
        let is_open =
            |at: &Duration| [own.record.closing_at, own.record.abandoned_at].iter().flatten().all(|end| at < end);
        let Some(since) = own.record.received.get(behind).map(|received| received.at).filter(is_open) else { break };
        let pong = own.wire.controls.iter().find(|control| control.opcode == PONG && control.payload == ping.payload);
        ensure!(pong.is_some() || own.wire.close().is_none(), "the Close overtook a pong");
        let offset = pong.map_or(usize::MAX, |pong| pong.span.start);
        let before = own.wire.messages.partition_point(|message| message.span.end <= offset);
        check_wait(own, peer, since, 0..before, offset)?;
    }
    Ok(())
}

/// No poll of a task gets through more than a bounded amount of work.
pub fn polls(own: &Endpoint, peer: &Endpoint) -> Result<(), String> {
    let compressed = |written: &WireMessage| if written.is_compressed { written.message.as_bytes().len() } else { 0 };
    let received = own.record.received.iter().zip(&peer.wire.messages);
    let received: Vec<_> = received.map(|(received, written)| (received.poll, compressed(written))).collect();
    let sent = own.sources.iter().zip(&own.wire.messages).filter_map(|(source, written)| match source {
        Source::Application(index) => Some((&own.record.sent[*index], written)),
        Source::Broadcast(_) => None,
    });
    let sent =
        sent.filter(|(sent, _)| sent.queued == Queued::Yes).map(|(sent, written)| (sent.poll, compressed(written)));
    for (verb, messages, most) in [("received", received, RECEIVED_IN_A_POLL), ("sent", sent.collect(), SENT_IN_A_POLL)]
    {
        for poll in messages.chunk_by(|a, b| a.0 == b.0) {
            ensure!(poll.len() <= most, "one poll {verb} {} messages", poll.len());
            // The first may be the work of earlier polls, and the last that of later ones.
            let bytes: usize = poll.iter().skip(1).rev().skip(1).map(|message| message.1).sum();
            ensure!(bytes <= COMPRESSED_BYTES_IN_A_POLL, "one poll {verb} {bytes} bytes of compressed messages");
        }
    }
    Ok(())
}

/// Checks each wait of one source. `offered_at` answers for its messages, and `unserved` is its first that never left.
fn in_turn(
    own: &Endpoint,
    peer: &Endpoint,
    offered_at: impl Fn(Source) -> Option<Duration>,
    unserved: Option<Duration>,
) -> Result<(), String> {
    // What was published earlier goes first by right.
    let later = |ahead: Range<usize>, since| {
        let is_earlier = |source: &Source| match *source {
            Source::Application(_) => false,
            Source::Broadcast(index) => own.record.published[index].1 <= since,
        };
        ahead.start + own.sources[ahead.clone()].partition_point(is_earlier)..ahead.end
    };
    let mut first = 0;
    for (position, source) in own.sources.iter().enumerate() {
        if let Some(since) = offered_at(*source) {
            check_wait(own, peer, since, later(first..position, since), own.wire.messages[position].span.start)?;
            first = position + 1;
        }
    }
    unserved.map_or(Ok(()), |since| check_wait(own, peer, since, later(first..own.sources.len(), since), usize::MAX))
}

/// Weighs the messages `ahead` that passed something which waited from `since` until it left at `offset`.
///
/// Only those count that left at other instants than these two. The paused clock moves when every task is idle, so the
/// one that waited has had its chance by then, whatever order the runtime chose.
fn check_wait(
    own: &Endpoint,
    peer: &Endpoint,
    since: Duration,
    ahead: Range<usize>,
    offset: usize,
) -> Result<(), String> {
    if ahead.is_empty() {
        return Ok(());
    }
    let until = if offset < own.log.bytes.len() { own.log.taken_at(offset + 1) } else { Duration::MAX };
    let (mut from_application, mut from_hub) = (0, 0);
    for (written, source) in own.wire.messages[ahead.clone()].iter().zip(&own.sources[ahead.clone()]) {
        if own.log.taken_at(written.span.start + 1) > since && own.log.taken_at(written.span.end) < until {
            let weight = written.span.len().min(written.message.as_bytes().len());
            *if matches!(source, Source::Application(_)) { &mut from_application } else { &mut from_hub } += weight;
        }
    }
    // The rest of one round of output, and the next. A share is exceeded by at most one message.
    let share = own.side.settings.write_queue_size;
    if from_application > 2 * share {
        ensure!(
            from_application <= 2 * (share + own.side.longest()),
            "it waited for {from_application} bytes of messages"
        );
    }
    if from_hub > 2 * share.max(SMALLEST_BATCH) {
        let longest = own.side.longest().max(if own.side.script.relays { peer.side.longest() } else { 0 });
        let batch = share.max(SMALLEST_BATCH).max(longest_turn(own));
        ensure!(from_hub <= 2 * (batch + longest), "it waited for {from_hub} bytes of broadcasts");
    }
    Ok(())
}

/// The most that the application sent with no broadcast between, which a batch of broadcasts may match.
fn longest_turn(own: &Endpoint) -> usize {
    let turns = own.sources.split(|source| matches!(source, Source::Broadcast(_)));
    let len = |source: &Source| match source {
        Source::Application(index) => own.record.sent[*index].message.as_bytes().len(),
        Source::Broadcast(_) => 0,
    };
    turns.map(|turn| turn.iter().map(len).sum()).max().unwrap_or(0)
}
