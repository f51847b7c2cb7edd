//! The task of a spawned feed.

use std::future::poll_fn;
use std::ops::ControlFlow::{Break, Continue};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Poll, ready};

use super::queues::{Phase, Queues, State};
use crate::feed::reconnecting::{closed_with, is_idle, poll_message, poll_once};
use crate::feed::timers::Timers;
use crate::feed::{Interruption, Reconnecting, Update};
use crate::runtime::GOING_AWAY;
use crate::{CloseFrame, Error, Receiver, Sender};

/// How many bytes of unread messages, beyond a full inbox, are kept from connections that have died.
const MAX_INBOX_EXCESS: usize = 16 << 20;

pub(super) struct Task {
    pub(super) feed: Reconnecting,
    pub(super) queues: Arc<Queues>,
}

impl Task {
    pub(super) async fn run(mut self) {
        loop {
            let (error, close_frame) = self.run_to_end().await;
            self.feed.end();
            self.queues.end(Phase::Ended, error, close_frame);
            let is_resumed = self.queues.wait_as_task(|state| match state.has_ended() {
                true => state.is_receiver_dropped.then_some(false),
                false => Some(true),
            });
            if !is_resumed.await {
                return;
            }
            self.feed.resume();
        }
    }

    /// Goes from connection to connection until the feed ends. Gives the error and the Close that it ended with.
    async fn run_to_end(&mut self) -> (Option<Error>, Option<CloseFrame>) {
        loop {
            let (update, close_frame) = match self.feed.take_connection() {
                Some((ws, since)) => {
                    let has_application_closed = ws.has_application_closed();
                    let (sender, mut receiver) = ws.spawn();
                    let cause = serve(&sender, &mut receiver, &mut self.feed.timers, &self.queues).await;
                    let may_reconnect = !has_application_closed && !is_closing(&self.queues.lock());
                    (self.feed.connection_ended(since, cause, may_reconnect), receiver.close_frame().cloned())
                }
                None => (self.next_attempt().await, None),
            };
            match update {
                Some(Ok(update)) => self.queues.deliver(Ok(update)),
                end => return (end.and_then(Result::err), close_frame),
            }
        }
    }

    /// The outcome of the next attempt, or `None` if the application closes first.
    async fn next_attempt(&mut self) -> Option<Result<Update, Error>> {
        {
            let mut attempt = pin!(self.feed.recv());
            let outcome = poll_fn(|cx| match attempt.as_mut().poll(cx) {
                Poll::Pending => self.queues.poll_as_task(cx, |state| is_closing(state).then_some(None)),
                done => done.map(Some),
            });
            if let Some(outcome) = outcome.await {
                return outcome;
            }
        }
        let is_needed = self.feed.is_attempting() && !self.queues.lock().outbox.is_empty();
        if is_needed { self.feed.recv().await } else { None }
    }
}

/// Ends the feed if a hook panics or the runtime shuts down, so that no handle waits for ever.
impl Drop for Task {
    fn drop(&mut self) {
        let mut state = self.queues.lock();
        if state.has_ended() {
            state.phase = Phase::TaskGone;
        } else {
            drop(state);
            self.queues.end(Phase::TaskGone, Some(Error::ConnectionLost), None);
        }
    }
}

/// Writes, sends heartbeats and reads concurrently, until the connection has no more messages.
async fn serve(sender: &Sender, receiver: &mut Receiver, timers: &mut Timers, queues: &Queues) -> Interruption {
    let (mut writing, mut confirming) = (pin!(Some(write(sender, queues))), pin!(track_flushes(sender, queues)));
    let (mut beating, mut has_write_failed) = (pin!(None), false);
    let cause = poll_fn(|cx| {
        if let Some(Poll::Ready(written)) = writing.as_mut().as_pin_mut().map(|writing| writing.poll(cx)) {
            writing.set(None);
            has_write_failed = written.is_err();
        }
        let _ = confirming.as_mut().poll(cx);

        if let Poll::Ready(beat) = timers.poll_beat(cx)
            && beating.is_none()
        {
            beating.set(Some(sender.send(beat)));
        }
        if let Some(Poll::Ready(sent)) = beating.as_mut().as_pin_mut().map(|beating| beating.poll(cx)) {
            beating.set(None);
            timers.beat_sent();
            // Reading reports every other failure, after the messages that came before it.
            if let Err(error @ Error::Misuse(_)) = sent {
                return Poll::Ready(Interruption::Failed(error));
            }
        }

        loop {
            // A full inbox pauses reading, unless a write has failed. A message then waits for the next connection, and
            // the task that would empty the inbox may itself be waiting to send.
            if !has_write_failed {
                ready!(queues.poll_as_task(cx, |state| (!queues.is_inbox_full(state)).then_some(())));
            }
            let limit = queues.capacity + MAX_INBOX_EXCESS;
            match ready!(poll_message(Pin::new(&mut *receiver), timers, cx)) {
                Some(Ok(_)) if has_write_failed && queues.lock().inbox_bytes >= limit => {
                    return Poll::Ready(Interruption::Failed(Error::ReadQueueFull { limit }));
                }
                Some(Ok(message)) => queues.deliver(Ok(Update::Message(message))),
                Some(Err(error)) => return Poll::Ready(Interruption::Failed(error)),
                None => return Poll::Ready(closed_with(receiver.close_frame())),
            }
        }
    });
    let cause = cause.await;
    if is_idle(&cause) {
        poll_once(sender.close_with(GOING_AWAY, ""));
    }
    // This flush is polled only once, since a connection that is given up may never write the rest.
    let flushed = poll_fn(|cx| Poll::Ready(pin!(sender.flush()).poll(cx))).await;
    let flushed = if let Poll::Ready(flushed) = flushed { flushed } else { Err(Error::ConnectionLost) };
    queues.tell_senders(|state| state.settle_all(flushed));
    cause
}

/// Hands the outbox to the connection, and then any Close. Fails if the connection takes no more messages. The one that
/// it refused is still in the outbox, for the next connection.
async fn write(sender: &Sender, queues: &Queues) -> Result<(), Error> {
    let frame = loop {
        let next = queues.wait_as_task(|state| match (state.outbox.front(), &state.phase) {
            (Some(message), _) => Some(Continue(message.clone())),
            (None, Phase::Closing(frame)) => Some(Break(frame.clone())),
            (None, _) => None,
        });
        let message = match next.await {
            Continue(message) => message,
            Break(frame) => break frame,
        };
        match sender.send(message).await {
            Ok(()) => queues.take_first(&mut queues.lock()),
            // No connection of this client can carry it.
            Err(error @ Error::Misuse(_)) => queues.tell_senders(|state| {
                queues.take_first(state);
                state.settle_all(Err(error));
            }),
            Err(error) => return Err(error),
        }
    };
    let outcome = sender.close_with(frame.code(), frame.reason()).await;
    queues.tell_senders(|state| state.close_result = Some(outcome));
    Ok(())
}

/// Flushes the messages that the connection has taken, and records whether they were written or lost. Poll it after
/// [`write`], which does not wake it.
async fn track_flushes(sender: &Sender, queues: &Queues) {
    loop {
        let last = queues.wait_as_task(|state| (state.taken > state.settled).then_some(state.taken)).await;
        let flushed = sender.flush().await;
        queues.tell_senders(|state| state.settle(last, flushed));
    }
}

fn is_closing(state: &State) -> bool {
    matches!(state.phase, Phase::Closing(_))
}
