//! Follows a socket's output and its closing. A browser has no event for a write, so `bufferedAmount` is polled.

use std::rc::{Rc, Weak};
use std::time::Duration;

use super::runtime::{self, GOING_AWAY, Instant};
use super::socket::Socket;
use crate::config::Config;
use crate::error::Timeout;

/// A healthy write shows within a few turns of the event loop, so the first polls use no timer.
const POLLS_WITHOUT_TIMER: u32 = 4;

const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// A deadline passes only after this many polls without progress, however long the pauses between them. A hidden tab's
/// timers may be a minute late, and a page that was frozen or busy has had no chance to write.
const MIN_POLLS_PER_DEADLINE: u32 = 4;

/// `bufferedAmount` shows a slow reader's progress only in large steps. So a close that still has messages to write
/// waits this many times `close_timeout` for each step.
const CLOSE_TIMEOUTS_WHILE_WRITING: u32 = 12;

/// Starts a task that polls the socket until everything is written and any closing has ended. Does nothing if that task
/// is already running.
pub(super) fn watch(socket: &Rc<Socket>) {
    if !socket.is_watched.replace(true) {
        runtime::spawn(poll_progress(Rc::downgrade(socket), socket.written()));
    }
}

async fn poll_progress(socket: Weak<Socket>, mut written: u64) {
    // Both count from the last progress.
    let (mut polls, mut stalled) = (0_u32, Duration::ZERO);
    loop {
        let pause = Instant::now();
        match polls.checked_sub(POLLS_WITHOUT_TIMER) {
            None => runtime::yield_now().await,
            Some(timed_polls) => runtime::sleep(Duration::from_millis(timed_polls.into()).min(LONGEST_PAUSE)).await,
        }
        let Some(socket) = socket.upgrade() else { return };
        let has_progressed = std::mem::replace(&mut written, socket.written()) < written;
        if has_progressed {
            socket.wake();
        }
        let Some((limit, timeout)) = deadline(&socket) else { return socket.is_watched.set(false) };
        (polls, stalled) = match has_progressed {
            true => (0, Duration::ZERO),
            false => (polls.saturating_add(1), stalled + pause.elapsed().min(limit / MIN_POLLS_PER_DEADLINE)),
        };
        if stalled >= limit {
            return socket.fail(timeout.into(), GOING_AWAY);
        }
    }
}

/// How long the socket may go without progress, if it is waiting for any.
fn deadline(socket: &Socket) -> Option<(Duration, Timeout)> {
    let (is_writing, is_closing) = (socket.written() < socket.sent(), socket.has_application_closed.get());
    let Config { write_timeout, close_timeout, .. } = socket.config;
    let write = (write_timeout.unwrap_or(Duration::MAX), Timeout::Write);
    match (is_writing, is_closing) {
        _ if socket.has_ended() => None,
        (false, false) => None,
        (true, false) => Some(write),
        (false, true) => Some((close_timeout, Timeout::Closing)),
        (true, true) => {
            let close = (close_timeout.saturating_mul(CLOSE_TIMEOUTS_WHILE_WRITING), Timeout::Closing);
            Some(if write.0 < close.0 { write } else { close })
        }
    }
}
