//! The calls that close a connection. They queue the same Close, and differ only in how much of the rest they wait for.

use std::task::{Poll, Waker, ready};

use super::due::poll_ignoring_budget;
use super::{Engine, Task};
use crate::close::{CloseCode, CloseFrame};
use crate::error::{Error, Timeout, Violation};
use crate::protocol::{Clock, Delivery, Side, Want};

impl Engine {
    /// Queues our Close, unless one has been queued.
    pub(crate) fn start_close(&mut self, frame: &CloseFrame) {
        self.has_application_closed = true;
        self.protocol.abandon_message(&self.alarm);
        self.obey_orders();
        self.queue_earlier_broadcasts(true);
        self.protocol.close(frame, &self.alarm);
        self.finish_call(Side::Writer);
    }

    /// Fails the connection for a message that its form does not take.
    pub(crate) fn refuse(&mut self, violation: Violation) {
        self.protocol.fail(violation.into(), &self.alarm);
        self.finish_call(Side::Reader);
    }

    /// Lets the end of the input take effect.
    pub(crate) fn answer(&mut self) {
        self.queue_earlier_broadcasts(true);
        self.protocol.answer(&self.alarm);
    }

    /// Waits until our Close is written, whoever queued it. If the caller `awaits_answer` and no other half reads, this
    /// discards messages until the peer has answered.
    pub(crate) fn poll_close(&mut self, waker: &Waker, awaits_answer: bool) -> Poll<Result<(), Error>> {
        self.drive(Side::Writer, waker, |engine, task| {
            if engine.is_split || !awaits_answer {
                return engine.poll_all_written(task);
            }
            ready!(engine.poll_end(task))?;
            Poll::Ready(engine.protocol.check_not_lost())
        })
    }

    /// Closes with code 1000, and promises only that the Close is written.
    ///
    /// The program may end right afterwards, and take the lingering with it. So if it `may_read` and no other task is
    /// reading, this stays for the peer's answer, and keeps its messages for the `Stream`.
    pub(crate) fn poll_close_sink(&mut self, waker: &Waker, may_read: bool) -> Poll<Result<(), Error>> {
        let reads = may_read && !self.is_split && !self.wakers.other_task_waits(Task { side: Side::Writer, waker });
        self.start_close(&CloseFrame::bare(CloseCode::NORMAL));
        self.drive(Side::Writer, waker, |engine, task| {
            if reads {
                let is_over = engine.poll_read_ahead(task, Want::Events).is_ready() || engine.is_inbox_full();
                if !engine.is_inbox_empty() {
                    engine.wakers.wake(Side::Reader);
                }
                if !is_over && !engine.is_peer_quiet() {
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

    /// Whether a peer that has all our bytes has sent no reply to them in time. If it may yet, the alarm is set.
    fn is_peer_quiet(&mut self) -> bool {
        let deadline = self.protocol.quiet_deadline().filter(|deadline| self.alarm.now() < *deadline);
        if deadline.is_some_and(|at| poll_ignoring_budget(|| self.alarm.poll(&self.wakers.both, at)).is_ready()) {
            self.wakers.both.wake_by_ref();
        }
        let mut kept = self.inbox.iter().flat_map(|inbox| &inbox.items);
        let has_replied = self.protocol.messages_sent > 0 && kept.any(|item| !item.is_control());
        deadline.is_none() && !has_replied && self.has_finished_writing() && self.transport.unsent() == 0
    }

    /// Whether a reset of the socket could destroy messages that we have sent.
    pub(crate) fn has_sent_on_socket(&self) -> bool {
        self.protocol.messages_sent > 0 && self.transport.with_socket(|_| ()).is_some()
    }

    fn poll_all_written(&mut self, task: Task<'_>) -> Poll<Result<(), Error>> {
        ready!(self.poll_write_until(task, Self::has_finished_writing));
        Poll::Ready(
            self.protocol.state().failure().map(Error::duplicate).map_or_else(|| self.protocol.check_not_lost(), Err),
        )
    }

    fn has_finished_writing(&self) -> bool {
        matches!(self.protocol.delivery(), Delivery::Complete | Delivery::Lost)
    }
}
