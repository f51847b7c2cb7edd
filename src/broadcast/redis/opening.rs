//! Opening a connection: logging in, and learning what kind of server it leads to.
//!
//! This is done on the bare stream. A server that turns a client away says why and hangs up at once, and the
//! `redis` crate's connection would report only the hanging up.

use std::io;

use redis::{Cmd, ServerError, Value};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::connection::{refusal, text, with_timeout};
use super::endpoint::{Endpoint, Stream};
use super::settings::Settings;
use crate::error::{RedisError, RedisErrorKind};

/// An answer to `HELLO` has some hundred bytes.
const MAX_ANSWER: usize = 64 << 10;
/// The first byte of a TLS alert.
const TLS_ALERT: u8 = 0x15;

/// What a server says of itself.
#[derive(Default)]
pub(super) struct Greeting {
    pub(super) is_cluster: bool,
    pub(super) is_replica: bool,
    is_sentinel: bool,
}

/// What is expected at an address.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Peer {
    Server,
    Sentinel,
}

pub(super) async fn open(
    settings: &Settings,
    endpoint: &Endpoint,
    peer: Peer,
) -> Result<(Box<dyn Stream>, Greeting), RedisError> {
    let mut opening = Opening { settings, endpoint, stream: endpoint.dial(settings).await? };
    let sentinel = settings.access.sentinel.as_ref().filter(|_| peer == Peer::Sentinel);
    let mut login = Ok(());
    if let Some(command) = sentinel.map_or(&settings.access.login, |sentinel| &sentinel.login).command()
        && let Value::ServerError(error) = opening.ask(&command).await?
    {
        login = Err(login_refusal(endpoint, &error));
    }
    // `HELLO` is sent even after a refused login. If this is the wrong kind of server, that is the more useful error.
    let greeting = opening.ask(&Greeting::request()).await.and_then(|reply| Greeting::parse(endpoint, &reply));
    let wrong_kind = |why| Err(RedisError::at(endpoint, RedisErrorKind::Refused, why));
    match (peer, greeting) {
        (Peer::Server, Ok(greeting)) if greeting.is_sentinel => {
            wrong_kind("it is a Sentinel, which needs a URL such as redis+sentinel://HOST:26379/NAME")
        }
        (Peer::Sentinel, Ok(greeting)) if !greeting.is_sentinel => {
            wrong_kind("it is not a Sentinel of version 6 or later")
        }
        (Peer::Sentinel, Err(error)) if error.kind() == RedisErrorKind::Authentication => {
            login.and(Err(RedisError::at(endpoint, error.kind(), "the URL has no `sentinel_password`")))
        }
        (_, greeting) => login.and(greeting).map(|greeting| (opening.stream, greeting)),
    }
}

impl Greeting {
    /// `HELLO` needs no permission. A server that is too old to know it is too old for sharded pub/sub as well.
    pub(super) fn request() -> Cmd {
        redis::cmd("HELLO").arg(2).take()
    }

    pub(super) fn parse(endpoint: &Endpoint, reply: &Value) -> Result<Self, RedisError> {
        if let Value::ServerError(error) = reply {
            // Any other error, such as that of a full server, says nothing of what the server is.
            let is_unknown = error.details().is_some_and(|details| details.starts_with("unknown command"));
            return if is_unknown { Ok(Self::default()) } else { Err(refusal(endpoint, error)) };
        }
        let has = |key: &str, value: &str| {
            let mut pairs = reply.as_map_iter().into_iter().flatten();
            pairs.any(|pair| (text(pair.0), text(pair.1)) == (Some(key), Some(value)))
        };
        let (is_cluster, is_sentinel) = (has("mode", "cluster"), has("mode", "sentinel"));
        Ok(Self { is_cluster, is_sentinel, is_replica: has("role", "replica") })
    }
}

struct Opening<'a> {
    settings: &'a Settings,
    endpoint: &'a Endpoint,
    stream: Box<dyn Stream>,
}

impl Opening<'_> {
    async fn ask(&mut self, command: &Cmd) -> Result<Value, RedisError> {
        let (limit, endpoint) = (self.settings.timeout, self.endpoint);
        with_timeout(limit, endpoint, async { Ok::<_, io::Error>(self.exchange(command).await) }).await?
    }

    async fn exchange(&mut self, command: &Cmd) -> Result<Value, RedisError> {
        // If the server has hung up, its reason can still be read.
        let _ = (self.stream.write_all(&command.get_packed_command()).await, self.stream.flush().await);
        let mut answer = Vec::with_capacity(512);
        let why = loop {
            match self.stream.read_buf(&mut answer).await {
                // In TLS 1.3 a server refuses a client's certificate only after the handshake, so that shows here.
                #[cfg(feature = "tls")]
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                    return Err(super::tls::failure(self.endpoint, error.into()));
                }
                Ok(1..) => {}
                _ if self.settings.access.is_secure || self.endpoint.host().is_none() => {
                    break "it hung up without an answer";
                }
                _ => break "it hung up without an answer; if this port has TLS, the URL must start with rediss://",
            }
            match redis::parse_redis_value(&answer) {
                Ok(reply) => return Ok(reply),
                Err(incomplete) if incomplete.is_io_error() && answer.len() < MAX_ANSWER => {}
                Err(_) if answer[0] == TLS_ALERT => break "this port has TLS, so the URL must start with rediss://",
                // The answer is not shown, since it may quote the password.
                Err(_) => break "it does not speak Redis's protocol",
            }
        };
        Err(RedisError::at(self.endpoint, RedisErrorKind::Connection, why))
    }
}

/// Repeats only the error's code. A server that does not know `AUTH` quotes the password in the rest.
fn login_refusal(endpoint: &Endpoint, error: &ServerError) -> RedisError {
    use RedisErrorKind::{Authentication, Refused};

    let says = |words| error.details().is_some_and(|details| details.contains(words));
    let (kind, why) = match error.code() {
        "WRONGPASS" => (Authentication, "the user or the password is wrong, or the user is turned off"),
        "DENIED" => (Refused, "it is in protected mode, and takes only clients on its own machine"),
        _ if says("unknown command") => (Authentication, "it does not know the command AUTH"),
        _ if says("without any password") => (Authentication, "the server has no password, and the URL has one"),
        _ if says("max number of clients") => (Refused, "max number of clients reached"),
        _ => (Authentication, "in answer to AUTH"),
    };
    RedisError::at(endpoint, kind, format!("{} {why}", error.code()))
}
