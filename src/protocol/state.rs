//! The states of a connection, each with its cause.

use std::io;

use super::close_timer::CloseTimer;
use super::failure::Failure;
use super::time::Time;
use crate::close::CloseFrame;
use crate::error::{Error, copy_of};

/// The [module](super) has the diagram.
pub(crate) enum State {
    Open,
    /// Our direction has ended. The peer's goes on for as long as keepalive allows.
    HalfClosedLocal,
    /// The peer's direction has ended, and our answering Close waits for the application.
    HalfClosedRemote(CloseFrame),
    /// Our Close is queued or written, and the peer's is awaited.
    CloseSent(Box<CloseTimer>),
    /// Reading goes on, because the peer's last messages and its Close may have arrived before it hung up.
    WriteFailed(io::Error, Box<CloseTimer>),
    /// Nothing more is decoded. What is queued is written.
    Flushing(Box<Ending>, Option<Linger>),
    /// Input is discarded until the peer ends the transport, so that no reset destroys our Close on its way.
    Lingering(Box<Ending>, Linger),
    Closed(Box<Cause>),
}

/// An end that is decided, and the time that is left to carry it out.
pub(crate) struct Ending {
    pub(super) cause: Cause,
    pub(super) timer: CloseTimer,
}

pub(crate) enum Cause {
    /// The peer sent this Close.
    Clean(CloseFrame),
    /// The frame is the peer's if it had sent one, and otherwise stands for 1006.
    Failed(Failure, CloseFrame),
}

/// Input that is thrown away while the peer may still be sending.
#[derive(Clone, Copy)]
pub(crate) struct Linger {
    pub(super) quiet_since: Time,
    pub(super) discarded: u32,
}

impl State {
    /// Whether input is still decoded.
    #[inline]
    pub(crate) fn is_reading(&self) -> bool {
        matches!(self, Self::Open | Self::HalfClosedLocal | Self::CloseSent(_) | Self::WriteFailed(..))
    }

    /// Whether messages are still accepted.
    #[inline]
    pub(crate) fn is_sending(&self) -> bool {
        matches!(self, Self::Open | Self::HalfClosedRemote(_))
    }

    #[inline]
    pub(crate) fn is_closed(&self) -> bool {
        matches!(self, Self::Closed(_))
    }

    /// What has made the end unclean, if anything has.
    pub(crate) fn failure(&self) -> Option<&Failure> {
        match self.cause()? {
            Cause::Clean(_) => None,
            Cause::Failed(failure, _) => Some(failure),
        }
    }

    /// Why nothing more can be sent.
    #[cold]
    pub(crate) fn send_error(&self) -> Error {
        match self {
            Self::WriteFailed(error, _) => Error::Io(copy_of(error)),
            _ => self.failure().map_or(Error::Closed, Failure::to_error),
        }
    }

    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Open => "Open",
            Self::HalfClosedLocal => "HalfClosedLocal",
            Self::HalfClosedRemote(_) => "HalfClosedRemote",
            Self::CloseSent(_) => "CloseSent",
            Self::WriteFailed(..) => "WriteFailed",
            Self::Flushing(..) => "Flushing",
            Self::Lingering(..) => "Lingering",
            Self::Closed(_) => "Closed",
        }
    }

    pub(super) fn peer_close(&self) -> Option<&CloseFrame> {
        match (self, self.cause()) {
            (Self::HalfClosedRemote(frame), _) | (_, Some(Cause::Clean(frame) | Cause::Failed(_, frame))) => {
                Some(frame)
            }
            _ => None,
        }
    }

    #[inline]
    pub(super) fn close_timer(&self) -> Option<&CloseTimer> {
        match self {
            Self::CloseSent(timer) | Self::WriteFailed(_, timer) => Some(timer),
            Self::Flushing(ending, _) | Self::Lingering(ending, _) => Some(&ending.timer),
            Self::Open | Self::HalfClosedLocal | Self::HalfClosedRemote(_) | Self::Closed(_) => None,
        }
    }

    /// The cause of an end that `failure` brings about in this state. An earlier failure is the cause of a later one.
    pub(super) fn into_cause(self, failure: Failure) -> Cause {
        let no_frame = || CloseFrame::bare(crate::CloseCode::ABNORMAL);
        let earlier = match self {
            Self::Open | Self::HalfClosedLocal | Self::CloseSent(_) => return Cause::Failed(failure, no_frame()),
            Self::WriteFailed(error, _) => return Cause::Failed(Failure::Io(error), no_frame()),
            Self::HalfClosedRemote(frame) => Cause::Clean(frame),
            Self::Flushing(ending, _) | Self::Lingering(ending, _) => ending.cause,
            Self::Closed(cause) => *cause,
        };
        match earlier {
            Cause::Clean(frame) => Cause::Failed(failure, frame),
            failed => failed,
        }
    }

    fn cause(&self) -> Option<&Cause> {
        match self {
            Self::Flushing(ending, _) | Self::Lingering(ending, _) => Some(&ending.cause),
            Self::Closed(cause) => Some(cause),
            _ => None,
        }
    }
}
