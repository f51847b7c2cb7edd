//! What a feed tells the application.

use std::fmt;
use std::time::Duration;

use crate::{CloseFrame, Error, Message};

/// What a [`Reconnecting`](super::Reconnecting) feed reports.
#[derive(Debug)]
pub enum Update {
    /// A connection has opened, and any `after_connect` has succeeded on it.
    #[non_exhaustive]
    Connected {
        /// The time since the end of the last connection was noticed, or `None` for the first connection. Messages
        /// may be missing from that time, and from before it if the link died silently.
        gap: Option<Duration>,
    },
    /// A message arrived.
    Message(Message),
    /// The connection ended, or an attempt to open it failed, and the feed will try again.
    #[non_exhaustive]
    Interrupted {
        /// What happened.
        cause: Interruption,
        /// The wait before the next attempt, which includes any that `Retry-After` asked for.
        retry_in: Duration,
    },
}

/// Why a feed is without a connection for now.
#[derive(Debug)]
#[non_exhaustive]
pub enum Interruption {
    /// The connection closed with code 1001 or 1011 to 1014, or ended without a Close (1006).
    Closed(CloseFrame),
    /// The network failed, a deadline passed, the answer was 408, 425, 429 or a 5xx other than 501 and 505, the
    /// server closed with a code that may not be sent, such as 1005 or 1006, `after_connect` failed, or too many
    /// messages were left unread.
    Failed(Error),
}

impl fmt::Display for Interruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Closed(frame) => write!(f, "the connection closed with code {}", frame.code()),
            Self::Failed(error) => error.fmt(f),
        }
    }
}
