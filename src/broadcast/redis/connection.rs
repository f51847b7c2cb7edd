//! A connection for commands and their replies, and what all connections have in common.

use std::error::Error;
use std::io;
use std::pin::Pin;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, Pipeline, RedisConnectionInfo, ServerError, Value};
use tokio::time::{Instant, sleep, timeout};

use super::endpoint::Endpoint;
use super::opening::{self, Greeting, Peer};
use super::settings::Settings;
use crate::error::{RedisError, RedisErrorKind};

/// How often a connection is tested.
pub(super) const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// How often a node makes sure that its URL still leads to the primary that it uses. Each time costs a connection.
pub(super) const RECHECK_INTERVAL: Duration = Duration::from_secs(2);

/// A connection for commands. After any error it must be dropped, since replies may be out of step.
pub(super) struct Connection<'a> {
    settings: &'a Settings,
    endpoint: &'a Endpoint,
    requests: MultiplexedConnection,
    /// Does the I/O, and ends when the connection does.
    driver: Pin<Box<dyn Future<Output = ()> + Send>>,
}

impl<'a> Connection<'a> {
    pub(super) async fn open(
        settings: &'a Settings,
        endpoint: &'a Endpoint,
        peer: Peer,
    ) -> Result<(Self, Greeting), RedisError> {
        let (stream, greeting) = opening::open(settings, endpoint, peer).await?;
        let info = RedisConnectionInfo::default().set_skip_set_lib_name();
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        let opening = MultiplexedConnection::new_with_config(&info, stream, config);
        let (requests, driver) = with_timeout(settings.timeout, endpoint, opening).await?;
        Ok((Self { settings, endpoint, requests, driver: Box::pin(driver) }, greeting))
    }

    pub(super) async fn greet(&mut self) -> Result<Greeting, RedisError> {
        Greeting::parse(self.endpoint, &self.ask(Greeting::request()).await?)
    }

    pub(super) async fn ask(&mut self, command: Cmd) -> Result<Value, RedisError> {
        Ok(self.ask_all(redis::pipe().add_command(command)).await?.pop().unwrap_or(Value::Nil))
    }

    /// Gives one reply for each command, with the server's errors among them.
    pub(super) async fn ask_all(&mut self, commands: &Pipeline) -> Result<Vec<Value>, RedisError> {
        let replies = self.requests.send_packed_commands(commands, 0, commands.len());
        tokio::select! {
            biased;
            // The driver is polled first, so that replies which have arrived beat the timeout if this task runs late.
            () = &mut self.driver => Err(connection_ended(self.endpoint)),
            replies = with_timeout(self.settings.timeout, self.endpoint, replies) => replies,
        }
    }

    /// Waits until the connection breaks.
    pub(super) async fn broken(&mut self) -> RedisError {
        self.driver.as_mut().await;
        connection_ended(self.endpoint)
    }
}

/// The waits between attempts to connect, which double from 25 ms to a second.
pub(super) struct Backoff {
    limit: Duration,
    attempted: Instant,
}

impl Backoff {
    const FIRST: Duration = Duration::from_millis(25);
    const LONGEST: Duration = Duration::from_secs(1);

    pub(super) fn new() -> Self {
        Self { limit: Self::FIRST, attempted: Instant::now() }
    }

    pub(super) async fn wait(&mut self) {
        if self.attempted.elapsed() > Self::LONGEST {
            self.limit = Self::FIRST;
        }
        sleep(crate::runtime::random_duration(self.limit / 2..=self.limit)).await;
        *self = Self { limit: Self::LONGEST.min(self.limit * 2), attempted: Instant::now() };
    }
}

pub(super) async fn with_timeout<T, E: Error + Send + Sync + 'static>(
    limit: Duration,
    endpoint: &Endpoint,
    io: impl Future<Output = Result<T, E>>,
) -> Result<T, RedisError> {
    match timeout(limit, io).await {
        Ok(outcome) => outcome.map_err(|error| RedisError::at(endpoint, RedisErrorKind::Connection, error)),
        Err(_) => Err(RedisError::at(endpoint, RedisErrorKind::TimedOut, format!("waited for {limit:?}"))),
    }
}

pub(super) fn refusal(endpoint: &Endpoint, error: &ServerError) -> RedisError {
    let kind = match error.code() {
        "MOVED" | "ASK" | "TRYAGAIN" => RedisErrorKind::Moved,
        "NOAUTH" => return RedisError::at(endpoint, RedisErrorKind::Authentication, "the URL has no password"),
        _ => RedisErrorKind::Refused,
    };
    RedisError::at(endpoint, kind, format!("{} {}", error.code(), error.details().unwrap_or_default()))
}

pub(super) fn text(value: &Value) -> Option<&str> {
    match value {
        Value::BulkString(bytes) => str::from_utf8(bytes).ok(),
        Value::SimpleString(text) => Some(text),
        _ => None,
    }
}

pub(super) fn connection_ended(endpoint: &Endpoint) -> RedisError {
    RedisError::at(
        endpoint,
        RedisErrorKind::Connection,
        io::Error::new(io::ErrorKind::UnexpectedEof, "the connection ended"),
    )
}
