//! What can go wrong, by name.

pub(crate) mod client;
mod extension;
mod handshake;
#[cfg(feature = "hyper")]
pub(crate) mod http2;
mod protocol;
#[cfg(feature = "redis")]
mod redis;
#[cfg(all(feature = "tls", not(target_family = "wasm")))]
mod tls;
mod try_send;

use std::borrow::Cow;
use std::{fmt, io};

pub use client::{ConnectCause, ConnectError, Stage};
pub use extension::ExtensionError;
pub use handshake::HandshakeError;
#[cfg(feature = "hyper")]
pub use http2::Http2Error;
pub use protocol::{Misuse, Timeout, Violation};
pub use try_send::TrySendError;

#[cfg(feature = "redis")]
pub use self::redis::{RedisError, RedisErrorKind};
use crate::close::CloseCode;

/// A result whose error is this crate's [`Error`], unless you name another.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Any failure of this crate.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// A setting is out of range, or a file that it names cannot be used.
    Config(ConfigError),
    /// A client could not open a connection. Says at which stage, and against which host.
    Connect(ConnectError),
    /// A server refused an opening handshake, or an upgrade's headers were wrong.
    Handshake(HandshakeError),
    /// The peer broke the protocol. It was sent the matching close code.
    Protocol(Violation),
    /// The peer sent a message over the size limit. It was sent close code 1009.
    #[non_exhaustive]
    MessageTooBig {
        /// The limit, in bytes.
        limit: usize,
    },
    /// Unread messages outgrew their queue, in a browser, which cannot pause its input, or in a spawned feed whose
    /// connection had died.
    #[non_exhaustive]
    ReadQueueFull {
        /// The limit, in bytes.
        limit: usize,
    },
    /// A deadline passed.
    Timeout(Timeout),
    /// The transport ended before the peer's Close frame: close code 1006.
    ConnectionLost,
    /// The peer did not keep up with a broadcast, and was sent close code 1013.
    Lagged,
    /// The server's [`memory_budget`](crate::server::ServerBuilder::memory_budget) ran out, and this connection held
    /// the most. The peer was sent close code 1013, unless that would have waited behind output that it was not taking.
    OverBudget,
    /// Nothing more can be sent, because closing has begun.
    Closed,
    /// The call asked for something that the protocol does not allow.
    Misuse(Misuse),
    /// The peer closed in the middle of a message whose first parts have been handed over. `close_frame` has its code.
    TruncatedMessage,
    /// The transport failed, or some other I/O did, such as binding a socket or a hook of yours.
    Io(io::Error),
    /// A hub could not publish or subscribe through Redis.
    #[cfg(feature = "redis")]
    Redis(RedisError),
    /// A binary message was read as text, and is not UTF-8. The connection goes on.
    NotText,
    /// A message could not be read as JSON, or a value written as JSON. The connection goes on.
    ///
    /// serde's explanation may quote the part of the message that did not fit.
    #[cfg(feature = "json")]
    Json(serde_json::Error),
}

impl Error {
    /// The close code that stands for this error, if it is one that ends an open connection.
    pub fn close_code(&self) -> Option<CloseCode> {
        match self {
            Self::Protocol(violation) => Some(violation.close_code()),
            Self::MessageTooBig { .. } => Some(CloseCode::MESSAGE_TOO_BIG),
            Self::Lagged | Self::OverBudget | Self::ReadQueueFull { .. } => Some(CloseCode::TRY_AGAIN_LATER),
            Self::Misuse(Misuse::AbandonedMessage) => Some(CloseCode::INTERNAL_ERROR),
            Self::Timeout(Timeout::Opening | Timeout::BeforeAttempt) => None,
            Self::Timeout(_) | Self::ConnectionLost | Self::TruncatedMessage | Self::Io(_) => Some(CloseCode::ABNORMAL),
            Self::Config(_) | Self::Connect(_) | Self::Handshake(_) | Self::Closed | Self::Misuse(_) => None,
            #[cfg(feature = "redis")]
            Self::Redis(_) => None,
            Self::NotText => None,
            #[cfg(feature = "json")]
            Self::Json(_) => None,
        }
    }

    /// A copy of an open connection's error, for another caller. Errors that cannot end a connection become `Closed`.
    pub(crate) fn duplicate(&self) -> Self {
        match self {
            Self::Protocol(violation) => Self::Protocol(*violation),
            Self::MessageTooBig { limit } => Self::MessageTooBig { limit: *limit },
            Self::ReadQueueFull { limit } => Self::ReadQueueFull { limit: *limit },
            Self::Timeout(timeout) => Self::Timeout(*timeout),
            Self::ConnectionLost => Self::ConnectionLost,
            Self::TruncatedMessage => Self::TruncatedMessage,
            Self::Lagged => Self::Lagged,
            Self::OverBudget => Self::OverBudget,
            Self::Misuse(misuse) => Self::Misuse(*misuse),
            Self::Io(error) => Self::Io(copy_of(error)),
            _ => Self::Closed,
        }
    }
}

