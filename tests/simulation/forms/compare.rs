//! What a form must have in common with a whole connection. Each exception says its reason.

use std::fmt::Debug;
use std::time::Duration;

use super::handles::{Form, Returns};
use super::peer::Act;
use super::run::{Answer, Content, Outcome, Seen, run};
use super::script::{Call, Ending, Script};
use crate::clock::secs;
use crate::link::BOTTOMLESS;

/// How long closing a sink reads ahead when the peer is silent.
const READ_AHEAD: Duration = secs(1);

/// What holds in each form by itself, so that a fault which they all share is found too.
pub fn keeps_the_rules(script: &Script, seen: &Seen) -> Result<(), String> {
    if let Some(breakdown) = &seen.breakdown {
        return Err(breakdown.clone());
    }
    let written = messages(seen);
    let offered: Vec<_> = script.messages().take(written.len()).cloned().map(Content::Message).collect();
    let has_text = script.messages().any(|message| message.as_text().is_some());
    if !(has_text && seen.form.is_byte_stream()) {
        same("the order of the calls is broken at message", &written, &offered)?;
    }
    // A clean end comes as soon as it is asked for, the peer has closed, and our last bytes are written.
    let mut reads = seen.answers.iter().chain(&seen.rest);
    let end = reads.find(|answer| matches!(answer.outcome, Outcome::End | Outcome::Failed(_)));
    if let (Some(end), Some(closed_at), Some(last)) = (end, seen.peer_ended_at, seen.log.writes.last()) {
        let due = end.began_at.max(closed_at).max(last.at);
        let is_late = end.outcome == Outcome::End && end.at > due && close_code(seen).is_some();
        ensure!(!is_late, "the clean end came at {:?}, and was due at {due:?}", end.at);
    }
    Ok(())
}

pub fn compare(script: &Script, whole: &Seen, seen: &Seen) -> Result<(), String> {
    calls(script, whole, seen)?;
    closing(script, whole, seen)?;
    wire(script, whole, seen)
}

fn calls(script: &Script, whole: &Seen, seen: &Seen) -> Result<(), String> {
    let mut owes_an_error = false;
    for (index, (call, (expected, answer))) in
        script.calls.iter().zip(whole.answers.iter().zip(&seen.answers)).enumerate()
    {
        // A `Sender` only queues and its task writes, so another call may be the one to meet a failed write.
        if seen.form.is_spawned() && answer.at == expected.at && answer.outcome != expected.outcome {
            let is_feed = matches!(call, Call::Feed(_));
            if is_feed && answer.outcome == Outcome::Done {
                owes_an_error = true;
                continue;
            }
            let is_owed = owes_an_error && matches!(call, Call::Flush) && is_failure(answer, "");
            if is_owed || is_feed && is_failure(answer, "") && script.peer.does(|act| matches!(act, Act::HangUp)) {
                continue;
            }
        }
        ensure!(
            is_alike(seen.form, answer, expected) && answer.at == expected.at,
            "call {index}, {call:?}: {}",
            contrast(answer, expected)
        );
    }
    Ok(())
}

fn closing(script: &Script, whole: &Seen, seen: &Seen) -> Result<(), String> {
    let (Some(written), Some(end), Some(closing)) = (&whole.closing, whole.rest.last(), &seen.closing) else {
        return Ok(());
    };
    let failures: Vec<_> = [written, end].into_iter().filter(|answer| is_failure(answer, "")).collect();
    let fails_alike = failures.iter().any(|failure| is_alike(seen.form, closing, failure));
    let is_right = match seen.form.close_returns() {
        // A sink promises only that the Close is written.
        _ if seen.form.closes_a_sink() && is_failure(written, "Timeout(Closing)") && close_code(whole).is_some() => {
            brief(closing) == (&Outcome::Done, written.at)
        }
        // A failed connection refuses the event at once, while it still writes its own Close.
        _ if seen.form == Form::Events && is_failure(written, "") && closing.at == closing.began_at => {
            closing.outcome == written.outcome
        }
        Returns::OnceWritten => brief(closing) == brief(written),
        Returns::WithTheAnswer if failures.is_empty() => brief(closing) == (&Outcome::Done, end.at),
        Returns::WithTheAnswer => fails_alike && [written.at, end.at].contains(&closing.at),
        Returns::AfterReadingAhead => {
            let has_unread = whole.rest.len() > 1 || script.peer.does(|act| matches!(act, Act::Ping(_)));
            let is_silent = seen.peer_last_wrote_at < closing.began_at && !has_unread;
            let latest = if is_silent { end.at.min(written.at + READ_AHEAD) } else { end.at };
            (fails_alike || closing.outcome == written.outcome) && (written.at..=latest).contains(&closing.at)
        }
    };
    let (closing_was, written_was, end_was) = (brief(closing), brief(written), brief(end));
    ensure!(is_right, "the close gave {closing_was:?}, where `start_close` gives {written_was:?} and then {end_was:?}");
    if seen.form.reads_after_closing() {
        let mut expected: Vec<_> = whole.rest.iter().map(|read| (&read.outcome, read.at.max(closing.at))).collect();
        if let Some(last) = seen.rest.last().filter(|last| is_alike(seen.form, last, end)) {
            expected.last_mut().unwrap().0 = &last.outcome;
        }
        same("after the close, read", &seen.rest.iter().map(brief).collect::<Vec<_>>(), &expected)?;
    }
    Ok(())
}

