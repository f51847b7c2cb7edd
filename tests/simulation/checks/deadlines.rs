//! The rules of docs/connections.md for a transport that is not a socket, worked out again from the link's log.

use std::time::Duration;

use halyard_ws::error::Timeout;
use halyard_ws::{Error, Role};

use super::endpoint::Endpoint;
use crate::clock::millis;
use crate::link::{Answer, Fault, Write};
use crate::settings::{CLOSE_TIMEOUT, Deadlines, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, WRITE_TIMEOUT};

/// After this much with no word from the peer, keepalive waits for `write_timeout`.
const DEEP_BACKLOG: usize = 256 << 10;

/// The peer's messages make a close wait for this many timeouts at most.
const MOST_CLOSE_TIMEOUTS: u32 = 12;

/// For the link's hiccups, and the timer's rounding.
const SLACK: Duration = millis(100);

/// Neither keepalive nor the write timeout ends a connection whose peer keeps reading, however slowly.
///
/// A close has only [`not_early`]: what a peer has yet to read of the link's buffer cannot be seen from this end.
pub fn steady(own: &Endpoint, peer: &Endpoint) -> Result<(), String> {
    let Some((timeout, at)) = timeout(own) else { return Ok(()) };
    ensure!(own.side.settings.deadlines != Deadlines::OutOfReach, "{timeout:?} with no deadline in reach");
    let is_dead = [own, peer].iter().any(|endpoint| endpoint.side.link.fault != Fault::None);
    let peer_stops_reading = !peer.side.script.always_reads() || peer.record.abandoned_at.is_some();
    let has_cause = match timeout {
        Timeout::Closing => true,
        // No ping can follow a Close.
        Timeout::Keepalive if own.wire.close().is_some() => false,
        _ => is_dead || peer_stops_reading,
    };
    ensure!(has_cause, "{timeout:?} at {at:?} ended a connection whose peer made progress");
    Ok(())
}

/// No deadline passes before its time.
pub fn not_early(own: &Endpoint, peer: &Endpoint) -> Result<(), String> {
    let Some((timeout, at)) = timeout(own) else { return Ok(()) };
    let (wrote_at, heard_at) = (own.log.last(Answer::Took).unwrap_or_default(), peer.log.last_read_at());
    let earliest = match timeout {
        Timeout::Write => blocked_since(own).map_or(Duration::MAX, |_| wrote_at + WRITE_TIMEOUT),
        Timeout::Keepalive if own.side.settings.deadlines == Deadlines::Heartbeat => Duration::MAX,
        Timeout::Keepalive if blocked_since(own).is_some() => Duration::MAX,
        Timeout::Keepalive => {
            let pinged_at = heard_at + KEEPALIVE_INTERVAL;
            pinged_at + excused(own, pinged_at) + answer_wait(own, |write| write.at <= heard_at)
        }
        _ => match own.closed_first_at(peer).filter(|_| own.log.last(Answer::Failed).is_none()) {
            Some(closed_at) if own.wire.close().is_some() && blocked_since(own).is_none() => {
                let since = closed_at.max(wrote_at);
                let delivered = own.record.received.partition_point(|received| received.at < since);
                close_deadline(own, peer, since, delivered)
            }
            closed_at => closed_at.unwrap_or_default().max(wrote_at) + CLOSE_TIMEOUT,
        },
    };
    ensure!(at.saturating_add(SLACK) >= earliest, "{timeout:?} came at {at:?}, and was not due before {earliest:?}");
    Ok(())
}

/// A peer that is dead, or that will not close, is found in the documented time.
pub fn not_late(own: &Endpoint, peer: &Endpoint) -> Result<(), String> {
    let Some((timeout, at)) = timeout(own) else { return Ok(()) };
    let (record, heard_at) = (own.record, peer.log.last_read_at());
    // A deadline passes only while the application is in a call, and a writer may pause for long.
    if !matches!(record.end, Some(Err(_))) {
        return Ok(());
    }
    let latest = if timeout == Timeout::Closing || own.closed_first_at(peer).is_some() {
        let progress = [Answer::Took, Answer::Flushed, Answer::Failed].map(|answer| own.log.last(answer));
        let causes = [record.closing_at, record.abandoned_at, peer.close_read_at()];
        let is_cut = matches!(peer.side.link.fault, Fault::Cut { .. });
        let since =
            progress.into_iter().chain(causes).flatten().chain(is_cut.then_some(heard_at)).max().unwrap_or_default();
        let read = peer
            .wire
            .messages
            .partition_point(|message| peer.log.read_at(message.span.end).is_some_and(|at| at <= since));
        let answers = peer.wire.messages.iter().skip(read).filter(|answer| peer.log.read_at(answer.span.end).is_some());
        // The last bytes may be those of an answer that is still arriving.
        let arriving = (answers.count() < own.wire.messages.len())
            .then(|| (heard_at + CLOSE_TIMEOUT).min(since + CLOSE_TIMEOUT * MOST_CLOSE_TIMEOUTS));
        close_deadline(own, peer, since, read).max(arriving.unwrap_or_default()).max(record.away_until + CLOSE_TIMEOUT)
    } else if let Some(since) = blocked_since(own) {
        (since + WRITE_TIMEOUT).max(record.away_until)
    } else {
        let pinged_at = (heard_at + KEEPALIVE_INTERVAL).max(record.away_until);
        pinged_at + excused(own, pinged_at) + answer_wait(own, |write| write.at < heard_at)
    };
    ensure!(at <= latest + SLACK, "{timeout:?} came at {at:?}, and was due by {latest:?}");
    Ok(())
}

