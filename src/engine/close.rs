//! The calls that close a connection. They queue the same Close, and differ only in how much of the rest they wait for.

use std::task::{Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite};

use super::due::poll_ignoring_budget;
use super::interest::Interest;
use super::{Engine, Task};
use crate::close::{CloseCode, CloseFrame};
use crate::error::{Error, Timeout, Violation};
use crate::protocol::{Clock, Delivery, Failure, QUIET, Side};

/// What is being closed as a `Sink`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SinkHandle {
    /// It is also the `Stream`.
    Whole,
    Writer {
        has_reader: bool,
    },
}

impl<S: AsyncRead + AsyncWrite + Unpin> Engine<S> {
    /// Queues our Close, unless one has been queued.
    pub(crate) fn start_close(&mut self, frame: &CloseFrame) {
        self.was_told_to_close = true;
        self.protocol.abandon_message(&self.alarm);
        self.obey_orders();
        self.queue_close(frame);
        self.settle(Side::Writer);
    }

    /// Fails the connection for a message that its form does not take.
    pub(crate) fn refuse(&mut self, violation: Violation) {
        self.protocol.fail(violation.into(), &self.alarm);
        self.settle(Side::Reader);
    }

    /// Lets the end of the input take effect.
    pub(crate) fn answer(&mut self) {
        self.queue_broadcasts_before_close();
        self.protocol.answer(&self.alarm);
    }

    /// Waits until our Close is written, whoever queued it.
    pub(crate) fn poll_close_written(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        let task = Task::writer(waker);
        self.drive(task, |engine| engine.poll_all_written(task))
    }

    /// Discards messages until the peer has answered.
    pub(crate) fn poll_close_answered(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        let task = Task::writer(waker);
        self.drive(task, |engine| {
            ready!(engine.poll_end(task))?;
            Poll::Ready(engine.protocol.check_not_lost())
        })
    }

    /// Closes with code 1000, and promises only that the Close is written.
    ///
    /// The program may end right afterwards, and take the lingering with it. So unless someone else is reading, this
    /// stays for as long as the peer is seen to be at work, and keeps its messages for the `Stream`.
    pub(crate) fn poll_close_sink(&mut self, waker: &Waker, handle: SinkHandle) -> Poll<Result<(), Error>> {
        let task = Task::writer(waker);
        let stays = match handle {
            SinkHandle::Whole => !self.wakers.other_task_waits(task),
            SinkHandle::Writer { has_reader } => !has_reader && self.with_socket(|_| ()).is_some(),
        };
        self.start_close(&CloseFrame::bare(CloseCode::NORMAL));
        self.drive(task, |engine| {
            if stays {
                let is_over = engine.poll_read_ahead(task, Interest::Events).is_ready() || engine.is_inbox_full();
                if !engine.is_inbox_empty() {
                    engine.wakers.wake(Side::Reader);
                }
                if !is_over && engine.may_peer_be_at_work(handle) {
                    return Poll::Pending;
                }
            }
            engine.poll_all_written(task).map(|outcome| match outcome {
                // The `Stream` reports that no answer came.
                Err(Error::Timeout(Timeout::Closing)) => engine.protocol.check_not_lost(),
                outcome => outcome,
            })
        })
    }

    pub(super) fn queue_close(&mut self, frame: &CloseFrame) {
        self.queue_broadcasts_before_close();
        self.protocol.close(frame, &self.alarm);
    }

    /// Whether the peer has spoken since we closed, or has yet to take our last bytes. A whole connection also gives it
    /// a moment to begin.
    fn may_peer_be_at_work(&mut self, handle: SinkHandle) -> bool {
        let since = self.protocol.closing_since().filter(|_| handle == SinkHandle::Whole);
        let moment_ends = since.map(|since| since + QUIET).filter(|end| self.alarm.now() < *end);
        if let Some(end) = moment_ends
            && poll_ignoring_budget(|| self.alarm.poll(&self.wakers.both, end)).is_ready()
        {
            self.wakers.both.wake_by_ref();
        }
        moment_ends.is_some() || self.inbox.is_some() || !self.has_finished_writing() || self.unsent() > 0
    }

    fn poll_all_written(&mut self, task: Task<'_>) -> Poll<Result<(), Error>> {
        ready!(self.poll_write_until(task, Self::has_finished_writing));
        Poll::Ready(
            self.protocol.state().failure().map(Failure::to_error).map_or_else(|| self.protocol.check_not_lost(), Err),
        )
    }

    fn has_finished_writing(&self) -> bool {
        matches!(self.protocol.delivery(), Delivery::Complete | Delivery::Lost)
    }
}
