//! The settings of a client that a browser can honour.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::{Client, check_subprotocols};
use crate::Error;
use crate::config::Config;
use crate::feed::Backoff;

/// Settings for a [`Client`], with the native client's defaults. Mistakes in them are reported by
/// [`build`](Self::build).
#[derive(Clone, Default)]
#[must_use]
pub struct ClientBuilder {
    pub(super) config: Config,
    pub(super) subprotocols: Vec<String>,
    pub(super) backoff: Backoff,
}

impl ClientBuilder {
    /// The subprotocols to offer, the preferred one first. A browser takes only names that are HTTP tokens, and fails
    /// the connection if the server chooses none of them.
    pub fn subprotocols(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.subprotocols = names.into_iter().map(Into::into).collect();
        self
    }

    /// The largest message that `recv` takes. A larger one fails the connection with code 4009, but only after the
    /// browser has received all of it. This much, and at least 16 MiB, may also wait unread. Default: 64 MiB.
    pub fn max_message_size(mut self, bytes: usize) -> Self {
        self.config.max_message_size = bytes;
        self
    }

    /// How much the browser may hold for writing before `feed` and `send` wait. A larger message is still taken whole.
    /// Default: 128 KiB.
    pub fn write_queue_size(mut self, bytes: usize) -> Self {
        self.config.write_queue_size = bytes;
        self
    }

    /// One deadline for the whole opening. Default: 10 s.
    pub fn open_timeout(mut self, timeout: Duration) -> Self {
        self.config.open_timeout = timeout;
        self
    }

    /// How long a close waits for the peer's answer once everything is written. Until then, it fails if nothing leaves
    /// for 12 times as long. Default: 5 s.
    pub fn close_timeout(mut self, timeout: Duration) -> Self {
        self.config.close_timeout = timeout;
        self
    }

    /// Fails the connection when none of what is queued leaves for this long; `None` waits for ever. Default: 60 s.
    pub fn write_timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.config.write_timeout = timeout.into();
        self
    }

    /// The waits of [`Client::reconnecting`]: a random time up to `first`, then in the upper half of a limit that
    /// doubles with each failure until it is `longest`. Default: 1 s and 30 s.
    pub fn backoff(mut self, first: Duration, longest: Duration) -> Self {
        self.backoff = Backoff::new(first, longest);
        self
    }

    /// Checks the settings and makes the client.
    ///
    /// # Errors
    ///
    /// [`Error::Config`], naming the setting.
    pub fn build(self) -> Result<Client, Error> {
        self.config.validate()?;
        self.backoff.validate()?;
        check_subprotocols(&self.subprotocols)?;
        Ok(Client(Arc::new(self)))
    }
}

/// Leaves out the subprotocols, in which pages often send a token.
impl fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder").finish_non_exhaustive()
    }
}
