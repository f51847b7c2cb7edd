//! The values that travel over a connection.

mod text;

use std::hint::black_box;
use std::time::Duration;

use bytes::Bytes;
pub use text::Text;
pub(crate) use text::{MessageBuffer, Utf8Stream};

use crate::close::CloseFrame;

/// A whole message: text or binary, and nothing else. Cloning one does not copy its payload.
///
/// Strings convert to text and bytes to binary, so `ws.send("hi")` and `ws.send(vec![1, 2])` both work.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Message {
    /// UTF-8 text.
    Text(Text),
    /// Any bytes.
    Binary(Bytes),
}

impl Message {
    /// The text, if this is a text message.
    pub fn as_text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            Self::Binary(_) => None,
        }
    }

    /// The payload of either kind.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Binary(bytes) => bytes,
        }
    }

    /// The payload of either kind, without copying.
    #[inline]
    pub fn into_bytes(self) -> Bytes {
        match self {
            Self::Text(text) => text.into(),
            Self::Binary(bytes) => bytes,
        }
    }

    /// Has the compiler move the message into a future a word at a time, as it was written. A wider read would wait
    /// for those writes to reach the cache, which can take as long as parsing the frame.
    #[inline(always)]
    pub(crate) fn by_words(self) -> Self {
        black_box(matches!(self, Self::Text(_)));
        black_box(self.as_bytes().as_ptr());
        black_box(self.as_bytes().len());
        self
    }
}

macro_rules! message_from {
    ($($source:ty => |$value:ident| $message:expr;)*) => {$(
        impl From<$source> for Message {
            #[inline]
            fn from($value: $source) -> Self {
                $message
            }
        }
    )*};
}
message_from! {
    Text => |text| Self::Text(text);
    String => |text| Self::Text(text.into());
    &String => |text| Self::Text(text.as_str().into());
    &str => |text| Self::Text(text.into());
    Bytes => |bytes| Self::Binary(bytes);
    Vec<u8> => |bytes| Self::Binary(bytes.into());
    &[u8] => |bytes| Self::Binary(Bytes::copy_from_slice(bytes));
}

impl<const N: usize> From<&[u8; N]> for Message {
    fn from(bytes: &[u8; N]) -> Self {
        bytes.as_slice().into()
    }
}

/// A part of a message, from [`recv_chunk`](crate::WebSocket::recv_chunk).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub(crate) data: Message,
    pub(crate) last: bool,
}

impl Chunk {
    /// This part, of the same kind as the whole message. Text is cut between characters.
    pub fn data(&self) -> &Message {
        &self.data
    }

    /// This part, without copying.
    pub fn into_data(self) -> Message {
        self.data
    }

    /// Whether the message ends with this part. Only a last part can be empty.
    pub fn is_last(&self) -> bool {
        self.last
    }
}

/// A message or a control frame, from [`recv_event`](crate::WebSocket::recv_event) or [`Events`](crate::Events).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A whole message.
    Message(Message),
    /// A ping and its payload. The library answers it, unless the connection is [transparent](crate::Events::transparent).
    Ping(Bytes),
    /// A pong.
    #[non_exhaustive]
    Pong {
        /// What the pong carries.
        payload: Bytes,
        /// The time since the ping that it answers, if it answers one of the last 16.
        round_trip: Option<Duration>,
    },
    /// A Close. Only [`Events`](crate::Events) gives this; `recv_event` ends with `None`.
    Close(CloseFrame),
}

impl Event {
    /// A pong to send.
    pub fn pong(payload: impl Into<Bytes>) -> Self {
        Self::Pong { payload: payload.into(), round_trip: None }
    }
}

impl From<Message> for Event {
    fn from(message: Message) -> Self {
        Self::Message(message)
    }
}
