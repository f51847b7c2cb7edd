//! A transport whose far end is the test. It records what is asked of it.

use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use halyard_ws::client::ClientBuilder;
use halyard_ws::http::HeaderMap;
use halyard_ws::server::ServerBuilder;
use halyard_ws::{Client, Role, Server, WebSocket};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::coop;

use super::Frame;

pub type Ws = WebSocket<Wire>;
pub type Peer = super::Peer<FarEnd>;

pub struct Wire(FarEnd);

#[derive(Clone, Default)]
pub struct FarEnd(Arc<Mutex<State>>);

#[derive(Default)]
pub struct State {
    pub input: Bytes,
    pub output: Vec<u8>,
    /// Each fails one call. A read fails once the input has run out.
    pub read_error: Option<ErrorKind>,
    pub write_error: Option<ErrorKind>,
    pub cause_of_read_error: Option<Box<dyn std::error::Error + Send + Sync>>,
    /// The memory that each read was offered, and that of each write's slices.
    pub reads: Vec<Range<usize>>,
    pub writes: Vec<Vec<Range<usize>>>,
    pub holds_flushes: bool,
    /// Whether a write needs some of the task's budget, as one to Tokio's transports does.
    pub needs_budget: bool,
    pub shutdowns: usize,
    pub is_released: bool,
    has_ended: bool,
    /// How much more it takes, if there is a limit.
    room: Option<usize>,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

pub fn server() -> (Ws, Peer) {
    server_with(Server::builder())
}

pub fn client() -> (Ws, Peer) {
    client_with(Client::builder())
}

pub fn server_with(builder: ServerBuilder) -> (Ws, Peer) {
    server_of(&builder.build().unwrap(), &HeaderMap::new())
}

pub fn client_with(builder: ClientBuilder) -> (Ws, Peer) {
    client_of(&builder.build().unwrap(), &HeaderMap::new())
}

pub fn server_of(server: &Server, response: &HeaderMap) -> (Ws, Peer) {
    let (wire, peer) = Wire::to(Role::Client);
    (server.adopt(wire, response, []).unwrap(), peer)
}

pub fn client_of(client: &Client, response: &HeaderMap) -> (Ws, Peer) {
    let (wire, peer) = Wire::to(Role::Server);
    (client.adopt(wire, response, []).unwrap(), peer)
}

/// A server that speaks hixie, and takes messages of up to four bytes.
#[cfg(feature = "hixie")]
pub async fn hixie() -> (Ws, Peer) {
    let (wire, peer) = Wire::to(Role::Client);
    peer.write("GET / HTTP/1.1\r\nUpgrade: WebSocket\r\nConnection: Upgrade\r\nHost: a\r\nOrigin: http://a\r\n\r\n");
    let server = Server::builder().hixie().max_message_size(4).build().unwrap();
    (server.accept(wire).await.unwrap(), peer)
}

impl Wire {
    pub fn to(role: Role) -> (Self, Peer) {
        let end = FarEnd::default();
        (Self(end.clone()), if role == Role::Client { Peer::client(end) } else { Peer::server(end) })
    }
}

impl FarEnd {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }
}

impl Peer {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.io.state()
    }

    pub fn send(&self, first: u8, payload: impl AsRef<[u8]>) {
        self.write(self.frame(first, payload));
    }

    pub fn write(&self, bytes: impl Into<Bytes>) {
        let (mut state, bytes) = (self.state(), bytes.into());
        state.input = if state.input.is_empty() { bytes } else { [&state.input[..], &bytes].concat().into() };
        state.reader.take().into_iter().for_each(Waker::wake);
    }

    pub fn end(&self) {
        self.state().has_ended = true;
        self.write("");
    }

    /// Takes so many more bytes, and then blocks.
    pub fn take_only(&self, bytes: usize) {
        let mut state = self.state();
        state.room = Some(bytes);
        state.writer.take().into_iter().for_each(Waker::wake);
    }

    pub fn block(&self) {
        self.state().room = Some(0);
    }

    pub fn unblock(&self) {
        self.state().holds_flushes = false;
        self.take_only(usize::MAX);
    }

    /// The first byte and the payload of each frame that was written since the last call.
    pub fn frames(&self) -> Vec<(u8, Vec<u8>)> {
        let output = std::mem::take(&mut self.state().output);
        let mut rest = &output[..];
        let frames = std::iter::from_fn(|| Frame::take(&mut rest)).map(|frame| self.accept(frame)).collect();
        assert!(rest.is_empty(), "the output ends inside a frame");
        frames
    }

    pub fn first_bytes(&self) -> Vec<u8> {
        self.frames().into_iter().map(|(first, _)| first).collect()
    }

    pub fn payloads(&self) -> Vec<Vec<u8>> {
        self.frames().into_iter().map(|(_, payload)| payload).collect()
    }
}

pub fn addresses<T>(slice: &[T]) -> Range<usize> {
    slice.as_ptr().addr()..slice.as_ptr().addr() + slice.len()
}

impl AsyncRead for Wire {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let mut state = self.0.state();
        if state.input.is_empty()
            && let Some(kind) = state.read_error.take()
        {
            let cause = state.cause_of_read_error.take();
            return Poll::Ready(Err(cause.map_or(kind.into(), |cause| io::Error::new(kind, cause))));
        }
        if state.input.is_empty() && !state.has_ended {
            state.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let (start, len) = (addresses(buffer.filled()).end, state.input.len().min(buffer.remaining()));
        state.reads.push(start..start + buffer.remaining());
        buffer.put_slice(&state.input.split_to(len));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire {
    fn poll_write_vectored(self: Pin<&mut Self>, cx: &mut Context<'_>, all: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let mut state = self.0.state();
        if let Some(kind) = state.write_error.take() {
            return Poll::Ready(Err(kind.into()));
        }
        if state.needs_budget {
            ready!(coop::poll_proceed(cx)).made_progress();
        }
        if state.room == Some(0) {
            state.writer = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let (room, mut taken) = (state.room.unwrap_or(usize::MAX), 0);
        for slice in all {
            let len = slice.len().min(room - taken);
            state.output.extend_from_slice(&slice[..len]);
            taken += len;
        }
        state.room = Some(room - taken);
        state.writes.push(all.iter().map(|slice| addresses(slice)).collect());
        Poll::Ready(Ok(taken))
    }

    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, one: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(one)])
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.0.state();
        if state.holds_flushes {
            state.writer = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.state().shutdowns += 1;
        Poll::Ready(Ok(()))
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.0.state().is_released = true;
    }
}
