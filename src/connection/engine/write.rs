//! Queueing, flushing and backpressure.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::coop;

use super::{Engine, Wakers};
use crate::connection::Transport;
use crate::connection::timer::Timer;
use crate::error::Error;
use crate::message::Message;
use crate::protocol::{Outbox, Protocol, Time};

impl<S: AsyncRead + AsyncWrite + Unpin> Engine<S> {
    /// Waits for room, then queues `message`. Ready at once if that has happened already.
    #[inline(always)]
    pub(in crate::connection) fn poll_feed(
        &mut self,
        wakers: Wakers<'_>,
        message: &mut Option<Message>,
    ) -> Poll<Result<(), Error>> {
        // Most messages take this short way.
        if let Some(simple) = message
            && self.order().is_none()
            && self.protocol.send_simple(simple)
        {
            *message = None;
            return Poll::Ready(Ok(()));
        }
        self.poll_queue(wakers, message, Protocol::send)
    }

    /// Waits for room, then lets `put` queue `item`. Ready at once if that has happened already.
    #[inline(never)]
    pub(in crate::connection) fn poll_queue<T>(
        &mut self,
        wakers: Wakers<'_>,
        item: &mut Option<T>,
        put: impl FnOnce(&mut Protocol, T, &Timer) -> Result<(), Error>,
    ) -> Poll<Result<(), Error>> {
        if item.is_some() {
            ready!(self.poll_ready(wakers))?;
        }
        let queued = item.take().map_or(Ok(()), |item| put(&mut self.protocol, item, &self.timer));
        Poll::Ready(queued.inspect_err(|_| self.write_close_at_once(wakers)))
    }

    /// The caller may drop the connection on an error, or never call again, and a Close should be out by then.
    #[cold]
    fn write_close_at_once(&mut self, wakers: Wakers<'_>) {
        if !self.protocol.is_sending() {
            let _ = self.poll_write_out(wakers.shared);
        }
    }

    #[inline]
    pub(in crate::connection) fn poll_ready(&mut self, wakers: Wakers<'_>) -> Poll<Result<(), Error>> {
        self.obey_orders();
        ready!(self.poll_pace(wakers.own));
        // One message always fits, or a busy broadcast could keep the application out for ever.
        let fits = |protocol: &Protocol| protocol.has_room() || !protocol.is_unflushed();
        ready!(self.poll_write_until(wakers, |protocol| fits(protocol) || !protocol.is_sending()));
        Poll::Ready(self.protocol.check_sending().inspect_err(|_| self.write_close_at_once(wakers)))
    }

    #[inline]
    pub(in crate::connection) fn poll_flush(&mut self, wakers: Wakers<'_>) -> Poll<Result<(), Error>> {
        ready!(self.poll_write_until(wakers, |protocol| !protocol.is_unflushed() || !protocol.has_output()));
        Poll::Ready(if self.protocol.is_unflushed() { Err(self.protocol.refusal()) } else { Ok(()) })
    }

    /// Waits until our Close is written, whoever queued it.
    pub(in crate::connection) fn poll_close_sent(&mut self, wakers: Wakers<'_>) -> Poll<Result<(), Error>> {
        ready!(self.poll_write_until(wakers, |protocol| !protocol.has_output()));
        // A write that failed is left to the reader, which may yet find the peer's Close.
        Poll::Ready(if self.protocol.has_failed() { Err(self.protocol.refusal()) } else { Ok(()) })
    }

    #[inline]
    fn poll_write_until(&mut self, wakers: Wakers<'_>, done: impl Fn(&Protocol) -> bool) -> Poll<()> {
        while !done(&self.protocol) {
            if self.poll_write_out(wakers.shared).is_pending() && !done(&self.protocol) {
                ready!(self.poll_interruption(wakers, Time::NEVER));
            }
        }
        Poll::Ready(())
    }

    /// Writes and flushes all that is queued. A failure is left in the state machine.
    #[inline]
    pub(in crate::connection) fn poll_write_out(&mut self, waker: &Waker) -> Poll<()> {
        if self.protocol.has_output() { self.poll_write_queued(waker) } else { Poll::Ready(()) }
    }

    fn poll_write_queued(&mut self, waker: &Waker) -> Poll<()> {
        match self.poll_transmit(waker) {
            Poll::Ready(Ok(())) => self.protocol.flushed(&self.timer),
            Poll::Ready(Err(error)) => self.protocol.write_failed(error, &self.timer),
            Poll::Pending => {
                self.protocol.write_interrupted();
                // With no budget left, Tokio's transports ask the task to yield whether or not they are full.
                if coop::has_budget_remaining() {
                    self.protocol.write_stalled(&self.timer);
                }
                return Poll::Pending;
            }
        }
        self.release_if_ended();
        Poll::Ready(())
    }

    #[inline]
    fn poll_transmit(&mut self, waker: &Waker) -> Poll<io::Result<()>> {
        let cx = &mut Context::from_waker(waker);
        loop {
            if self.protocol.has_unencoded() {
                ready!(self.poll_pace(waker));
            }
            let Some(outbox) = self.protocol.output() else {
                if self.protocol.has_unencoded() { continue } else { break }
            };
            match ready!(write(Pin::new(&mut self.transport), cx, outbox)) {
                Ok(0) => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                Ok(written) => self.protocol.wrote(written, &self.timer),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Poll::Ready(Err(error)),
            }
        }
        // TLS holds on to what the socket did not take until it is flushed.
        ready!(Pin::new(&mut self.transport).poll_flush(cx))?;
        if self.protocol.wants_shutdown() {
            ready!(Pin::new(&mut self.transport).poll_shutdown(cx))?;
            self.protocol.did_shutdown();
        }
        Poll::Ready(Ok(()))
    }
}

#[inline]
fn write<S>(transport: Pin<&mut Transport<S>>, cx: &mut Context<'_>, outbox: &Outbox) -> Poll<io::Result<usize>>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    match outbox.as_contiguous() {
        Some(bytes) => transport.poll_write(cx, bytes),
        None if outbox.pieces() <= 8 => transport.poll_write_vectored(cx, outbox.gather(&mut [IoSlice::new(&[]); 8])),
        None => transport.poll_write_vectored(cx, outbox.gather(&mut [IoSlice::new(&[]); 256])),
    }
}
