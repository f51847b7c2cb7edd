//! A whole connection, and its halves.

use std::fmt;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use super::socket::Socket;
use super::{Receiver, Sender, methods};
use crate::{CloseCode, CloseFrame, Error, Message};

/// A connection on the browser's WebSocket: a [`Stream`](futures_core::Stream) and a [`Sink`](futures_sink::Sink) of
/// [`Message`]s, with methods that need no trait in scope. Neither it nor its futures are `Send`.
///
/// The browser reads whether or not you do. When the unread messages amount to `max_message_size`, or 16 MiB if that
/// is more, the next one ends the connection with [`Error::ReadQueueFull`].
///
/// Dropping it sends what is queued, and then Close 4001.
pub struct WebSocket {
    pub(super) socket: Rc<Socket>,
}

/// The reading half of a [`WebSocket`]. Dropping it discards the messages.
pub struct Reader {
    socket: Rc<Socket>,
    /// The connection is whole again, so its messages are still wanted.
    is_reunited: bool,
}

/// The writing half of a [`WebSocket`].
pub struct Writer {
    socket: Rc<Socket>,
}

/// The halves that [`Writer::reunite`] was given, which are not of the same connection.
#[derive(Debug)]
pub struct ReuniteError(pub Writer, pub Reader);

impl WebSocket {
    /// Splits the connection into halves that can move to different tasks.
    pub fn split(self) -> (Writer, Reader) {
        (Writer { socket: Rc::clone(&self.socket) }, Reader { socket: self.socket, is_reunited: false })
    }

    /// Gives a sender that can be cloned, and a receiver. When all of them have been dropped, the browser sends what is
    /// queued and then Close 1000.
    #[must_use = "dropping both handles closes the connection"]
    pub fn spawn(self) -> (Sender, Receiver) {
        super::spawn::handles(self.socket)
    }

    /// Whether the application has asked for a close.
    pub(crate) fn has_application_closed(&self) -> bool {
        self.socket.has_application_closed.get()
    }
}

impl Reader {
    /// The same as [`Writer::reunite`].
    pub fn reunite(self, writer: Writer) -> Result<WebSocket, ReuniteError> {
        writer.reunite(self)
    }
}

impl Writer {
    /// Puts the halves together again. Nothing that is queued or has arrived is lost.
    ///
    /// # Errors
    ///
    /// Gives both back if they are halves of different connections.
    pub fn reunite(self, mut reader: Reader) -> Result<WebSocket, ReuniteError> {
        if !Rc::ptr_eq(&self.socket, &reader.socket) {
            return Err(ReuniteError(self, reader));
        }
        reader.is_reunited = true;
        Ok(WebSocket { socket: self.socket })
    }
}

methods::close_frame!(WebSocket, Reader, Writer);
methods::drain!(WebSocket, Reader);

methods::reading!(WebSocket);
methods::writing!(WebSocket);
methods::sink!(WebSocket);
methods::getters!(WebSocket);

methods::reading!(Reader);
methods::getters!(Reader);

methods::writing!(Writer);
methods::sink!(Writer);
methods::getters!(Writer);

impl Drop for Reader {
    fn drop(&mut self) {
        if !self.is_reunited {
            self.socket.discard_input();
        }
    }
}

impl fmt::Display for ReuniteError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the halves are not of the same connection")
    }
}

impl std::error::Error for ReuniteError {}
