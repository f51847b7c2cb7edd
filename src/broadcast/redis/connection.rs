//! A connection for commands and their replies, and what all connections have in common.

use std::error::Error;
use std::pin::Pin;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, Pipeline, RedisConnectionInfo, ServerError, Value};
use tokio::time::{Instant, sleep, timeout};

use super::endpoint::Endpoint;
use super::settings::Settings;
use crate::error::{RedisError, RedisErrorKind};

/// How often a connection is tested.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(1);

/// After any error it must be dropped.
pub(super) struct Connection<'a> {
    settings: &'a Settings,
    endpoint: &'a Endpoint,
    requests: MultiplexedConnection,
    /// Does the I/O, and ends when the connection does.
    driver: Pin<Box<dyn Future<Output = ()> + Send>>,
}

/// What a server says of itself.
#[derive(Default)]
pub(super) struct Greeting {
    pub(super) is_cluster: bool,
    pub(super) is_replica: bool,
}

impl<'a> Connection<'a> {
    pub(super) async fn open(settings: &'a Settings, endpoint: &'a Endpoint) -> Result<Self, RedisError> {
        let stream = within(settings.timeout, endpoint, settings.dialler.dial(endpoint)).await?;
        let info = RedisConnectionInfo::default().set_skip_set_lib_name();
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        let opening = MultiplexedConnection::new_with_config(&info, stream, config);
        let (requests, driver) = within(settings.timeout, endpoint, opening).await?;
        let mut connection = Self { settings, endpoint, requests, driver: Box::pin(driver) };
        if let Some(login) = settings.dialler.login() {
            check_login(endpoint, &connection.ask(login).await?)?;
        }
        Ok(connection)
    }

    /// `HELLO` needs no permission. A server that is too old to know it is too old for sharded pub/sub as well.
    pub(super) async fn greet(&mut self) -> Result<Greeting, RedisError> {
        let reply = self.ask(redis::cmd("HELLO").arg(2).take()).await?;
        if let Value::ServerError(error) = &reply {
            return if error.code() == "ERR" { Ok(Greeting::default()) } else { Err(refusal(self.endpoint, error)) };
        }
        let has = |key: &str, value: &str| {
            reply
                .as_map_iter()
                .into_iter()
                .flatten()
                .any(|pair| (text(pair.0), text(pair.1)) == (Some(key), Some(value)))
        };
        Ok(Greeting { is_cluster: has("mode", "cluster"), is_replica: has("role", "replica") })
    }

    pub(super) async fn ask(&mut self, command: Cmd) -> Result<Value, RedisError> {
        Ok(self.ask_all(redis::pipe().add_command(command)).await?.pop().unwrap_or(Value::Nil))
    }

    /// Gives one reply for each command, with the server's errors among them.
    pub(super) async fn ask_all(&mut self, commands: &Pipeline) -> Result<Vec<Value>, RedisError> {
        let replies = self.requests.send_packed_commands(commands, 0, commands.len());
        tokio::select! {
            biased;
            // First, so that replies which have arrived count even if this task runs late.
            () = &mut self.driver => Err(ended(self.endpoint)),
            replies = within(self.settings.timeout, self.endpoint, replies) => replies,
        }
    }

    /// Waits until the connection breaks.
    pub(super) async fn broken(&mut self) -> RedisError {
        self.driver.as_mut().await;
        ended(self.endpoint)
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
        sleep(rand::random_range(self.limit / 2..=self.limit)).await;
        *self = Self { limit: Self::LONGEST.min(self.limit * 2), attempted: Instant::now() };
    }
}

pub(super) async fn within<T, E: Error + Send + Sync + 'static>(
    limit: Duration,
    endpoint: &Endpoint,
    io: impl Future<Output = Result<T, E>>,
) -> Result<T, RedisError> {
    match timeout(limit, io).await {
        Ok(outcome) => outcome.map_err(|error| RedisError::at(endpoint, RedisErrorKind::Connection, error)),
        Err(_) => Err(RedisError::at(endpoint, RedisErrorKind::TimedOut, format!("waited for {limit:?}"))),
    }
}

/// Keeps only the code of a refusal, since a server that does not know the command quotes its arguments.
pub(super) fn check_login(endpoint: &Endpoint, reply: &Value) -> Result<(), RedisError> {
    let Value::ServerError(error) = reply else { return Ok(()) };
    Err(RedisError::at(endpoint, RedisErrorKind::Authentication, error.code()))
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

pub(super) fn ended(endpoint: &Endpoint) -> RedisError {
    RedisError::at(endpoint, RedisErrorKind::Connection, "the connection ended")
}
