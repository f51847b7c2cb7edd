//! The states of a connection, each with its cause.

use crate::close::{CloseCode, CloseFrame};
use crate::error::Error;

/// The [module](super) has the diagram.
pub(crate) enum State {
    Open,
    /// Our direction has ended. The peer's goes on for as long as the transport lives.
    HalfClosedLocal,
    /// The input has ended. That takes effect when the application has dealt with the messages before it.
    HalfClosedRemote(Box<Cause>),
    /// Our Close is queued or written, and the peer's is awaited.
    CloseSent,
    /// Reading goes on, because the peer's last messages and its Close may have arrived before it hung up.
    WriteFailed(Box<Error>),
    /// Nothing more is decoded. What is queued is written.
    Flushing(Box<Cause>),
    Closed(Box<Cause>),
}

pub(crate) enum Cause {
    /// The peer sent this Close.
    Clean(CloseFrame),
    /// The frame is the peer's if it had sent one, and otherwise stands for 1006.
    Failed(Error, CloseFrame),
}

/// Whether more bytes may come from the peer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PeerStream {
    Open,
    /// The last thing that came was its Close.
    Finished,
    /// The transport has ended, or the peer has been given up.
    Ended,
}

impl Cause {
    /// A failure with no Close from the peer.
    pub(super) fn failed(failure: Error) -> Self {
        Self::Failed(failure, CloseFrame::bare(CloseCode::ABNORMAL))
    }
}

impl State {
    /// Whether input is still decoded.
    pub(crate) fn is_reading(&self) -> bool {
        matches!(self, Self::Open | Self::HalfClosedLocal | Self::CloseSent | Self::WriteFailed(_))
    }

    /// Whether messages are still accepted.
    pub(crate) fn is_sending(&self) -> bool {
        matches!(self, Self::Open | Self::HalfClosedRemote(_))
    }

    pub(crate) fn is_closed(&self) -> bool {
        matches!(self, Self::Closed(_))
    }

    pub(crate) fn close_frame(&self) -> Option<&CloseFrame> {
        self.cause().map(|(Cause::Clean(frame) | Cause::Failed(_, frame))| frame)
    }

    /// The failure that has taken effect, if any has.
    pub(crate) fn failure(&self) -> Option<&Error> {
        match self.cause().filter(|_| !self.is_sending())? {
            Cause::Clean(_) => None,
            Cause::Failed(failure, _) => Some(failure),
        }
    }

    /// Why nothing more can be sent.
    #[cold]
    pub(crate) fn send_error(&self) -> Error {
        match self {
            Self::WriteFailed(error) => error.duplicate(),
            _ => self.failure().map_or(Error::Closed, Error::duplicate),
        }
    }

    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Open => "Open",
            Self::HalfClosedLocal => "HalfClosedLocal",
            Self::HalfClosedRemote(_) => "HalfClosedRemote",
            Self::CloseSent => "CloseSent",
            Self::WriteFailed(_) => "WriteFailed",
            Self::Flushing(_) => "Flushing",
            Self::Closed(_) => "Closed",
        }
    }

    /// How the input ended, and so how the connection will end unless something else fails.
    pub(crate) fn cause(&self) -> Option<&Cause> {
        match self {
            Self::HalfClosedRemote(cause) | Self::Flushing(cause) | Self::Closed(cause) => Some(cause),
            _ => None,
        }
    }

    /// The cause of an end that `later` brings about in this state. An earlier failure is the cause of a later one.
    pub(super) fn into_cause(self, later: Option<Cause>) -> Box<Cause> {
        let earlier = match self {
            Self::HalfClosedRemote(cause) | Self::Flushing(cause) | Self::Closed(cause) => Some(*cause),
            // The peer need not wait for our answer to its Close. What the application loses, a flush reports.
            Self::WriteFailed(error) if !matches!(later, Some(Cause::Clean(_))) => Some(Cause::failed(*error)),
            _ => None,
        };
        Box::new(match (earlier, later) {
            (Some(Cause::Clean(frame)), Some(Cause::Failed(failure, _))) => Cause::Failed(failure, frame),
            (earlier, later) => earlier.or(later).expect("a connection ends for a cause"),
        })
    }
}
