//! Closing, releasing the transport, and being dropped.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::coop;

use super::interest::Interest;
use super::{Engine, ReadAhead, Task, Timer, Unread};
use crate::close::{CloseCode, CloseFrame};
use crate::connection::transport::Transport;
use crate::error::Error;
use crate::protocol::{Delivery, Intake, Side};

impl<S: AsyncRead + AsyncWrite + Unpin> Engine<S> {
    /// Queues our Close, unless one has been queued.
    pub(in crate::connection) fn start_close(&mut self, frame: &CloseFrame) {
        self.was_told_to_close = true;
        self.protocol.abandon_message(&self.timer);
        self.obey_orders();
        self.close_after_broadcasts(frame);
        self.notify(Side::Reader);
    }

    /// Waits until our Close is written, whoever queued it.
    pub(in crate::connection) fn poll_close_written(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        let task = Task::writer(waker);
        self.drive(task, |engine| engine.poll_all_written(task))
    }

    /// Discards messages until the closing handshake has ended.
    pub(in crate::connection) fn poll_close_handshake(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        let task = Task::writer(waker);
        self.drive(task, |engine| {
            ready!(engine.poll_end(task))?;
            Poll::Ready(engine.check_not_lost())
        })
    }

    /// Closes for a `Sink` whose `Stream` may or may not be read later.
    ///
    /// A caller that never reads relies on this to finish the handshake, or dropping the socket could destroy what it
    /// has sent. One that does read must get every message. So this reads ahead, and keeps what it finds.
    pub(in crate::connection) fn poll_close_sink(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        let task = Task::writer(waker);
        let has_other_reader = self.wakers.other_task_waits(task);
        self.start_close(&CloseFrame::bare(CloseCode::NORMAL));
        self.drive(task, |engine| {
            if !has_other_reader {
                ready!(engine.poll_read_ahead(task));
            }
            engine.poll_all_written(task)
        })
    }

    /// What was published before the Close still goes out before it.
    pub(super) fn close_after_broadcasts(&mut self, frame: &CloseFrame) {
        if self.protocol.is_between_messages() {
            self.queue_broadcasts(usize::MAX);
        }
        self.protocol.close(frame, &self.timer);
        self.mailbox.iter().for_each(|mailbox| mailbox.close());
    }

    /// Frees the transport and everything else, however long the application keeps its handle.
    #[inline]
    pub(super) fn release_if_closed(&mut self) {
        if self.protocol.state().is_closed() && !matches!(self.transport, Transport::Released) {
            self.release();
        }
    }

    /// For a connection that is about to be dropped, perhaps after its runtime.
    pub(in crate::connection) fn stop_timer(&mut self) {
        self.timer = Timer::Stopped;
    }

    /// Writes what the transport takes at once, for a connection that is being dropped.
    pub(super) fn write_what_fits(&mut self) {
        self.stop_timer();
        self.obey_orders();
        if self.protocol.poll_intake() == Intake::End && self.protocol.state().is_sending() {
            // The application did not finish its direction, and the peer must not take it for finished.
            self.protocol.close(&CloseFrame::bare(CloseCode::GOING_AWAY), &self.timer);
        }
        poll_once(|cx| {
            let _ = self.poll_transmit(Task::writer(cx.waker()));
            // Closing a socket with unread input, such as a ping, resets it and destroys what it has yet to send.
            if self.with_socket(|_| ()).is_some() {
                let _ = Pin::new(&mut self.transport).poll_read(cx, &mut ReadBuf::new(&mut [0; 4096]));
            }
        });
    }

    fn poll_all_written(&mut self, task: Task<'_>) -> Poll<Result<(), Error>> {
        ready!(self.poll_write_until(task, Self::has_finished_writing));
        let state = self.protocol.state();
        Poll::Ready(if state.failure().is_some() { Err(state.send_error()) } else { self.check_not_lost() })
    }

    fn has_finished_writing(&self) -> bool {
        matches!(self.protocol.delivery(), Delivery::Complete | Delivery::Lost)
    }

    /// Keeps messages until the input ends, there are too many, or the peer has all of ours and says nothing.
    fn poll_read_ahead(&mut self, task: Task<'_>) -> Poll<()> {
        while !self.read_ahead().is_full() {
            match self.poll_receive(task, Interest::Events) {
                Poll::Ready(Some(item)) => {
                    let close_timeout = self.protocol.shared.config.close_timeout;
                    self.read_ahead().push(item, close_timeout);
                    self.wakers.wake(Side::Reader);
                }
                Poll::Ready(None) => break,
                Poll::Pending => {
                    ready!(self.read_ahead().poll_quiet(task.waker));
                    if self.has_finished_writing() && self.unsent() == 0 {
                        break;
                    }
                    self.read_ahead().restart_quiet();
                }
            }
        }
        Poll::Ready(())
    }

    fn read_ahead(&mut self) -> &mut ReadAhead {
        self.read_ahead.get_or_insert_with(ReadAhead::new)
    }

    #[cold]
    fn release(&mut self) {
        self.remember_addresses();
        if !self.is_shut_down {
            // A courtesy, such as TLS's close_notify, that is not worth waiting for.
            poll_once(|cx| _ = Pin::new(&mut self.transport).poll_shutdown(cx));
        }
        (self.transport, self.unread, self.timer) = (Transport::Released, Unread::default(), Timer::Stopped);
        (self.registered, self.throttle, self.account) = (None, None, None);
        self.leave_group();
        self.mailbox.iter().for_each(|mailbox| mailbox.close_for_good());
    }
}

/// Runs `poll` with nobody to wake, whatever is left of the task's budget.
fn poll_once(mut poll: impl FnMut(&mut Context<'_>)) {
    let once = coop::unconstrained(poll_fn(|cx| {
        poll(cx);
        Poll::Ready(())
    }));
    let _ = pin!(once).poll(&mut Context::from_waker(Waker::noop()));
}
