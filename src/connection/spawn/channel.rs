//! What the handles of a spawned connection share with its task.

use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Waker;

use tokio::sync::{Notify, Semaphore};

use super::batch::{Batch, size};
use crate::close::{CloseCode, CloseFrame};
use crate::connection::lock;
use crate::connection::mailbox::Mailbox;
use crate::error::{Error, Misuse};
use crate::message::Message;
use crate::protocol::Protocol;

/// Enough for an eighth to be spared.
const MIN_CAPACITY: usize = 256;

/// The most that a semaphore holds on every platform.
const MAX_CAPACITY: usize = u32::MAX as usize >> 3;

pub(super) struct Channel {
    state: Mutex<State>,
    /// How many bytes each queue holds.
    pub(super) capacity: usize,
    /// A permit for each byte of room in the outbox. Senders get their turns in the order in which they asked.
    pub(super) room: Arc<Semaphore>,
    /// Told of whatever a flush or a close may be waiting for.
    pub(super) progress: Notify,
    pub(super) mailbox: Arc<Mailbox>,
    /// A sender does not wait for the task, so it must know for itself what the format cannot carry.
    binary: Result<(), Misuse>,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) outbox: Batch,
    /// The room that the outbox's messages have taken.
    pub(super) permits: usize,
    /// How many messages were ever queued, and how many of them the transport has taken.
    pub(super) queued: u64,
    pub(super) written: u64,
    pub(super) sending: Sending,
    pub(super) inbox: Batch,
    pub(super) receiving: Receiving,
    pub(super) has_peer_closed: bool,
    pub(super) senders: usize,
    /// How the connection ended, and the peer's Close or what stands for it.
    pub(super) end: Option<(Result<(), Error>, CloseFrame)>,
    pub(super) driver: Option<Waker>,
}

#[derive(Default)]
pub(super) enum Sending {
    #[default]
    Open,
    /// This Close follows what is queued.
    Closing(CloseFrame),
    /// Nothing more will be written. `Ok` if every message and the Close were.
    Ended(Result<(), Error>),
}

#[derive(Default)]
pub(super) enum Receiving {
    /// The application has been given no message.
    #[default]
    Unused,
    /// It has been given messages, and has not come back for more.
    Busy,
    Waiting(Waker),
    Dropped,
}

impl Channel {
    pub(super) fn new(mailbox: Arc<Mailbox>, protocol: &Protocol) -> Self {
        let capacity = protocol.shared.config.write_queue_size.clamp(MIN_CAPACITY, MAX_CAPACITY);
        Self {
            state: Mutex::default(),
            capacity,
            room: Arc::new(Semaphore::new(capacity)),
            progress: Notify::new(),
            mailbox,
            binary: protocol.check_binary(),
        }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Makes a change that the task must see.
    pub(super) fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.lock();
        let result = change(&mut state);
        if state.senders == 0 && matches!(state.receiving, Receiving::Dropped) {
            self.close(&mut state, CloseFrame::bare(CloseCode::NORMAL));
        }
        wake_driver(state);
        result
    }

    /// The permits that `message` needs. The largest need nearly all: a sink that was made ready and then left
    /// alone holds one, and must not keep them out.
    #[inline]
    pub(super) fn permits_for(&self, message: &Message) -> Result<u32, Misuse> {
        if matches!(message, Message::Binary(_)) {
            self.binary?;
        }
        Ok(size(message).min(self.capacity - self.capacity / 8) as u32)
    }

    /// Queues `message`, for which the caller has taken and forgotten `permits`.
    #[inline]
    pub(super) fn push(&self, message: Message, permits: usize) -> Result<(), Error> {
        let mut state = self.lock();
        if !matches!(state.sending, Sending::Open) {
            return Err(state.send_error());
        }
        state.outbox.push(message);
        state.permits += permits;
        state.queued += 1;
        wake_driver(state);
        Ok(())
    }

    /// Takes no more messages, and has `frame` follow those that are queued.
    pub(super) fn close(&self, state: &mut State, frame: CloseFrame) {
        if matches!(state.sending, Sending::Open) {
            state.sending = Sending::Closing(frame);
            self.room.close();
        }
    }

    /// Waits until `check` gives something.
    pub(super) async fn until<T>(&self, check: impl Fn(&State) -> Option<T>) -> T {
        loop {
            // Made before looking, so that progress in between is not missed.
            let progress = pin!(self.progress.notified());
            if let Some(found) = check(&self.lock()) {
                return found;
            }
            progress.await;
        }
    }
}

#[inline]
fn wake_driver(mut state: MutexGuard<'_, State>) {
    if let Some(driver) = state.driver.take() {
        drop(state);
        driver.wake();
    }
}

impl State {
    /// Why no more can be queued.
    pub(super) fn send_error(&self) -> Error {
        match &self.sending {
            Sending::Ended(Err(error)) => error.duplicate(),
            _ => Error::Closed,
        }
    }

    /// What the queues hold. An inbox that is not full is left out, since it is emptied without the task's knowledge.
    pub(super) fn memory(&self, capacity: usize) -> usize {
        self.outbox.bytes() + if self.inbox.bytes() >= capacity { self.inbox.bytes() } else { 0 }
    }

    /// Gives the waker of a receiver that has something new to see.
    pub(super) fn take_receiver(&mut self) -> Option<Waker> {
        match std::mem::replace(&mut self.receiving, Receiving::Busy) {
            Receiving::Waiting(waker) => Some(waker),
            Receiving::Dropped => {
                self.receiving = Receiving::Dropped;
                None
            }
            Receiving::Unused | Receiving::Busy => None,
        }
    }
}
