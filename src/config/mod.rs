//! Settings that clients and servers share.

#[cfg(feature = "deflate")]
mod deflate;

use std::time::Duration;

#[cfg(feature = "deflate")]
pub use deflate::Deflate;

use crate::error::ConfigError;

pub(crate) const DEFAULT_MAX_MESSAGE_SIZE: usize = 64 << 20;

/// Which end of a connection this is. Clients mask what they send and servers do not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// The end that opened the connection.
    Client,
    /// The end that accepted it.
    Server,
}

/// The wire protocol that a connection speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum WireProtocol {
    /// RFC 6455, over HTTP/1.1 or HTTP/2.
    Rfc6455,
    /// draft-hixie-thewebsocketprotocol-65: text only, with no key, masking, pings or closing handshake.
    #[cfg(feature = "hixie")]
    Hixie,
}

#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub(crate) max_message_size: usize,
    pub(crate) fragment_size: usize,
    pub(crate) write_queue_size: usize,
    pub(crate) max_head_size: usize,
    pub(crate) max_head_fields: usize,
    pub(crate) open_timeout: Duration,
    pub(crate) close_timeout: Duration,
    pub(crate) keepalive_interval: Option<Duration>,
    pub(crate) keepalive_timeout: Duration,
    pub(crate) write_timeout: Option<Duration>,
    pub(crate) nodelay: bool,
    #[cfg(feature = "deflate")]
    pub(crate) deflate: Option<Deflate>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            max_message_size: DEFAULT_MAX_MESSAGE_SIZE,
            fragment_size: usize::MAX,
            write_queue_size: 128 << 10,
            max_head_size: 64 << 10,
            max_head_fields: 256,
            open_timeout: Duration::from_secs(10),
            close_timeout: Duration::from_secs(5),
            keepalive_interval: Some(Duration::from_secs(20)),
            keepalive_timeout: Duration::from_secs(20),
            write_timeout: Some(Duration::from_secs(60)),
            nodelay: true,
            #[cfg(feature = "deflate")]
            deflate: None,
        }
    }
}

impl Config {
    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        let zero = [
            ("fragment_size", self.fragment_size == 0),
            ("write_queue_size", self.write_queue_size == 0),
            ("max_head_size", self.max_head_size == 0),
            ("max_head_fields", self.max_head_fields == 0),
            ("open_timeout", self.open_timeout.is_zero()),
            ("close_timeout", self.close_timeout.is_zero()),
            ("keepalive_interval", self.keepalive_interval == Some(Duration::ZERO)),
            ("keepalive_timeout", self.keepalive_timeout.is_zero()),
            ("write_timeout", self.write_timeout == Some(Duration::ZERO)),
        ];
        if let Some((setting, _)) = zero.into_iter().find(|(_, is_zero)| *is_zero) {
            return Err(ConfigError::new(setting, "must be more than zero"));
        }
        #[cfg(feature = "deflate")]
        self.deflate.as_ref().map_or(Ok(()), Deflate::validate)?;
        Ok(())
    }
}

/// The setters of [`Config`], for a builder with a `config` field.
macro_rules! shared_settings {
    () => {
        /// The largest message that `recv` takes, after decompression. A larger one fails the connection with code
        /// 1009. Default: 64 MiB.
        pub fn max_message_size(mut self, bytes: usize) -> Self {
            self.config.max_message_size = bytes;
            self
        }

        /// Splits outgoing messages into frames with at most this much payload, so that pings and pongs can pass
        /// between them. Default: no limit.
        pub fn fragment_size(mut self, bytes: usize) -> Self {
            self.config.fragment_size = bytes;
            self
        }

        /// How much may be queued for writing before `feed` and `send` wait. A larger message is still taken
        /// whole. Default: 128 KiB.
        pub fn write_queue_size(mut self, bytes: usize) -> Self {
            self.config.write_queue_size = bytes;
            self
        }

        /// The most bytes that the peer's HTTP request or response may have up to the end of its headers.
        /// Default: 64 KiB.
        pub fn max_head_size(mut self, bytes: usize) -> Self {
            self.config.max_head_size = bytes;
            self
        }

        /// The most header fields that the peer may send. Default: 256.
        pub fn max_head_fields(mut self, fields: usize) -> Self {
            self.config.max_head_fields = fields;
            self
        }

        /// One deadline for the whole opening, TLS and any proxy included. Default: 10 s.
        ///
        /// If this process was stopped or starved and notices the deadline late, it waits that much longer, 5 s at
        /// most.
        pub fn open_timeout(mut self, timeout: std::time::Duration) -> Self {
            self.config.open_timeout = timeout;
            self
        }

        /// How long closing waits for a peer that takes none of your data. Default: 5 s.
        ///
        /// A peer can be reading without that showing, so it gets longer in two cases:
        ///
        /// - A TCP socket shows the peer's reading only in
        ///   [large steps](crate::manual::connections#how-a-slow-peer-is-judged). While yours holds data, closing waits
        ///   3 times this long for the first step, and 12 times for each later one.
        /// - While the peer goes on replying to your messages, closing waits up to 12 times this long. If you sent ten
        ///   messages, only the peer's next ten count as replies.
        ///
        /// This is also the most by which an open connection puts off a deadline, once, if that passed while your
        /// program was not running.
        pub fn close_timeout(mut self, timeout: std::time::Duration) -> Self {
            self.config.close_timeout = timeout;
            self
        }

        /// Pings the peer whenever it has sent nothing for this long. `None` turns keepalive off. Default: 20 s.
        ///
        /// Pings also show the peer that you are alive. A client sends one whenever it has written nothing for this
        /// long, even while it receives a busy feed. A server does the same while it is behind with its reading,
        /// because the peer's own ping may be among the data that it has not read yet.
        pub fn keepalive_interval(mut self, interval: impl Into<Option<std::time::Duration>>) -> Self {
            self.config.keepalive_interval = interval.into();
            self
        }

        /// Fails the connection when the peer stays silent for this long after a keepalive ping. With
        /// `Duration::MAX` it never does, and the pings are only a heartbeat. Default: 20 s.
        ///
        /// A ping can be stuck behind your own data. So the peer gets `write_timeout` to answer it, if that is longer,
        /// while a write is blocked, while data waits in the socket, or when you have sent 256 KiB since you last heard
        /// from it. That wait stands still while the peer is seen to take your data.
        pub fn keepalive_timeout(mut self, timeout: std::time::Duration) -> Self {
            self.config.keepalive_timeout = timeout;
            self
        }

        /// Fails the connection when the peer takes none of a write for this long; `None` waits for ever.
        /// Default: 60 s.
        ///
        /// On Linux, the connection checks once a second whether its TCP socket has drained, so the error can come a
        /// second late. [The guide](crate::manual::connections#how-a-slow-peer-is-judged) says how slow a peer may be.
        pub fn write_timeout(mut self, timeout: impl Into<Option<std::time::Duration>>) -> Self {
            self.config.write_timeout = timeout.into();
            self
        }

        /// Whether to set `TCP_NODELAY` on transports that are a Tokio `TcpStream`, so that small messages leave at
        /// once. Default: `true`.
        pub fn tcp_nodelay(mut self, enabled: bool) -> Self {
            self.config.nodelay = enabled;
            self
        }

        /// Turns on permessage-deflate compression with peers that agree to it. Default: off.
        #[cfg(feature = "deflate")]
        pub fn deflate(mut self, deflate: $crate::Deflate) -> Self {
            self.config.deflate = Some(deflate);
            self
        }
    };
}
pub(crate) use shared_settings;
