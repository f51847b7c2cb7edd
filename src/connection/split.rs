//! Owned halves of a connection.
//!
//! They share the engine under a lock that is held for one non-blocking poll and never across a wait.

use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Wake, Waker};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::engine::{Engine, Wakers};
use super::{Handshake, WebSocket, lock, message_writer, methods};
use crate::close::CloseFrame;

/// The reading half of a [`WebSocket`]: a [`Stream`](futures_core::Stream) of messages. It also writes pongs and
/// whatever else is queued, and never waits for that.
pub struct Reader<S = TcpStream>(Half<S>);

/// The writing half of a [`WebSocket`]: a [`Sink`](futures_sink::Sink) of messages.
///
/// Pings and the peer's Close are noticed only by reading, so keep the [`Reader`] running.
pub struct Writer<S = TcpStream>(Half<S>);

struct Half<S> {
    joint: Arc<Joint<S>>,
    side: usize,
    /// The waker that `Tasks` holds for this side, so that an unchanged one costs no lock.
    registered: Waker,
}

struct Joint<S> {
    engine: Mutex<Engine<S>>,
    handshake: Option<Box<Handshake>>,
    peer_close: OnceLock<CloseFrame>,
    tasks: Arc<Tasks>,
    wakes_both: Waker,
}

/// The tasks that wait on the two halves.
#[derive(Default)]
struct Tasks(Mutex<[Option<Waker>; 2]>);

pub(super) fn halves<S>(WebSocket { engine, handshake }: WebSocket<S>) -> (Writer<S>, Reader<S>) {
    let tasks = Arc::new(Tasks::default());
    let peer_close = engine.protocol.close_frame().cloned().map_or_else(OnceLock::new, OnceLock::from);
    let wakes_both = Waker::from(Arc::clone(&tasks));
    let joint = Arc::new(Joint { engine: Mutex::new(engine), handshake, peer_close, tasks, wakes_both });
    let half = |side| Half { joint: Arc::clone(&joint), side, registered: Waker::noop().clone() };
    (Writer(half(0)), Reader(half(1)))
}

macro_rules! lend_engine {
    ($type:ident) => {
        impl<S> $type<S> {
            methods::facts!();

            #[inline]
            pub(super) fn polling<T>(
                &mut self,
                cx: &mut Context<'_>,
                work: impl FnOnce(&mut Engine<S>, Wakers<'_>) -> T,
            ) -> T {
                self.0.poll(cx.waker(), work)
            }

            pub(super) fn changing<T>(&mut self, work: impl FnOnce(&mut Engine<S>) -> T) -> T {
                self.0.change(work)
            }

            fn inspect<T>(&self, look: impl FnOnce(&Engine<S>) -> T) -> T {
                look(&lock(&self.0.joint.engine))
            }

            fn handshake(&self) -> Option<&Handshake> {
                self.0.joint.handshake.as_deref()
            }

            fn peer_close(&self) -> Option<&CloseFrame> {
                self.0.joint.peer_close.get()
            }
        }

        methods::impl_debug!($type);
    };
}

impl<S: AsyncRead + AsyncWrite + Unpin> Reader<S> {
    methods::reading!();
}

impl<S: AsyncRead + AsyncWrite + Unpin> Writer<S> {
    methods::writing!();

    fn owner(&mut self) -> message_writer::Owner<'_, S> {
        message_writer::Owner::Half(self)
    }

    fn has_other_reader(&self) -> bool {
        Arc::strong_count(&self.0.joint) > 1
    }
}

lend_engine!(Reader);
lend_engine!(Writer);
methods::impl_stream!(Reader);
methods::impl_sink!(Writer);

impl<S> Half<S> {
    #[inline]
    fn poll<T>(&mut self, waker: &Waker, work: impl FnOnce(&mut Engine<S>, Wakers<'_>) -> T) -> T {
        if !self.registered.will_wake(waker) {
            self.registered = waker.clone();
            let replaced = lock(&self.joint.tasks.0)[self.side].replace(waker.clone());
            drop(replaced);
        }
        let (result, began_batch) = self.change(|engine| {
            let had_output = engine.protocol.has_output();
            let result = work(engine, Wakers { own: waker, shared: &self.joint.wakes_both });
            (result, !had_output && engine.protocol.has_output())
        });
        // What is fed leaves before a read waits, and the reader may be waiting already.
        if began_batch {
            self.joint.tasks.wake_side(1 - self.side);
        }
        result
    }

    /// Lends the engine, and wakes the other half if what it may be waiting for has changed.
    #[inline]
    fn change<T>(&self, work: impl FnOnce(&mut Engine<S>) -> T) -> T {
        let state = |engine: &Engine<S>| {
            let protocol = &engine.protocol;
            (protocol.phase(), protocol.is_streaming(), protocol.is_stalled())
        };
        let mut engine = lock(&self.joint.engine);
        let before = state(&engine);
        let result = work(&mut engine);
        if state(&engine) != before {
            if let Some(frame) = engine.protocol.close_frame() {
                self.joint.peer_close.get_or_init(|| frame.clone());
            }
            drop(engine);
            self.joint.tasks.wake_side(1 - self.side);
        }
        result
    }
}

impl<S> Drop for Half<S> {
    fn drop(&mut self) {
        let gone = lock(&self.joint.tasks.0)[self.side].take();
        drop(gone);
    }
}

impl Tasks {
    fn wake_side(&self, side: usize) {
        // A waker runs foreign code, so the lock is released first.
        let waker = lock(&self.0)[side].clone();
        waker.into_iter().for_each(Waker::wake);
    }
}

impl Wake for Tasks {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        (0..2).for_each(|side| self.wake_side(side));
    }
}
