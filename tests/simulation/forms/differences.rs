//! When an allowed difference changes the course of a script, so that a form cannot be held against a whole connection.

use std::time::Duration;

use super::compare::is_failure;
use super::handles::{Form, Returns};
use super::peer::{Act, TICK};
use super::run::{Answer, Outcome, Seen};
use super::script::{Call, Script};
use crate::clock::secs;
use crate::settings::Deadlines;

/// How long a `Receiver` that has never been read holds the answer to the peer's Close.
const UNREAD_RECEIVERS_HOLD: Duration = secs(4);

pub fn is_comparable(script: &Script, whole: &Seen, seen: &Seen) -> bool {
    if seen.form.is_byte_stream() {
        // A write leaves at once, and a half close has no deadline.
        let has_text = script.messages().chain(script.peer.messages()).any(|message| message.as_text().is_some());
        let has_timed_out = whole.rest.iter().any(|answer| is_failure(answer, "Timeout"));
        return !has_text && script.takes_every_write() && !(has_timed_out && seen.form == Form::Bytes);
    }
    if seen.form.close_returns() != Returns::OnceWritten && times_out_with_unread_input(script, whole) {
        return false;
    }
    !seen.form.is_spawned()
        || !(leaves_the_receiver_unread(script, whole)
            || meets_the_end_by_itself(script, whole)
            || writes_at_other_times(script, whole, seen) && !script.takes_every_write()
            || closes_at_another_time(script, whole)
            || pings_at_other_times(script))
}

/// What a form has read sooner survives a timeout, and does not use up the replies that a close waits for.
fn times_out_with_unread_input(script: &Script, whole: &Seen) -> bool {
    let answers = || whole.answers.iter().chain(&whole.closing);
    let Some(timeout) = answers().chain(&whole.rest).find(|answer| is_failure(answer, "Timeout")) else { return false };
    let was_unread_at = |at: Duration| {
        let reads = answers().chain(&whole.rest).filter(|read| matches!(read.outcome, Outcome::Got(_)));
        arrived_by(script, at) > reads.filter(|read| read.began_at < at).count()
    };
    let shutdown = first(script, whole, |call| matches!(call, Call::Shutdown));
    let written_at = whole.log.writes.last().map(|write| write.at);
    let closed_at = shutdown.or(whole.closing.as_ref()).map(|call| call.at);
    [Some(timeout.at), closed_at, written_at].into_iter().flatten().any(was_unread_at)
}

fn leaves_the_receiver_unread(script: &Script, whole: &Seen) -> bool {
    let first_read_at = first(script, whole, |call| matches!(call, Call::Recv { .. })).map(|read| read.began_at);
    let unread_until = first_read_at.or(whole.answers.last().map(|last| last.at)).unwrap_or_default();
    whole.peer_ended_at.is_some_and(|at| at + UNREAD_RECEIVERS_HOLD <= unread_until)
}

/// With no message unread or in the application's hands, the task lets the end of the input take effect unasked.
fn meets_the_end_by_itself(script: &Script, whole: &Seen) -> bool {
    let Some(ended_at) = whole.peer_ended_at else { return false };
    let calls = script.calls.iter().zip(&whole.answers);
    let reads = calls.filter(|(call, read)| matches!(call, Call::Recv { .. }) && read.began_at < ended_at);
    let reads: Vec<_> = reads.map(|(_, read)| read).collect();
    let received = reads.iter().filter(|read| matches!(read.outcome, Outcome::Got(_))).count();
    received == arrived_by(script, ended_at)
        && reads.last().is_none_or(|read| read.outcome == Outcome::Cancelled && read.at < ended_at)
        && whole.answers.last().is_some_and(|last| last.at >= ended_at)
}

/// The task writes and answers pings while the application does not, and takes broadcasts in batches of its own.
fn writes_at_other_times(script: &Script, whole: &Seen, seen: &Seen) -> bool {
    let mut has_loose_broadcast = false;
    let mut calls = script.calls.iter().zip(whole.answers.iter().zip(&seen.answers));
    script.peer.does(|act| matches!(act, Act::Ping(_)))
        || calls.any(|(call, (expected, answer))| match call {
            Call::Away { .. } => answer.was_writing,
            Call::Feed(_) if expected.at > expected.began_at || answer.at > answer.began_at => true,
            Call::Flush => has_loose_broadcast,
            Call::Feed(_) | Call::Send(_) | Call::Publish(_) => {
                has_loose_broadcast = matches!(call, Call::Publish(_));
                false
            }
            _ => false,
        })
}

/// The task obeys a shutdown when it next runs, and a whole connection at its next call.
fn closes_at_another_time(script: &Script, whole: &Seen) -> bool {
    let mut calls = script.calls.iter().zip(&whole.answers).skip_while(|(call, _)| !matches!(call, Call::Shutdown));
    let Some((_, shutdown)) = calls.next() else { return false };
    calls.any(|(call, answer)| match call {
        Call::Publish(_) => answer.at == shutdown.at,
        call => matches!(call, Call::Away { .. }),
    })
}

/// The task keeps the connection alive also while the application is away or only writes.
fn pings_at_other_times(script: &Script) -> bool {
    let is_ever_away = script.calls.iter().any(|call| matches!(call, Call::Away { .. }));
    script.settings.deadlines != Deadlines::NoKeepalive && (is_ever_away || !script.takes_every_write())
}

fn arrived_by(script: &Script, at: Duration) -> usize {
    script.peer.acts.iter().filter(|(tick, act)| TICK * *tick <= at && matches!(act, Act::Message(_))).count()
}

fn first<'a>(script: &Script, seen: &'a Seen, is_it: impl Fn(&Call) -> bool) -> Option<&'a Answer> {
    seen.answers.get(script.calls.iter().position(is_it)?)
}
