//! The reasons to leave input unread for a while: a congested hub, a rate limit, and a flood of control frames.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use tokio::time::{Sleep, sleep, sleep_until};

use crate::limits::RateLimiter;
use crate::mailbox::backpressure::Pauses;
use crate::protocol::Received;

/// This many control frames in a row in one read are a flood. No keepalive sends them so.
pub(super) const FLOOD: usize = 24;

/// A flood is read in pieces of this size, which hold more than [`FLOOD`] frames of any length.
const FLOOD_READ: usize = 4 << 10;

/// After each piece comes a pause of a millisecond for each frame, within these bounds.
const FLOOD_PAUSE: std::ops::Range<u64> = 100..1000;

/// A rate limit takes control frames singly, and pauses for a millisecond each after this many in a row in one read.
/// Their pongs fit the share of one round, which the pause lets out.
const FLOOD_UNDER_RATE: u8 = 50;

/// A connection has one only while something in it applies.
#[derive(Default)]
pub(super) struct Throttle {
    pub(super) hub_pauses: Pauses,
    pause: Option<Pin<Box<Sleep>>>,
    pub(super) rate: Option<RateLimiter>,
    is_flooded: bool,
    controls_in_a_row: u8,
}

impl Throttle {
    pub(super) fn with_rate(rate: RateLimiter) -> Box<Self> {
        Box::new(Self { rate: Some(rate), ..Self::default() })
    }

    /// Notes a read of `bytes` that began with so many control frames.
    pub(super) fn read(&mut self, bytes: usize, control_frames: usize) {
        self.rate.iter_mut().for_each(|rate| rate.count(bytes, 0, 0));
        (self.is_flooded, self.controls_in_a_row) = (control_frames >= FLOOD, 0);
        if self.is_flooded {
            let millis = (control_frames as u64).clamp(FLOOD_PAUSE.start, FLOOD_PAUSE.end);
            self.pause = Some(Box::pin(sleep(Duration::from_millis(millis))));
        }
    }

    pub(super) fn decoded(&mut self, received: &Received) {
        let Some(rate) = &mut self.rate else { return };
        match received {
            Received::Data(chunk) => {
                rate.count(0, chunk.data.as_bytes().len(), chunk.last.into());
                self.controls_in_a_row = 0;
            }
            Received::Ping(_) | Received::Pong(..) => {
                rate.count(0, 0, 1);
                self.controls_in_a_row = (self.controls_in_a_row + 1) % FLOOD_UNDER_RATE;
                if self.controls_in_a_row == 0 {
                    self.pause = Some(Box::pin(sleep(Duration::from_millis(FLOOD_UNDER_RATE.into()))));
                }
            }
            _ => {}
        }
    }

    /// Ready when input may be taken.
    pub(super) fn poll_open(&mut self, waker: &Waker) -> Poll<()> {
        if self.pause.is_none() {
            self.pause = self.rate.as_ref().and_then(RateLimiter::resumes_at).map(|at| Box::pin(sleep_until(at)));
        }
        if let Some(pause) = &mut self.pause {
            ready!(pause.as_mut().poll(&mut Context::from_waker(waker)));
            self.pause = None;
        }
        self.hub_pauses.poll(waker)
    }

    /// The most to read at once.
    pub(super) fn read_size(&self) -> usize {
        if self.is_flooded { FLOOD_READ } else { self.rate.as_ref().map_or(usize::MAX, RateLimiter::read_size) }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.hub_pauses.is_empty() && self.pause.is_none() && self.rate.is_none() && !self.is_flooded
    }
}