/// While the connection is open, a client writes at least once in each interval. A server writes or hears.
pub fn heartbeats(own: &Endpoint, peer: &Endpoint) -> Result<(), String> {
    let (script, record) = (&own.side.script, own.record);
    if own.side.settings.deadlines == Deadlines::OutOfReach || !script.always_reads() {
        return Ok(());
    }
    let failed_at = own.log.writes.iter().find(|write| write.answer == Answer::Failed).map(|write| write.at);
    let cut_at = matches!(peer.side.link.fault, Fault::Cut { .. }).then(|| peer.log.last_read_at());
    let closed_at = own.wire.close().map(|close| own.log.taken_at(close.span.end));
    let ends = [closed_at, record.closing_at, record.abandoned_at, peer.close_read_at(), failed_at, cut_at];
    let ends = ends
        .into_iter()
        .chain([own.log.dropped_at, peer.log.dropped_at.filter(|_| peer.side.link.fault == Fault::None)]);
    let open_until = ends.flatten().min().unwrap_or_default();

    let mut signs: Vec<_> = own.log.writes.iter().map(|write| (write.at, Some(write.answer))).collect();
    if own.side.settings.role == Role::Server {
        signs.extend(peer.log.reads.iter().map(|read| (read.0, None)));
        signs.sort_by_key(|sign| sign.0);
    }
    let (mut since, mut is_blocked) = (Duration::ZERO, false);
    for (at, answer) in signs.into_iter().take_while(|sign| sign.0 < open_until).chain([(open_until, None)]) {
        let is_in_time = at - since <= KEEPALIVE_INTERVAL + script.reading_pause + SLACK;
        ensure!(is_in_time || is_blocked, "it said nothing from {since:?} until {at:?}");
        (since, is_blocked) = (at, answer.map_or(is_blocked, is_refusal));
    }
    Ok(())
}

/// The deadline that ended the connection, and when.
fn timeout(own: &Endpoint) -> Option<(Timeout, Duration)> {
    let timeout =
        own.record.errors().find_map(|error| if let Error::Timeout(timeout) = error { Some(*timeout) } else { None });
    timeout.zip(own.log.dropped_at)
}

/// When a close that began at `since` fails, if the peer's messages count as answers from number `first` on.
fn close_deadline(own: &Endpoint, peer: &Endpoint, since: Duration, first: usize) -> Duration {
    let answers = peer.wire.messages.iter().skip(first).take(own.wire.messages.len());
    let answered_at = answers.filter_map(|answer| peer.log.read_at(answer.span.end)).fold(since, Duration::max);
    (answered_at + CLOSE_TIMEOUT).min(since + CLOSE_TIMEOUT * MOST_CLOSE_TIMEOUTS)
}

/// How long keepalive waits for an answer. `is_heard` tells the writes from before the peer was last heard.
fn answer_wait(own: &Endpoint, is_heard: impl Fn(&Write) -> bool) -> Duration {
    let heard = own.log.writes.iter().rfind(|write| is_heard(write)).map_or(0, |write| write.offset);
    if own.log.bytes.len() - heard >= DEEP_BACKLOG { WRITE_TIMEOUT } else { KEEPALIVE_TIMEOUT }
}

/// How long writes waited after `since` before the transport accepted them, which keepalive does not count.
fn excused(own: &Endpoint, since: Duration) -> Duration {
    let waits = own.log.writes.split_inclusive(|write| !is_refusal(write.answer)).filter_map(|calls| {
        let accepted = calls.last().filter(|last| !is_refusal(last.answer))?;
        accepted.at.checked_sub(calls[0].at.max(since))
    });
    waits.sum()
}

/// Since when the transport had been full at the end.
fn blocked_since(own: &Endpoint) -> Option<Duration> {
    let refusals = own.log.writes.rsplit(|write| !is_refusal(write.answer)).next()?;
    refusals.iter().any(|write| write.answer == Answer::Full).then(|| refusals[0].at)
}

fn is_refusal(answer: Answer) -> bool {
    matches!(answer, Answer::Full | Answer::Hiccup)
}
