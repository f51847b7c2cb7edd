//! Pings that await their pongs, and the time that the last one took.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;

use super::time::{Clock, Time};

const REMEMBERED: usize = 16;

#[derive(Default)]
pub(super) struct Pings {
    #[allow(clippy::box_collection, reason = "one word in each idle connection instead of four")]
    waiting: Option<Box<VecDeque<(Bytes, Time)>>>,
    round_trip_micros: Option<u32>,
}

impl Pings {
    pub(super) fn sent(&mut self, payload: Bytes, now: Time) {
        let waiting = self.waiting.get_or_insert_default();
        if waiting.len() == REMEMBERED {
            waiting.pop_front();
        }
        waiting.push_back((payload, now));
    }

    /// A peer may answer only the latest ping, so a pong also settles the pings before its own.
    pub(super) fn answered(&mut self, payload: &[u8], clock: &impl Clock) -> Option<Duration> {
        let waiting = self.waiting.as_mut()?;
        let index = waiting.iter().position(|(sent, _)| sent == payload)?;
        let round_trip = clock.now() - waiting[index].1;
        waiting.drain(..=index);
        self.waiting.take_if(|waiting| waiting.is_empty());
        self.round_trip_micros = Some(round_trip.as_micros().try_into().unwrap_or(u32::MAX));
        Some(round_trip)
    }

    /// When the connection's first ping was sent, if it is empty like keepalive's, the only one, and not answered.
    pub(super) fn first_unanswered_keepalive(&self) -> Option<Time> {
        let waiting = self.waiting.as_ref().filter(|waiting| waiting.len() == 1 && self.round_trip_micros.is_none())?;
        waiting[0].0.is_empty().then_some(waiting[0].1)
    }

    pub(super) fn round_trip(&self) -> Option<Duration> {
        self.round_trip_micros.map(|micros| Duration::from_micros(micros.into()))
    }
}
