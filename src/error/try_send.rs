//! Why a message could not be queued without waiting.

use std::fmt;

use super::Error;
use crate::message::Message;

/// Why [`Sender::try_send`](crate::Sender::try_send) did not queue a message.
#[non_exhaustive]
pub enum TrySendError {
    /// The queue has no room just now. This is the message, to try again with.
    Full(Message),
    /// [`send`](crate::Sender::send) would have failed too.
    Failed(Error),
}

/// Leaves out the message, which may be secret.
impl fmt::Debug for TrySendError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Full(_) => f.debug_tuple("Full").finish_non_exhaustive(),
            Self::Failed(error) => f.debug_tuple("Failed").field(error).finish(),
        }
    }
}

impl fmt::Display for TrySendError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Full(_) => f.write_str("the connection's queue is full"),
            Self::Failed(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for TrySendError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::Full(_) => None,
            Self::Failed(error) => error.source(),
        }
    }
}
