//! A connection with a task of its own.
//!
//! The task is the engine's reading side, which also writes whatever is queued. The handles reach the same engine under
//! a lock that is never held across a wait: a sender queues in its output, and the receiver takes from its inbox.

mod driver;
mod receiver;
mod sender;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Poll, Waker};

use driver::Driver;
pub use receiver::Receiver;
pub use sender::Sender;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Notify;

use super::WebSocket;
use super::negotiated::Negotiated;
use crate::close::CloseFrame;
use crate::engine::Engine;
use crate::error::Error;
use crate::lock::lock;
use crate::mailbox::Mailbox;
use crate::message::Message;
use crate::protocol::{Protocol, Side};

/// What the task and the handles share.
struct Spawned<E: ?Sized = dyn AnyEngine> {
    negotiated: Negotiated,
    /// Tells senders of a flush, and of each step of closing.
    progress: Arc<Notify>,
    locked: Mutex<Locked<E>>,
}

struct Locked<E: ?Sized = dyn AnyEngine> {
    senders: usize,
    receiver: ReceiverUse,
    /// A handle was dropped by a panic, so the end is not an orderly one.
    has_panicked: bool,
    /// A sender waits for `flushes` to grow.
    is_flush_awaited: bool,
    /// How often the task has found all that the senders had queued written, while one waited for that.
    flushes: u64,
    /// [`Sender::closed`] has been called.
    is_end_awaited: bool,
    engine: E,
}

enum ReceiverUse {
    NeverRead,
    /// With its waker, while it waits.
    Read(Option<Waker>),
    Dropped,
}

/// What the handles need of an engine, since their types do not name its transport.
trait AnyEngine: Send {
    fn protocol(&self) -> &Protocol;
    fn mailbox(&self) -> Arc<Mailbox>;
    fn peer_addr(&self) -> Option<SocketAddr>;
    fn poll_budget(&mut self, waker: &Waker) -> Poll<()>;
    fn start_send(&mut self, message: Message) -> Result<(), Error>;
    fn start_close(&mut self, frame: &CloseFrame);
    fn take_from_inbox(&mut self) -> Poll<Option<Result<Message, Error>>>;
    fn wake_task(&mut self);
}

pub(super) fn spawn<S>(WebSocket { engine, negotiated }: WebSocket<S>) -> (Sender, Receiver)
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let (role, receiver) = (engine.protocol.framing.role, ReceiverUse::NeverRead);
    let (has_panicked, is_flush_awaited, flushes, is_end_awaited) = Default::default();
    let locked = Locked { senders: 0, receiver, has_panicked, is_flush_awaited, flushes, is_end_awaited, engine };
    let spawned = Arc::new(Spawned { negotiated, progress: Arc::default(), locked: Mutex::new(locked) });
    let handles = (Sender::new(Arc::clone(&spawned) as _), Receiver::new(Arc::clone(&spawned) as _, role));
    tokio::spawn(Driver::new(spawned));
    handles
}

impl<E: ?Sized> Spawned<E> {
    fn lock(&self) -> MutexGuard<'_, Locked<E>> {
        lock(&self.locked)
    }
}

impl<E: ?Sized> Locked<E> {
    fn has_handles(&self) -> bool {
        self.senders > 0 || !matches!(self.receiver, ReceiverUse::Dropped)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> AnyEngine for Engine<S> {
    fn protocol(&self) -> &Protocol {
        &self.protocol
    }

    fn mailbox(&self) -> Arc<Mailbox> {
        Engine::mailbox(self)
    }

    fn peer_addr(&self) -> Option<SocketAddr> {
        Engine::peer_addr(self)
    }

    fn poll_budget(&mut self, waker: &Waker) -> Poll<()> {
        Engine::poll_budget(self, waker)
    }

    fn start_send(&mut self, message: Message) -> Result<(), Error> {
        Engine::start_send(self, message)
    }

    fn start_close(&mut self, frame: &CloseFrame) {
        Engine::start_close(self, frame);
    }

    fn take_from_inbox(&mut self) -> Poll<Option<Result<Message, Error>>> {
        Engine::take_from_inbox(self)
    }

    fn wake_task(&mut self) {
        self.leave(Side::Writer);
    }
}