/// Copies an `io::Error`, which is not `Clone`. The copy has the same kind and text, but no sources.
pub(crate) fn copy_of(error: &io::Error) -> io::Error {
    #[cfg(feature = "hyper")]
    if let Some(error) = error.get_ref().and_then(|error| error.downcast_ref::<Http2Error>()) {
        return error.clone().into_io();
    }
    match error.raw_os_error() {
        Some(code) => io::Error::from_raw_os_error(code),
        None => io::Error::new(error.kind(), error.to_string()),
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Config(error) => error.fmt(f),
            Self::Connect(error) => error.fmt(f),
            Self::Handshake(error) => error.fmt(f),
            Self::Protocol(violation) => write!(f, "the peer broke the protocol: {violation}"),
            Self::MessageTooBig { limit } => write!(f, "a message is larger than the limit of {limit} bytes"),
            Self::ReadQueueFull { limit } => write!(f, "more than {limit} bytes of messages were waiting to be read"),
            Self::Timeout(timeout) => timeout.fmt(f),
            Self::ConnectionLost => f.write_str("the connection ended without a Close frame (1006)"),
            Self::TruncatedMessage => f.write_str("the peer closed in the middle of a message"),
            Self::Lagged => f.write_str("the peer did not keep up with a broadcast"),
            Self::OverBudget => f.write_str("the server's memory budget ran out"),
            Self::Closed => f.write_str("the connection is closed"),
            Self::Misuse(misuse) => misuse.fmt(f),
            Self::Io(error) => write!(f, "I/O failed: {error}"),
            #[cfg(feature = "redis")]
            Self::Redis(error) => error.fmt(f),
            Self::NotText => f.write_str("a binary message is not valid UTF-8"),
            #[cfg(feature = "json")]
            Self::Json(error) => write!(f, "JSON conversion failed: {error}"),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::Config(error) => error.source(),
            Self::Connect(error) => error.source(),
            Self::Handshake(error) => error.source(),
            Self::Io(error) => Some(error),
            #[cfg(feature = "redis")]
            Self::Redis(error) => error.source(),
            #[cfg(feature = "json")]
            Self::Json(error) => Some(error),
            _ => None,
        }
    }
}

macro_rules! wraps {
    ($($variant:ident($inner:ty)),*) => {$(
        impl From<$inner> for Error {
            fn from(inner: $inner) -> Self {
                Self::$variant(inner)
            }
        }
    )*};
}
wraps!(Config(ConfigError), Connect(ConnectError), Handshake(HandshakeError), Protocol(Violation));
wraps!(Timeout(Timeout), Misuse(Misuse), Io(io::Error));
#[cfg(feature = "redis")]
wraps!(Redis(RedisError));

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error {
            Error::Io(error) => return error,
            Error::Protocol(_) | Error::MessageTooBig { .. } | Error::Handshake(_) => io::ErrorKind::InvalidData,
            Error::Config(_) | Error::Misuse(_) => io::ErrorKind::InvalidInput,
            Error::Timeout(_) => io::ErrorKind::TimedOut,
            Error::ConnectionLost | Error::TruncatedMessage => io::ErrorKind::UnexpectedEof,
            Error::OverBudget | Error::ReadQueueFull { .. } => io::ErrorKind::OutOfMemory,
            Error::Closed => io::ErrorKind::BrokenPipe,
            Error::Connect(_) | Error::Lagged => io::ErrorKind::Other,
            #[cfg(feature = "redis")]
            Error::Redis(_) => io::ErrorKind::Other,
            Error::NotText => io::ErrorKind::InvalidData,
            #[cfg(feature = "json")]
            Error::Json(_) => io::ErrorKind::InvalidData,
        };
        Self::new(kind, error)
    }
}

/// A setting that cannot be used.
#[derive(Debug)]
pub struct ConfigError(Box<BadSetting>);

#[derive(Debug)]
struct BadSetting {
    setting: &'static str,
    problem: Cow<'static, str>,
    source: Option<Box<dyn std::error::Error + Send + Sync>>,
}

impl ConfigError {
    /// The name of the method that took the setting.
    pub fn setting(&self) -> &str {
        self.0.setting
    }

    pub(crate) fn new(setting: &'static str, problem: impl Into<Cow<'static, str>>) -> Self {
        Self(Box::new(BadSetting { setting, problem: problem.into(), source: None }))
    }

    #[cfg(all(feature = "tls", not(target_family = "wasm")))]
    pub(crate) fn caused_by(mut self, source: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        self.0.source = Some(source.into());
        self
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}`: {}", self.0.setting, self.0.problem)
    }
}

impl std::error::Error for ConfigError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}
