//! Virtual time, and a number for each poll of an application's task.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

/// Several times what the longest schedule needs. A paused clock stands still while a task spins.
const MOST_STEPS: usize = 500_000;

pub struct Clock {
    start: Instant,
    poll: AtomicUsize,
    steps: AtomicUsize,
    is_stopped: AtomicBool,
}

impl Clock {
    pub fn start() -> Self {
        Self { start: Instant::now(), poll: 0.into(), steps: 0.into(), is_stopped: false.into() }
    }

    pub fn now(&self) -> Duration {
        if self.is_stopped() { secs(u32::MAX.into()) } else { self.start.elapsed() }
    }

    pub fn poll(&self) -> usize {
        self.poll.load(Relaxed)
    }

    pub fn begin_poll(&self) {
        self.poll.fetch_add(1, Relaxed);
        self.step();
    }

    /// Counts a poll of a task or of the transport.
    pub fn step(&self) {
        assert!(
            self.steps.fetch_add(1, Relaxed) < MOST_STEPS || self.is_stopped(),
            "the schedule spins at {:?}",
            self.now()
        );
    }

    /// From now on the runtime may be gone.
    pub fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
        self.begin_poll();
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped.load(Relaxed)
    }
}

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub const fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// A panic is a finding, and what was recorded before it is still wanted.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
