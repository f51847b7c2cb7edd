//! The values that travel over a connection.

#[cfg(feature = "json")]
mod json;
mod text;

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
pub use text::Text;
pub(crate) use text::{MessageBuffer, Utf8Stream};

use crate::close::CloseFrame;
use crate::error::Error;

/// A whole message: text or binary, and nothing else. Cloning one does not copy its payload.
///
/// Strings convert to text and bytes to binary, so `ws.send("hi")` and `ws.send(vec![1, 2])` both work. Use
/// [`text`](Self::text) and [`binary`](Self::binary) where a `Message` itself is needed, or to send a string as binary.
///
/// Pings, pongs and Close are not messages. To see them too, read [`Event`]s.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Message {
    /// UTF-8 text.
    Text(Text),
    /// Any bytes.
    Binary(Bytes),
}

impl Message {
    /// A text message.
    pub fn text(text: impl Into<Text>) -> Self {
        Self::Text(text.into())
    }

    /// A binary message. To copy a slice that is not `'static`, use `Message::from`.
    pub fn binary(bytes: impl Into<Bytes>) -> Self {
        Self::Binary(bytes.into())
    }

    /// Whether this is a text message.
    pub fn is_text(&self) -> bool {
        matches!(self, Self::Text(_))
    }

    /// Whether this is a binary message.
    pub fn is_binary(&self) -> bool {
        matches!(self, Self::Binary(_))
    }

    /// The length of the payload, in bytes.
    #[inline]
    pub fn len(&self) -> usize {
        self.as_bytes().len()
    }

    /// Whether the payload is empty.
    pub fn is_empty(&self) -> bool {
        self.as_bytes().is_empty()
    }

    /// The text, if this is a text message. To read binary messages as text too, use [`into_text`](Self::into_text).
    #[doc(alias = "to_text")]
    pub fn as_text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            Self::Binary(_) => None,
        }
    }

    /// The payload of either kind as text, without copying.
    ///
    /// # Errors
    ///
    /// [`Error::NotText`] if the message is binary and not UTF-8.
    pub fn into_text(self) -> Result<Text, Error> {
        match self {
            Self::Text(text) => Ok(text),
            Self::Binary(bytes) => Text::try_from(bytes).map_err(|_| Error::NotText),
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
    #[doc(alias = "into_data")]
    #[inline]
    pub fn into_bytes(self) -> Bytes {
        match self {
            Self::Text(text) => text.into(),
            Self::Binary(bytes) => bytes,
        }
    }

    /// Returns `self`, but makes the compiler copy it one machine word at a time, the way it was just stored. A wider
    /// load has to wait for those stores, which costs an echo in a burst 8% of its processor time.
    #[cfg(not(target_family = "wasm"))]
    #[inline(always)]
    pub(crate) fn copied_by_words(self) -> Self {
        std::hint::black_box(matches!(self, Self::Text(_)));
        std::hint::black_box(self.as_bytes().as_ptr());
        std::hint::black_box(self.as_bytes().len());
        self
    }
}

/// Shows the payload if it is UTF-8, and otherwise its length.
impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.as_text().or_else(|| str::from_utf8(self.as_bytes()).ok()) {
            Some(text) => f.pad(text),
            None => f.pad(&format!("<binary, length {}>", self.len())),
        }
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
