//! The handles of a spawned connection. They need no task, since the browser reads and writes by itself.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::methods;
use super::runtime::sleep;
use super::socket::Socket;
use crate::error::TrySendError;
use crate::{CloseCode, CloseFrame, Error, Message};

/// How long `Sender::closed` waits for a `Receiver` that has never been read, as it does natively.
const IDLE_RECEIVER_TIMEOUT: Duration = Duration::from_secs(4);

/// Sends on a [spawned](crate::WebSocket::spawn) connection. Clone it for each task that sends.
///
/// It is also a [`Sink`](futures_sink::Sink). Closing the sink closes the connection, for every clone.
#[derive(Clone)]
pub struct Sender {
    socket: Rc<Socket>,
}

/// The messages of a [spawned](crate::WebSocket::spawn) connection. Dropping it discards them.
pub struct Receiver {
    socket: Rc<Socket>,
}

pub(super) fn handles(socket: Rc<Socket>) -> (Sender, Receiver) {
    socket.code_on_drop.set(CloseCode::NORMAL.into());
    (Sender { socket: Rc::clone(&socket) }, Receiver { socket })
}

impl Sender {
    /// Gives a message to the browser, and waits only while that holds `write_queue_size` bytes.
    ///
    /// # Errors
    ///
    /// Once the connection is closing or has ended, [`Error::Closed`] or the error that ended it.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: if cancelled, the message was not queued.
    pub async fn send(&self, message: impl Into<Message>) -> Result<(), Error> {
        self.socket.feed(message.into()).await
    }

    /// Queues a message if there is room, for code that cannot wait, such as an event handler.
    ///
    /// # Errors
    ///
    /// [`TrySendError::Full`], with the message, if there is no room. Otherwise as for [`send`](Self::send).
    pub fn try_send(&self, message: impl Into<Message>) -> Result<(), TrySendError> {
        let message = message.into();
        if !self.socket.has_room().map_err(TrySendError::Failed)? {
            return Err(TrySendError::Full(message));
        }
        self.socket.start_send(&message).map_err(TrySendError::Failed)
    }

    /// Waits until the browser has passed on every message that any sender has queued so far.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    pub async fn flush(&self) -> Result<(), Error> {
        self.socket.flush().await
    }

    /// Closes with code 1000. See [`close_with`](Self::close_with).
    pub async fn close(&self) -> Result<(), Error> {
        self.close_with(CloseCode::NORMAL, "").await
    }

    /// Closes as [`WebSocket::close_with`](crate::WebSocket::close_with) does. The [`Receiver`] still gets the messages
    /// that had arrived.
    pub async fn close_with(&self, code: impl Into<CloseCode>, reason: &str) -> Result<(), Error> {
        self.socket.start_close(code.into(), reason)?;
        poll_fn(|cx| self.socket.poll_closed(cx)).await
    }

    /// Waits until the connection has ended. Gives the peer's Close after a clean end, and otherwise the error.
    ///
    /// The end comes after the peer's messages. So keep reading them, or drop the [`Receiver`].
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    pub async fn closed(&self) -> Result<CloseFrame, Error> {
        let end = poll_fn(|cx| self.socket.poll_end(cx)).await.cloned();
        let mut deadline = pin!(sleep(IDLE_RECEIVER_TIMEOUT));
        poll_fn(|cx| match self.socket.poll_caught_up(cx) {
            Poll::Pending if !self.socket.has_been_read() => deadline.as_mut().poll(cx),
            caught_up => caught_up,
        })
        .await;
        end
    }
}

impl Receiver {
    /// The peer's close code and reason, once [`recv`](Self::recv) has come to the end.
    pub fn close_frame(&self) -> Option<&CloseFrame> {
        self.socket.close_frame().filter(|_| self.socket.is_read_to_end())
    }
}

methods::close_frame!(Sender);
methods::sink!(Sender);
methods::getters!(Sender);

methods::reading!(Receiver);
methods::getters!(Receiver);

impl Drop for Receiver {
    fn drop(&mut self) {
        self.socket.discard_input();
    }
}
