//! The deadlines that depend on a socket's unsent bytes, which no transport lets a test choose.

use std::sync::Arc;
use std::time::Duration;

use super::progress::Progress;
use super::{Clock, Framing, Outgoing, Protocol, Reading, Time, Transmit, Want};
use crate::close::{CloseCode, CloseFrame};
use crate::config::Role;
use crate::handshake::Opened;

/// A client's state machine, and the time.
struct Endpoint {
    protocol: Protocol,
    now: Millis,
    is_blocked: bool,
}

#[derive(Clone, Copy)]
struct Millis(u64);

impl Clock for Millis {
    fn now(&self) -> Time {
        Time::START + Duration::from_millis(self.0)
    }
}

impl Endpoint {
    /// One that has sent a message, and last heard from its peer at 100 s, which is now.
    fn new() -> Self {
        let protocol = Protocol::new(Framing::new(Opened::new(Role::Client, Arc::default())));
        let mut endpoint = Self { protocol, now: Millis(100_000), is_blocked: false };
        endpoint.receive(b"\x81\x00");
        endpoint.send();
        endpoint
    }

    fn closing() -> Self {
        let mut endpoint = Self::new();
        endpoint.close();
        endpoint
    }

    fn send(&mut self) {
        self.protocol.send(Outgoing::Message("question".into()), &self.now).unwrap();
        self.write();
    }

    fn close(&mut self) {
        self.protocol.close(&CloseFrame::bare(CloseCode::NORMAL), &self.now);
        self.write();
    }

    fn receive(&mut self, mut frame: &[u8]) {
        self.protocol.handle_read(Ok(frame.len()), &self.now);
        self.protocol.handle_input(&mut frame, Want::Messages, &self.now);
        self.write();
    }

    fn write(&mut self) {
        while let Some(transmit) = self.protocol.poll_transmit() {
            match transmit {
                Transmit::Yield => unreachable!("the messages are small"),
                _ if self.is_blocked => return self.protocol.handle_blocked(&self.now),
                Transmit::Write(buffer) => {
                    let bytes = buffer.len();
                    self.protocol.handle_written(bytes, &self.now);
                }
                Transmit::Flush { .. } => self.protocol.handle_flushed(&self.now),
            }
        }
    }

    /// Meets each deadline until `end`, while the socket holds `unsent` bytes.
    fn wait_until(&mut self, end: u64, unsent: usize) {
        for _ in 0..1000 {
            let deadline = self.protocol.poll_timeout(Reading::Waiting);
            if self.protocol.state().is_closed() {
                return;
            } else if deadline > Millis(end).now() {
                self.now = Millis(end);
                return;
            }
            self.now = Millis(self.now.0.max((deadline - Time::START).as_millis() as u64));
            self.protocol.handle_timeout(self.now.now(), Reading::Waiting, unsent);
            self.write();
        }
        panic!("a deadline does not move on");
    }

    /// When the connection ends, if the socket holds `unsent` bytes from now on.
    fn end(mut self, unsent: usize) -> u64 {
        self.wait_until(1_000_000, unsent);
        self.now.0
    }
}

#[test]
fn a_close_waits_one_timeout_for_an_empty_socket_and_three_from_the_first_sample_of_a_full_one() {
    assert_eq!(Endpoint::closing().end(0), 105_000);
    assert_eq!(Endpoint::closing().end(1000), 115_625);
}

#[test]
fn a_close_waits_twelve_timeouts_once_the_socket_has_been_seen_to_drain_by_a_step() {
    for (drained, end) in [(64 << 10, 162_500), ((64 << 10) - 1, 117_500)] {
        let mut endpoint = Endpoint::closing();
        endpoint.wait_until(102_000, 100_000);
        assert_eq!(endpoint.end(100_000 - drained), end);
    }
}

#[test]
fn a_sample_from_before_the_close_earns_no_further_timeouts() {
    let mut endpoint = Endpoint::new();
    endpoint.protocol.handle_timeout(Millis(99_999).now(), Reading::Waiting, 100_000);
    endpoint.close();
    assert_eq!(endpoint.end(0), 105_625);
}

#[test]
fn a_reply_gives_a_close_one_more_timeout() {
    for (unsent, arrival, end) in [(0, 104_000, 109_000), (1000, 114_000, 119_000)] {
        let mut endpoint = Endpoint::closing();
        endpoint.wait_until(arrival, unsent);
        endpoint.receive(b"\x81\x00");
        assert_eq!(endpoint.end(unsent), end);
    }
}

#[test]
fn lingering_lasts_twelve_timeouts_from_the_last_progress_of_a_socket_that_held_data() {
    for (first, later, end) in [(0, 0, 5000), (1000, 1000, 60_000), (1000, 999, 63_125), (1000, 0, 63_125)] {
        let mut lingering = Endpoint::closing().protocol.lingering(first).unwrap();
        let is_over = |at: &u64| {
            let now = Millis(*at).now();
            now >= lingering.poll_timeout() && lingering.handle_timeout(now, if *at < 3000 { first } else { later })
        };
        assert_eq!((0..500_000).step_by(125).find(is_over), Some(end));
    }
}

#[test]
fn an_expiry_that_is_noticed_late_is_put_off_once_by_that_long_up_to_a_close_timeout() {
    for (noticed, end) in [(105_000, 105_000), (107_000, 109_000), (200_000, 205_000)] {
        let mut endpoint = Endpoint::closing();
        endpoint.now = Millis(noticed);
        assert_eq!(endpoint.end(0), end);
    }
    let mut endpoint = Endpoint::closing();
    for noticed in [107_000, 120_000] {
        endpoint.protocol.handle_timeout(Millis(noticed).now(), Reading::Waiting, 0);
    }
    assert!(endpoint.protocol.state().is_closed());
}

#[test]
fn a_blocked_write_lasts_a_timeout_from_the_last_sample_that_showed_progress() {
    for (later, end) in [(1000, 161_000), (999, 190_000)] {
        let mut endpoint = Endpoint { is_blocked: true, ..Endpoint::new() };
        endpoint.send();
        endpoint.wait_until(129_000, 1000);
        assert_eq!(endpoint.end(later), end);
    }
}

#[test]
fn a_ping_in_the_socket_has_the_write_timeout_from_the_last_progress() {
    assert_eq!(Endpoint::new().end(0), 140_000);
    let mut endpoint = Endpoint::new();
    // Each ping adds 6 bytes to the socket.
    for (time, unsent) in [(120_000, 1000), (140_000, 900), (160_000, 906), (180_000, 912)] {
        endpoint.wait_until(time, unsent);
    }
    assert_eq!(endpoint.end(918), 200_000);
}

#[test]
fn a_socket_that_grows_by_less_than_was_written_has_drained() {
    let mut progress = Progress::default();
    for (written, unsent, has_moved) in [(500, 0, false), (500, 500, true), (500, 1000, false), (500, 1499, true)] {
        progress.written = written;
        assert_eq!(progress.sample(unsent, Time::START), has_moved, "at {unsent}");
    }
}
