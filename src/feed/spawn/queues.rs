//! What the handles of a spawned feed share with its task.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

use tokio::sync::{Notify, Semaphore};

use crate::feed::Update;
use crate::{CloseCode, CloseFrame, Error, Message};

/// The most that a semaphore holds on every platform.
const MAX_CAPACITY: usize = u32::MAX as usize >> 3;

/// With this many updates unread, an interruption takes the place of the one before it.
const MERGE_INTERRUPTIONS_FROM: usize = 128;

pub(super) struct Queues {
    state: Mutex<State>,
    /// How many bytes each queue holds.
    pub(super) capacity: usize,
    /// A permit for each byte of room in the outbox. Senders get their turns in the order in which they asked.
    pub(super) room: Semaphore,
    /// Wakes the senders that wait in `flush` or `close`.
    progress: Notify,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) phase: Phase,
    pub(super) senders: usize,
    pub(super) outbox: VecDeque<Message>,
    /// How many messages have ever left the outbox. This count also numbers them.
    pub(super) taken: u64,
    /// How many of the taken messages are known to be written or lost.
    pub(super) settled: u64,
    /// The number of the last message that may have been lost, and why.
    pub(super) last_loss: Option<(u64, Error)>,
    /// How the last close went, once that is known.
    pub(super) close_result: Option<Result<(), Error>>,
    /// The peer's Close, if that is what ended the feed.
    pub(super) close_frame: Option<CloseFrame>,
    pub(super) inbox: VecDeque<Result<Update, Error>>,
    pub(super) inbox_bytes: usize,
    pub(super) is_receiver_dropped: bool,
    pub(super) receiver: Option<Waker>,
    /// A handle was dropped by a panic, so the end is not an orderly one.
    has_panicked: bool,
    task: Option<Waker>,
}

#[derive(Default, PartialEq)]
pub(super) enum Phase {
    #[default]
    Running,
    /// This Close follows what is in the outbox.
    Closing(CloseFrame),
    /// The feed has ended, and the task waits for `resume`.
    Ended,
    /// There is no task any more.
    TaskGone,
}

impl Queues {
    pub(super) fn new(capacity: usize) -> Self {
        let capacity = capacity.min(MAX_CAPACITY);
        Self { state: Mutex::default(), capacity, room: Semaphore::new(capacity), progress: Notify::new() }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes a change that the task must see.
    pub(super) fn tell_task<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.lock();
        let result = change(&mut state);
        let task = state.task.take();
        drop(state);
        task.into_iter().for_each(Waker::wake);
        result
    }

    /// Notes that a handle is gone, and closes the feed if it was the last.
    pub(super) fn drop_handle(&self, forget: impl FnOnce(&mut State)) {
        self.tell_task(|state| {
            forget(state);
            state.has_panicked |= std::thread::panicking();
            if state.senders == 0 && state.is_receiver_dropped {
                let code = if state.has_panicked { CloseCode::INTERNAL_ERROR } else { CloseCode::NORMAL };
                state.close(CloseFrame::bare(code));
            }
        });
    }

    /// Makes a change that a flush or a close must see.
    pub(super) fn tell_senders(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.lock());
        self.progress.notify_waiters();
    }

    /// Waits until `check` gives something.
    pub(super) async fn wait_as_sender<T>(&self, check: impl Fn(&State) -> Option<T>) -> T {
        loop {
            // Made before looking, so that progress in between is not missed.
            let progress = self.progress.notified();
            if let Some(found) = check(&self.lock()) {
                return found;
            }
            progress.await;
        }
    }

    /// Ready once `check` gives something.
    pub(super) fn poll_as_task<T>(&self, cx: &Context<'_>, check: impl Fn(&State) -> Option<T>) -> Poll<T> {
        let mut state = self.lock();
        let found = check(&state);
        if found.is_none() {
            state.task = Some(cx.waker().clone());
        }
        found.map_or(Poll::Pending, Poll::Ready)
    }

    pub(super) async fn wait_as_task<T>(&self, check: impl Fn(&State) -> Option<T>) -> T {
        poll_fn(|cx| self.poll_as_task(cx, &check)).await
    }

    /// The room that `message` takes in the outbox. The largest take all of it.
    pub(super) fn permits(&self, message: &Message) -> usize {
        size(message).min(self.capacity)
    }

    pub(super) fn is_inbox_full(&self, state: &State) -> bool {
        state.inbox_bytes >= self.capacity
    }

    /// Removes the first message of the outbox, which a connection has taken or refused for good.
    pub(super) fn take_first(&self, state: &mut State) {
        if let Some(message) = state.outbox.pop_front() {
            state.taken += 1;
            self.room.add_permits(self.permits(&message));
        }
    }

    /// Adds an update to the inbox. Only messages count as filling it, so that an outage never holds up the task.
    pub(super) fn deliver(&self, update: Result<Update, Error>) {
        let mut state = self.lock();
        if state.is_receiver_dropped {
            return;
        }
        match &update {
            Ok(Update::Message(message)) => state.inbox_bytes += size(message),
            Ok(Update::Interrupted { .. }) if state.inbox.len() >= MERGE_INTERRUPTIONS_FROM => {
                state.forget_last_interruption()
            }
            _ => {}
        }
        state.inbox.push_back(update);
        wake_receiver(state);
    }

    /// Ends the feed. What is still in the outbox is lost.
    pub(super) fn end(&self, phase: Phase, error: Option<Error>, close_frame: Option<CloseFrame>) {
        let mut state = self.lock();
        while !state.outbox.is_empty() {
            self.take_first(&mut state);
        }
        state.settle_all(Err(Error::Closed));
        state.close_result = Some(error.as_ref().map_or(Ok(()), |error| Err(error.duplicate())));
        state.inbox.extend(error.map(Err));
        (state.phase, state.close_frame) = (phase, close_frame);
        wake_receiver(state);
        self.progress.notify_waiters();
    }
}

impl State {
    /// Takes no more messages, and has `frame` follow those that are queued.
    pub(super) fn close(&mut self, frame: CloseFrame) {
        if self.phase == Phase::Running {
            (self.phase, self.close_result) = (Phase::Closing(frame), None);
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        matches!(self.phase, Phase::Ended | Phase::TaskGone)
    }

    /// Records what became of the messages up to number `last`.
    pub(super) fn settle(&mut self, last: u64, outcome: Result<(), Error>) {
        if last > self.settled {
            self.settled = last;
            if let Err(error) = outcome {
                self.last_loss = Some((last, error));
            }
        }
    }

    pub(super) fn settle_all(&mut self, outcome: Result<(), Error>) {
        self.settle(self.taken, outcome);
    }

    /// Forgets the last interruption and any connection after it, unless a message has come since.
    fn forget_last_interruption(&mut self) {
        let last = self.inbox.iter().rposition(|update| !matches!(update, Ok(Update::Connected { .. })));
        if let Some(last) = last.filter(|&last| matches!(self.inbox[last], Ok(Update::Interrupted { .. }))) {
            self.inbox.truncate(last);
        }
    }
}

/// The memory that a queued message takes. Empty ones take some too.
pub(super) fn size(message: &Message) -> usize {
    message.len() + size_of::<Update>()
}

fn wake_receiver(mut state: MutexGuard<'_, State>) {
    let receiver = state.receiver.take();
    drop(state);
    receiver.into_iter().for_each(Waker::wake);
}
