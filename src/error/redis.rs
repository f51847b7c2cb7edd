//! Why a hub could not publish or subscribe through Redis.

use std::error::Error;
use std::sync::Arc;
use std::{fmt, io};

/// Why a hub could not publish or subscribe through Redis. It never holds a password.
#[derive(Clone, Debug)]
pub struct RedisError(Arc<Failure>);

#[derive(Debug)]
struct Failure {
    kind: RedisErrorKind,
    server: Option<String>,
    source: Option<Box<dyn Error + Send + Sync>>,
}

/// The kinds of [`RedisError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RedisErrorKind {
    /// A connection could not be made, or it broke. A message that was on its way may or may not have arrived.
    Connection,
    /// Redis did not answer in time. A message that was on its way may or may not have arrived.
    TimedOut,
    /// Redis wants a password, or did not accept the one in the URL.
    Authentication,
    /// Redis answered with an error, or is not a server that the hub can use.
    Refused,
    /// A cluster moved topics from one server to another, or another server became the primary.
    Moved,
    /// The queue to Redis was full.
    QueueFull,
    /// The runtime that the hub was built in has shut down.
    Stopped,
}

impl RedisError {
    /// What went wrong.
    pub fn kind(&self) -> RedisErrorKind {
        self.0.kind
    }

    pub(crate) fn new(kind: RedisErrorKind) -> Self {
        Self(Arc::new(Failure { kind, server: None, source: None }))
    }

    pub(crate) fn at(
        server: &impl fmt::Display,
        kind: RedisErrorKind,
        source: impl Into<Box<dyn Error + Send + Sync>>,
    ) -> Self {
        Self(Arc::new(Failure { kind, server: Some(server.to_string()), source: Some(source.into()) }))
    }

    /// Whether `other` has the same cause as this error, so that reporting it would add nothing.
    pub(crate) fn has_cause_of(&self, other: &Self) -> bool {
        (self.kind(), self.details()) == (other.kind(), other.details())
    }

    /// Whether both start with the same word, which in a server's refusal is its code.
    pub(crate) fn has_code_of(&self, other: &Self) -> bool {
        self.kind() == other.kind() && self.details().split(' ').next() == other.details().split(' ').next()
    }

    /// A server that goes away shows in several ways, which are all one cause without details.
    fn details(&self) -> String {
        use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionRefused, ConnectionReset, UnexpectedEof};

        let Some(source) = &self.0.source else { return String::new() };
        match source.downcast_ref().map(io::Error::kind) {
            Some(BrokenPipe | ConnectionAborted | ConnectionRefused | ConnectionReset | UnexpectedEof) => String::new(),
            _ => source.to_string(),
        }
    }
}

impl fmt::Display for RedisError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Redis ")?;
        if let Some(server) = &self.0.server {
            write!(f, "at {server} ")?;
        }
        f.write_str(match self.0.kind {
            RedisErrorKind::Connection => "is out of reach",
            RedisErrorKind::TimedOut => "did not answer in time",
            RedisErrorKind::Authentication => "did not let the hub log in",
            RedisErrorKind::Refused => "refused the hub's request",
            RedisErrorKind::Moved => "moved topics to another server",
            RedisErrorKind::QueueFull => "is behind, and the hub's queue is full",
            RedisErrorKind::Stopped => "is out of reach, because the hub's runtime has shut down",
        })?;
        self.0.source.iter().try_for_each(|source| write!(f, ": {source}"))
    }
}

impl Error for RedisError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}