fn wire(script: &Script, whole: &Seen, seen: &Seen) -> Result<(), String> {
    if !seen.form.is_spawned() && !seen.form.is_byte_stream() {
        same("frame", &seen.frames, &whole.frames)?;
        return same("the count of bytes", &[seen.log.bytes.len()], &[whole.log.bytes.len()]);
    }
    // These write earlier, so their pongs have other places. Where a whole connection is dropped, a spawned one closes.
    let code = match script.ending {
        _ if !seen.form.is_spawned() => None,
        Ending::Close(_) | Ending::RuntimeEnds { drops_first: false } => None,
        Ending::Drop => Some(1000),
        Ending::Panic => Some(1011),
        Ending::RuntimeEnds { drops_first: true } => Some(1001),
    };
    let closed = code.map(|code| run(&Script { ending: Ending::Close(code), ..script.clone() }, Form::Whole));
    let whole = closed.as_ref().unwrap_or(whole);
    let [mut written, mut expected] = [seen, whole].map(messages);
    written.extend(close_code(seen).map(Content::Close));
    expected.extend(close_code(whole).map(Content::Close));
    if matches!(script.ending, Ending::RuntimeEnds { .. }) && script.links[0].capacity != BOTTOMLESS && was_full(seen) {
        expected.truncate(written.len());
    }
    // Dropping the `Receiver` discards the messages before the end of the input, so that end may be answered first.
    let input_has_ended =
        whole.peer_ended_at.zip(whole.closing.as_ref()).is_some_and(|(at, close)| at <= close.began_at);
    if code == Some(1000) && input_has_ended && close_code(whole) == code && close_code(seen) != code {
        expected.pop();
        expected.extend(script.peer.acts.iter().find_map(|(_, act)| match act {
            Act::Close(code) => Some(Content::Close(*code)),
            Act::BreakProtocol => Some(Content::Close(1002)),
            _ => None,
        }));
    }
    // The task can tell that the application is going away if the input has ended.
    if seen.form.is_spawned() && code.is_none() && whole.closing.is_none() && close_code(whole).is_none() {
        written.pop_if(|last| *last == Content::Close(1001));
    }
    // A panic drops what was only queued, and a byte stream writes at other moments.
    if script.ending == Ending::Panic && seen.form.is_byte_stream() {
        written.truncate(expected.len());
        expected.truncate(written.len());
    }
    same("message or Close", &written, &expected)?;
    let mut pongs = whole.frames.iter().filter(|frame| matches!(frame.content, Content::Pong(_)));
    let missing = pongs.find(|pong| seen.frames.iter().all(|frame| frame.content != pong.content));
    ensure!(missing.is_none(), "{missing:?} is missing");
    Ok(())
}

pub fn same<T: PartialEq + Debug>(subject: &str, found: &[T], expected: &[T]) -> Result<(), String> {
    let differs = (0..found.len().max(expected.len())).find(|index| found.get(*index) != expected.get(*index));
    differs
        .map_or(Ok(()), |index| Err(format!("{subject} {index}: {:?} for {:?}", found.get(index), expected.get(index))))
}

pub fn messages(seen: &Seen) -> Vec<Content> {
    let contents = seen.frames.iter().map(|frame| &frame.content);
    contents.filter(|content| matches!(content, Content::Message(_))).cloned().collect()
}

fn close_code(seen: &Seen) -> Option<u16> {
    if let Content::Close(code) = seen.frames.last()?.content { Some(code) } else { None }
}

fn was_full(seen: &Seen) -> bool {
    seen.log.writes.iter().rev().take(2).any(|write| write.answer == crate::link::Answer::Full)
}

/// When both directions have ended, the error names the one that was noticed first. Some forms read sooner than others.
fn is_alike(form: Form, answer: &Answer, expected: &Answer) -> bool {
    let are = |found, whole| is_failure(answer, found) && is_failure(expected, whole);
    let read_sooner = are("", "BrokenPipe") || are("ConnectionLost", "Timeout(Write)");
    answer.outcome == expected.outcome
        || form.close_returns() != Returns::OnceWritten && read_sooner
        || form.is_spawned() && (are("BrokenPipe", "") || are("", "Closed"))
}

fn brief(answer: &Answer) -> (&Outcome, Duration) {
    (&answer.outcome, answer.at)
}

fn contrast(answer: &Answer, expected: &Answer) -> String {
    format!("{:?}, where a whole connection gives {:?}", brief(answer), brief(expected))
}

pub fn is_failure(answer: &Answer, start: &str) -> bool {
    matches!(&answer.outcome, Outcome::Failed(error) if error.starts_with(start))
}
