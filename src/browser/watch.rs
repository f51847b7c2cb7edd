//! Follows a socket's output and its closing. A browser has no event for a write, so `bufferedAmount` is polled.

use std::rc::{Rc, Weak};
use std::time::Duration;

use super::runtime::{self, GOING_AWAY, Instant};
use super::socket::Socket;
use crate::error::Timeout;

/// A healthy write shows within a few turns of the event loop. Only after so many are timers used.
const QUICK_LOOKS: u32 = 4;

const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// No pause counts for more than this share of a deadline. A hidden tab's timers may be a minute late, and a page that
/// was frozen or busy has had no chance to write.
const FEWEST_LOOKS: u32 = 4;

/// Starts a task that runs until all is written and any closing has ended, unless there is one.
pub(super) fn watch(socket: &Rc<Socket>) {
    if !socket.is_watched.replace(true) {
        runtime::spawn(follow(Rc::downgrade(socket), socket.written()));
    }
}

async fn follow(socket: Weak<Socket>, mut written: u64) {
    // Both count from the last progress.
    let (mut looks, mut stalled) = (0_u32, Duration::ZERO);
    loop {
        let pause = Instant::now();
        match looks.checked_sub(QUICK_LOOKS) {
            None => runtime::yield_now().await,
            Some(slow_looks) => runtime::sleep(Duration::from_millis(slow_looks.into()).min(LONGEST_PAUSE)).await,
        }
        let Some(socket) = socket.upgrade() else { return };
        let has_progressed = std::mem::replace(&mut written, socket.written()) < written;
        if has_progressed {
            socket.wake();
        }
        let Some((limit, timeout)) = deadline(&socket) else { return socket.is_watched.set(false) };
        (looks, stalled) = match has_progressed {
            true => (0, Duration::ZERO),
            false => (looks.saturating_add(1), stalled + pause.elapsed().min(limit / FEWEST_LOOKS)),
        };
        if stalled >= limit {
            return socket.fail(timeout.into(), GOING_AWAY);
        }
    }
}

/// How long the socket may go without progress, if it is waiting for any.
fn deadline(socket: &Socket) -> Option<(Duration, Timeout)> {
    let (is_writing, is_closing) = (socket.written() < socket.sent(), socket.was_told_to_close.get());
    match socket.config.write_timeout {
        _ if socket.has_ended() => None,
        Some(limit) if is_writing => Some((limit, Timeout::Write)),
        _ if is_closing => Some((socket.config.close_timeout, Timeout::Closing)),
        _ => is_writing.then_some((Duration::MAX, Timeout::Write)),
    }
}
