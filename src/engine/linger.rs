//! Keeps the transport of a connection that has ended, until the peer has ended it too. [`Lingering`] has the reasons.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::ReadBuf;

use super::{Alarm, AnyTransport};
use crate::limits::Membership;
use crate::pool::Scratch;
use crate::protocol::{Clock, Lingering};

/// So much is discarded before other tasks get a turn.
const READS_AT_A_TIME: usize = 16;

pub(super) struct Linger {
    pub(super) lingering: Lingering,
    /// It is started by the first [`poll`](Self::poll), since a connection that is being dropped reads no clock.
    alarm: Option<Alarm>,
    is_shut_down: bool,
    /// The bytes that have come since the clock was last read.
    input: usize,
    /// The socket still counts against a server's caps, and a shutdown waits for it.
    _membership: Option<Membership>,
}

impl Linger {
    pub(super) fn new(lingering: Lingering, is_shut_down: bool, membership: Option<Membership>) -> Self {
        Self { lingering, alarm: None, is_shut_down, input: 0, _membership: membership }
    }

    /// Ready when the transport can be dropped.
    pub(super) fn poll(&mut self, transport: &mut dyn AnyTransport, cx: &mut Context<'_>) -> Poll<()> {
        while self.poll_transport(transport, cx).is_pending() {
            let alarm = self.alarm.get_or_insert_with(Alarm::new);
            if self.input > 0 {
                self.lingering.handle_input(std::mem::take(&mut self.input), alarm.now());
            }
            // Input that never pauses spends the task's budget, and then the alarm is never ready.
            if alarm.now() < self.lingering.poll_timeout() {
                ready!(alarm.poll(cx.waker(), self.lingering.poll_timeout()));
            }
            if self.lingering.handle_timeout(alarm.now(), transport.unsent()) {
                break;
            }
        }
        if !self.is_shut_down {
            let _ = Pin::new(transport).poll_shutdown(cx);
        }
        Poll::Ready(())
    }

    /// Shuts our direction down and discards input. Ready when there is nothing left to wait for.
    pub(super) fn poll_transport(&mut self, transport: &mut dyn AnyTransport, cx: &mut Context<'_>) -> Poll<()> {
        let mut scratch = Scratch::filled();
        for _ in 0..READS_AT_A_TIME {
            if !self.is_shut_down && !self.lingering.peer_hangs_up_first {
                self.is_shut_down = Pin::new(&mut *transport).poll_shutdown(cx).is_ready();
            }
            if !self.lingering.awaits_peer {
                return if self.is_shut_down { Poll::Ready(()) } else { Poll::Pending };
            }
            let mut buffer = ReadBuf::new(&mut scratch);
            if ready!(Pin::new(&mut *transport).poll_read(cx, &mut buffer)).is_ok() && !buffer.filled().is_empty() {
                self.input += buffer.filled().len();
            } else {
                (self.lingering.peer_hangs_up_first, self.lingering.awaits_peer) = (false, false);
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}
