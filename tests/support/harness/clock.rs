//! Virtual time beside real sockets.
//!
//! A paused clock jumps to the next deadline whenever no task can run, also while bytes are on their way through the
//! kernel. So a test that opens a socket has its clock paced: it moves in small steps, with real time between them.

use std::cell::RefCell;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::{Instant, sleep};

const STEP: Duration = Duration::from_millis(25);
const REAL_STEP: Duration = Duration::from_millis(1);

/// How much later than its deadline something may happen on a paced clock. It is less than `close_timeout`.
const SLACK: Duration = Duration::from_secs(3);

thread_local!(static PACER: RefCell<Weak<()>> = const { RefCell::new(Weak::new()) });

/// Paces the clock until the test ends.
pub fn pace() {
    if is_paced() {
        return;
    }
    let alive = Arc::new(());
    PACER.set(Arc::downgrade(&alive));
    tokio::spawn(async move {
        let _alive = alive;
        // Tokio holds a paused clock still while a blocking task runs.
        while tokio::task::spawn_blocking(|| std::thread::sleep(REAL_STEP)).await.is_ok() {
            sleep(STEP).await;
        }
    });
}

/// Makes a paused clock run at most 200 times as fast as the kernel's, which then keeps up with it. It is for tests
/// that let minutes pass, and check no exact time.
pub fn pace_quickly() {
    tokio::spawn(async {
        loop {
            tokio::time::sleep(millis(50)).await;
            std::thread::sleep(Duration::from_micros(250));
        }
    });
}

pub fn is_paced() -> bool {
    PACER.with_borrow(|pacer| pacer.strong_count() > 0)
}

/// How long it takes for everything to happen that needs no deadline.
pub fn settling_time() -> Duration {
    if is_paced() { STEP * 8 } else { Duration::from_millis(1) }
}

/// This is exact in memory.
#[track_caller]
pub fn assert_elapsed(start: Instant, expected: Duration) {
    let (elapsed, slack) = (start.elapsed(), if is_paced() { SLACK } else { Duration::ZERO });
    assert!((expected..=expected + slack).contains(&elapsed), "{elapsed:?} passed instead of {expected:?}");
}

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}
