//! Why a connection failed.

use std::io;

use crate::close::CloseFrame;
use crate::error::{Error, Misuse, Timeout, Violation, copy_of};

/// Unlike an [`Error`], this can be reported more than once: to the reader, and to each later send.
#[derive(Debug)]
pub(crate) enum Failure {
    Protocol(Violation),
    TooBig(usize),
    Timeout(Timeout),
    Lost,
    Truncated,
    Lagged,
    OverBudget,
    Abandoned,
    Io(io::Error),
}

impl Failure {
    /// Some servers hang up at any ping, and a user who never asked for pings would not think of them.
    pub(super) fn hung_up_at_ping(error: Option<io::Error>) -> Self {
        let text = "the peer hung up right after the first ping (1006); \
                    if it cannot take pings, turn them off with `keepalive_interval(None)`";
        Self::Io(io::Error::new(error.map_or(io::ErrorKind::UnexpectedEof, |error| error.kind()), text))
    }

    pub(crate) fn to_error(&self) -> Error {
        match self {
            Self::Protocol(violation) => Error::Protocol(*violation),
            Self::TooBig(limit) => Error::MessageTooBig { limit: *limit },
            Self::Timeout(timeout) => Error::Timeout(*timeout),
            Self::Lost => Error::ConnectionLost,
            Self::Truncated => Error::TruncatedMessage,
            Self::Lagged => Error::Lagged,
            Self::OverBudget => Error::OverBudget,
            Self::Abandoned => Misuse::AbandonedMessage.into(),
            Self::Io(error) => Error::Io(copy_of(error)),
        }
    }

    /// Like [`to_error`](Self::to_error), but hands over the transport's own error, sources and all, and keeps a copy.
    pub(super) fn report(&mut self) -> Error {
        let mut error = self.to_error();
        if let (Self::Io(original), Error::Io(copy)) = (self, &mut error) {
            std::mem::swap(original, copy);
        }
        error
    }

    /// What to tell the peer, if it can still be told.
    pub(super) fn close_frame(&self) -> Option<CloseFrame> {
        let code = self.to_error().close_code().filter(|code| code.is_sendable())?;
        Some(match self {
            Self::Protocol(violation) => CloseFrame::explaining(code, &violation.to_string()),
            Self::Lagged => CloseFrame::explaining(code, "too slow to keep up with the broadcast"),
            other => CloseFrame::explaining(code, &other.to_error().to_string()),
        })
    }
}

impl From<Violation> for Failure {
    fn from(violation: Violation) -> Self {
        Self::Protocol(violation)
    }
}
