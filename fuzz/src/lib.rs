//! What the fuzz targets share. They use the public API, or compile a private parser's file into themselves.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use halyard_ws::frame::Codec;
use halyard_ws::http::HeaderMap;
use halyard_ws::{Error, Message, Role, WebSocket};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::runtime::{Builder, Runtime};
use tokio_util::codec::Decoder;

pub const LIMIT: usize = 2000;

pub const REQUEST_START: &[u8] = b"GET / HTTP/1.1\r\nHost: a\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
    Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n";

/// Gives its input in pieces and then ends, and records what is written.
pub struct Tape {
    input: VecDeque<u8>,
    piece: usize,
    pub written: Arc<Mutex<Vec<u8>>>,
}

impl Tape {
    pub fn new(input: &[u8], piece: usize) -> Self {
        Self { input: input.to_vec().into(), piece: piece.max(1), written: Arc::default() }
    }
}

impl AsyncRead for Tape {
    fn poll_read(mut self: Pin<&mut Self>, _: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let len = self.piece.min(self.input.len()).min(buffer.remaining());
        buffer.put_slice(&self.input.make_contiguous()[..len]);
        self.input.drain(..len);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Tape {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.written.lock().unwrap().extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Runs `work` in virtual time. Every input ends, so having to wait for any deadline is a hang.
pub fn run<T>(work: impl Future<Output = T>) -> T {
    thread_local!(static RUNTIME: Runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap());
    let bounded = async { tokio::time::timeout(Duration::from_millis(100), work).await.expect("a hang") };
    RUNTIME.with(|runtime| runtime.block_on(bounded))
}

/// Echoes until the end. Gives the messages, and the error if the end was not clean.
pub async fn echo(mut ws: WebSocket<Tape>) -> (Vec<Message>, Option<Error>) {
    let mut messages = Vec::new();
    let error = loop {
        match ws.recv().await.transpose() {
            Ok(Some(message)) => {
                assert!(message.as_bytes().len() <= LIMIT);
                assert!(message.as_text().is_none() || str::from_utf8(message.as_bytes()).is_ok());
                ws.feed(message.clone()).await.unwrap();
                messages.push(message);
            }
            end => break end.err(),
        }
    };
    assert!(ws.recv().await.is_none());
    (messages, error)
}

/// Panics unless `written` is whole, valid frames with nothing after a Close.
pub fn check_frames(written: &[u8], reader: Role) {
    let (mut codec, mut bytes) = (Codec::new(reader).allow_reserved_bits(0b100), written.into());
    while let Some(frame) = codec.decode_eof(&mut bytes).unwrap() {
        assert!(frame.opcode() != halyard_ws::frame::OpCode::Close || bytes.is_empty());
    }
}

pub fn extensions(value: &[u8]) -> Option<HeaderMap> {
    Some(HeaderMap::from_iter([("sec-websocket-extensions".parse().ok()?, value.try_into().ok()?)]))
}
