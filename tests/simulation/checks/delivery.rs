//! Nothing is lost, changed or claimed in vain, and nothing fails without a reason.

use halyard_ws::Error;
use halyard_ws::error::{Misuse, Timeout};

use super::endpoint::{Endpoint, Source};
use crate::link::{Answer, Fault};
use crate::record::{Promised, Queued};
use crate::script::Way;

/// Messages and broadcasts leave in the order of the calls.
pub fn order(own: &Endpoint, _: &Endpoint) -> Result<(), String> {
    let mut broadcasts = 0;
    for source in &own.sources {
        match source {
            Source::Broadcast(_) => broadcasts += 1,
            Source::Application(index) => {
                let due = &own.record.sent[*index].follows;
                ensure!(due.contains(&broadcasts), "message {index} follows {broadcasts} broadcasts, and not {due:?}");
            }
        }
    }
    Ok(())
}

/// What was received is a prefix of the peer's wire, and all of it that was read unless the receiver gave up.
pub fn received(own: &Endpoint, peer: &Endpoint) -> Result<(), String> {
    let (record, written) = (own.record, &peer.wire.messages);
    let read = written.partition_point(|message| message.span.end <= peer.log.passed);
    let has_all_that_was_read = if own.is_byte_stream() {
        let mut rest = &record.bytes[..];
        for bytes in written.iter().map(|written| written.message.as_bytes()) {
            let len = bytes.len().min(rest.len());
            ensure!(bytes[..len] == rest[..len], "the byte stream differs from the wire");
            rest = &rest[len..];
        }
        let sent = peer.record.sent.iter().map(|sent| &sent.message);
        let mut messages = sent.chain(peer.record.published.iter().map(|published| &published.0));
        ensure!(rest.is_empty() || messages.any(|message| message.as_bytes().starts_with(rest)), "bytes were made up");
        record.bytes.len() >= written[..read].iter().map(|written| written.message.as_bytes().len()).sum()
    } else {
        for (index, received) in record.received.iter().enumerate() {
            let is_same = written[..read].get(index).is_some_and(|written| written.message == received.message);
            ensure!(is_same, "message {index} differs from the wire");
        }
        record.received.len() == read
    };
    let is_owed_all = match &record.end {
        _ if record.has_discarded || record.has_dropped || record.abandoned_at.is_some() => false,
        Some(Err(Error::Timeout(Timeout::Closing))) => {
            let all_has_left = own.wire.close().is_some() && own.log.writes.last().unwrap().answer == Answer::Flushed;
            ensure!(!all_has_left || peer.log.last_read_waited, "the close timed out while input was at hand");
            all_has_left
        }
        Some(Err(Error::Timeout(Timeout::Write))) => false,
        _ => true,
    };
    ensure!(!is_owed_all || has_all_that_was_read, "a message was read and never delivered, before {:?}", record.end);
    let is_clean = matches!(record.end, Some(Ok(())));
    ensure!(!is_clean || peer.close_read_at().is_some(), "the end was clean without the peer's Close");
    Ok(())
}

/// An `Ok` from a send, flush, shutdown or close means that the transport took the bytes.
pub fn promises(own: &Endpoint, peer: &Endpoint) -> Result<(), String> {
    for promise in &own.record.promises {
        if let Some(index) = own.first_unwritten(promise.released).filter(|index| *index < promise.messages) {
            return Err(format!("a call gave `Ok` before message {index} was written ({:?})", promise.also));
        }
        let is_kept = match &promise.also {
            None => true,
            Some(Promised::Control(payload)) => own
                .wire
                .controls
                .iter()
                .any(|control| control.payload == *payload && control.span.end <= promise.released),
            Some(Promised::Close) => {
                // A peer that closes and hangs up has ended cleanly, though its Close could not be answered.
                let has_hung_up = peer.close_read_at().is_some()
                    && own
                        .log
                        .last(Answer::Failed)
                        .is_some_and(|failed_at| own.record.closing_at.is_none_or(|at| failed_at <= at));
                has_hung_up || own.wire.close().is_some_and(|close| close.span.end <= promise.released)
            }
        };
        ensure!(is_kept, "a call gave `Ok` before its {:?} was written", promise.also);
    }
    Ok(())
}

/// A Close follows all that was queued, and a drop writes as much of that as the transport takes.
pub fn last_words(own: &Endpoint, peer: &Endpoint) -> Result<(), String> {
    let unwritten = own.first_unwritten(own.log.released);
    // Hixie has one way to end, also for a connection that fails.
    let is_orderly = !own.side.settings.is_hixie
        || !own.record.has_dropped
            && own.log.last(Answer::Failed).is_none()
            && own.record.errors().all(|error| matches!(error, Error::Closed));
    if is_orderly && own.wire.close().is_some_and(|close| close.span.end <= own.log.released) {
        ensure!(unwritten.is_none(), "the Close overtook message {unwritten:?}");
        let broadcasts = own.sources.iter().filter(|source| matches!(source, Source::Broadcast(_))).count();
        let has_all = broadcasts == own.record.published.len();
        ensure!(has_all || own.closed_first_at(peer).is_none(), "the Close overtook broadcast {broadcasts}");
    }
    let was_reset = matches!(peer.side.link.fault, Fault::Cut { reset: true, after } if peer.log.passed >= after);
    // After `connect_over`, which opens a hixie client, the transport lingers in a task and so outlives the last write.
    let ends_refused = own.log.writes.last().is_some_and(|write| matches!(write.answer, Answer::Full | Answer::Hiccup));
    let was_refused = own.log.refused_at_drop || own.side.settings.is_hixie && ends_refused;
    let could_write = !was_refused && own.log.last(Answer::Failed).is_none() && !was_reset;
    ensure!(unwritten.is_none() || !could_write || own.record.has_timed_out(), "a drop lost message {unwritten:?}");
    Ok(())
}

/// A secret is never compressed.
pub fn secrets(own: &Endpoint, _: &Endpoint) -> Result<(), String> {
    for (written, source) in own.wire.messages.iter().zip(&own.sources) {
        let is_secret =
            matches!(source, Source::Application(index) if own.record.sent[*index].way == Way::SendUncompressed);
        ensure!(!(is_secret && written.is_compressed), "{source:?} was compressed");
    }
    Ok(())
}

/// Each error has a cause in the schedule. Timeouts have checks of their own.
pub fn errors(own: &Endpoint, peer: &Endpoint) -> Result<(), String> {
    let is_cut = [own, peer].iter().any(|endpoint| matches!(endpoint.side.link.fault, Fault::Cut { .. }));
    let has_abandoned = own.record.abandoned_at.is_some();
    let peer_gave_up = peer.record.has_dropped || peer.record.has_timed_out() || peer.record.abandoned_at.is_some();
    // The answer to a Close does not wait for the end of a streamed message.
    let peer_broke_off =
        peer.record.sent.iter().any(|sent| matches!(sent.way, Way::Stream { .. }) && sent.queued != Queued::Yes);
    for error in own.record.errors() {
        let has_cause = match error {
            Error::Timeout(_) => true,
            Error::Closed => peer.close_read_at().is_some(),
            Error::Misuse(Misuse::AbandonedMessage) => has_abandoned,
            Error::ConnectionLost if own.side.settings.is_hixie && peer_broke_off => true,
            Error::TruncatedMessage => peer_broke_off,
            Error::ConnectionLost | Error::Io(_) => is_cut || peer_gave_up,
            _ => false,
        };
        ensure!(has_cause, "it failed for no reason: {error}");
    }
    Ok(())
}
