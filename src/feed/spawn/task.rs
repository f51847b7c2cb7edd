//! The task of a spawned feed.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Poll, ready};

use super::queues::{Phase, Queues, State};
use crate::feed::pulse::Pulse;
use crate::feed::reconnecting::{begin, closed, is_idle, poll_message};
use crate::feed::{Interruption, Reconnecting, Update};
use crate::runtime::GOING_AWAY;
use crate::{CloseFrame, Error, Receiver, Sender};

pub(super) struct Task {
    pub(super) feed: Reconnecting,
    pub(super) queues: Arc<Queues>,
}

impl Task {
    pub(super) async fn run(mut self) {
        loop {
            let (error, close_frame) = self.follow().await;
            self.feed.end();
            self.queues.end(Phase::Ended, error, close_frame);
            let is_resumed = self.queues.wait_for(|state| match state.has_ended() {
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
    async fn follow(&mut self) -> (Option<Error>, Option<CloseFrame>) {
        loop {
            let (update, close_frame) = match self.feed.take_connection() {
                Some((ws, since)) => {
                    let was_told_to_close = ws.was_told_to_close();
                    let (sender, mut receiver) = ws.spawn();
                    let cause = serve(&sender, &mut receiver, &mut self.feed.pulse, &self.queues).await;
                    let is_wanted = !was_told_to_close && !is_closing(&self.queues.lock());
                    (self.feed.lost(since, cause, is_wanted), receiver.close_frame().cloned())
                }
                None => (self.bridge_gap().await, None),
            };
            match update {
                Some(Ok(update)) => self.queues.deliver(Ok(update)),
                end => return (end.and_then(Result::err), close_frame),
            }
        }
    }

    /// The outcome of the next attempt, or `None` if the application closes first.
    async fn bridge_gap(&mut self) -> Option<Result<Update, Error>> {
        {
            let mut attempt = pin!(self.feed.recv());
            let outcome = poll_fn(|cx| match attempt.as_mut().poll(cx) {
                Poll::Pending => self.queues.poll_for(cx, |state| is_closing(state).then_some(None)),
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

/// A hook may panic, and a runtime may shut down. Nobody is left waiting.
impl Drop for Task {
    fn drop(&mut self) {
        let mut state = self.queues.lock();
        if state.has_ended() {
            state.phase = Phase::Gone;
        } else {
            drop(state);
            self.queues.end(Phase::Gone, Some(Error::ConnectionLost), None);
        }
    }
}

/// Writes, beats and reads, none waiting for another, until the connection's messages end.
async fn serve(sender: &Sender, receiver: &mut Receiver, pulse: &mut Pulse, queues: &Queues) -> Interruption {
    let (mut writing, mut confirming) = (pin!(Some(write(sender, queues))), pin!(confirm(sender, queues)));
    let mut beating = pin!(None);
    let cause = poll_fn(|cx| {
        if writing.as_mut().as_pin_mut().is_some_and(|writing| writing.poll(cx).is_ready()) {
            writing.set(None);
        }
        let _ = confirming.as_mut().poll(cx);

        if let Poll::Ready(beat) = pulse.poll_beat(cx)
            && beating.is_none()
        {
            beating.set(Some(sender.send(beat)));
        }
        if let Some(Poll::Ready(sent)) = beating.as_mut().as_pin_mut().map(|beating| beating.poll(cx)) {
            beating.set(None);
            pulse.beat_sent();
            // Reading reports every other failure, after the messages that came before it.
            if let Err(error @ Error::Misuse(_)) = sent {
                return Poll::Ready(Interruption::Failed(error));
            }
        }

        loop {
            ready!(queues.poll_for(cx, |state| (!queues.is_inbox_full(state)).then_some(())));
            match ready!(poll_message(Pin::new(&mut *receiver), pulse, cx)) {
                Some(Ok(message)) => queues.deliver(Ok(Update::Message(message))),
                Some(Err(error)) => return Poll::Ready(Interruption::Failed(error)),
                None => return Poll::Ready(closed(receiver.close_frame())),
            }
        }
    });
    let cause = cause.await;
    if is_idle(&cause) {
        begin(sender.close_with(GOING_AWAY, ""));
    }
    // One last look, since a connection that is given up may never write the rest.
    let flushed = poll_fn(|cx| Poll::Ready(pin!(sender.flush()).poll(cx))).await;
    let flushed = if let Poll::Ready(flushed) = flushed { flushed } else { Err(Error::ConnectionLost) };
    queues.report(|state| state.settle_all(flushed));
    cause
}

/// Hands the outbox to the connection, and then any Close. A message stays in the outbox until the connection has
/// taken it, so one that it refuses goes to the next.
async fn write(sender: &Sender, queues: &Queues) {
    let failure = loop {
        let next = queues.wait_for(|state| match state.outbox.front() {
            Some(message) => Some(Some(message.clone())),
            None => is_closing(state).then_some(None),
        });
        let Some(message) = next.await else { break None };
        match sender.send(message).await {
            Ok(()) => queues.take_first(&mut queues.lock()),
            // No connection of this client can carry it.
            Err(error @ Error::Misuse(_)) => queues.report(|state| {
                queues.take_first(state);
                state.settle_all(Err(error));
            }),
            Err(error) => break Some(error),
        }
    };
    let frame =
        queues.wait_for(|state| if let Phase::Closing(frame) = &state.phase { Some(frame.clone()) } else { None });
    let frame = frame.await;
    let outcome = match failure {
        Some(error) => Err(error),
        None => sender.close_with(frame.code(), frame.reason()).await,
    };
    queues.report(|state| state.closed = Some(outcome));
}

/// Finds out what becomes of the messages that the connection has taken. Poll it after [`write`], which does not wake
/// it.
async fn confirm(sender: &Sender, queues: &Queues) {
    loop {
        let last = queues.wait_for(|state| (state.taken > state.settled).then_some(state.taken)).await;
        let flushed = sender.flush().await;
        queues.report(|state| state.settle(last, flushed));
    }
}

fn is_closing(state: &State) -> bool {
    matches!(state.phase, Phase::Closing(_))
}
