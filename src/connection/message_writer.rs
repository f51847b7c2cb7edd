//! Sending a message of unknown length.

use std::fmt;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::handle::{Borrowed, Handle};
use crate::engine::Engine;
use crate::error::{Error, Misuse};
use crate::frame::OpCode;
use crate::message::Utf8Stream;
use crate::protocol::Outgoing;

/// One outgoing message, written in parts. Pings and pongs pass between the parts, and broadcasts wait for the end.
///
/// ```
/// # async fn report(ws: &mut halyard_ws::WebSocket) -> Result<(), halyard_ws::Error> {
/// let mut message = ws.stream_text();
/// for row in 0..1000 {
///     message.write(format!("row {row}\n")).await?;
/// }
/// message.finish().await?;
/// # Ok(())
/// # }
/// ```
///
/// Dropping it after a write and before [`finish`](Self::finish) fails the connection with code 1011, so the peer
/// never takes a part for the whole. To answer pings during a long message, stream from a [`Writer`](crate::Writer) while its
/// reader runs.
#[must_use = "a message is sent by `write` and `finish`"]
pub struct MessageWriter<'a, S: AsyncRead + AsyncWrite + Unpin = TcpStream> {
    engine: Borrowed<'a, S>,
    /// `Continuation` once a part has been queued.
    opcode: OpCode,
    text: Option<Utf8Stream>,
}

impl<'a, S: AsyncRead + AsyncWrite + Unpin> MessageWriter<'a, S> {
    /// Sends the next part and flushes. Text may be cut anywhere, even inside a character; a part that makes it
    /// invalid is refused whole with [`Misuse::InvalidUtf8`].
    ///
    /// # Cancel safety
    ///
    /// The part goes whole or not at all, but you cannot tell which: drop the writer rather than go on.
    pub async fn write(&mut self, part: impl Into<Bytes>) -> Result<(), Error> {
        let part = part.into();
        if part.is_empty() {
            return Ok(());
        }
        let text = self.text.as_ref().map(|text| text.after(&part).ok_or(Misuse::InvalidUtf8)).transpose()?;
        self.engine.queue(Outgoing::Part { opcode: self.opcode, payload: part, last: false }, false).await?;
        (self.opcode, self.text) = (OpCode::Continuation, text);
        self.engine.operation(Engine::poll_flush).await
    }

    /// Ends the message and flushes. Text that stops inside a character is [`Misuse::InvalidUtf8`], and counts as
    /// abandoned.
    ///
    /// # Cancel safety
    ///
    /// If cancelled, the message is either complete or abandoned.
    pub async fn finish(mut self) -> Result<(), Error> {
        if self.text.as_ref().is_some_and(|text| !text.is_complete()) {
            return Err(Misuse::InvalidUtf8.into());
        }
        self.engine.queue(Outgoing::Part { opcode: self.opcode, payload: Bytes::new(), last: true }, true).await
    }

    pub(super) fn new(engine: Borrowed<'a, S>, opcode: OpCode) -> Self {
        Self { engine, opcode, text: (opcode == OpCode::Text).then(Utf8Stream::default) }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Drop for MessageWriter<'_, S> {
    fn drop(&mut self) {
        self.engine.with(Engine::abandon_message);
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> fmt::Debug for MessageWriter<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MessageWriter").field("is_text", &self.text.is_some()).finish_non_exhaustive()
    }
}
