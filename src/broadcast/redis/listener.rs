//! The task that subscribes to one shard's topics, and hands their messages to this node's subscribers.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use redis::Value;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::task::coop::consume_budget;
use tokio::time::{Instant, sleep, timeout_at};

use super::connection::{Backoff, HEARTBEAT, check_login, ended, refusal, within};
use super::envelope;
use super::pacing::Pacer;
use super::replies::{self, Reply};
use super::shared::Shared;
use super::state::{Change, Server, Side};
use crate::error::{RedisError, RedisErrorKind};
use crate::lock::lock;

const READ_SIZE: usize = 64 << 10;

pub(super) async fn run(shared: Arc<Shared>, server: Arc<Server>) {
    let mut backoff = Backoff::new();
    while shared.state().has_shard(server.id) {
        let (pong, is_only_ping, refusal, refused) = Default::default();
        let listener = Listener { shared: &shared, server: &server, pong, is_only_ping, refusal, refused };
        if let Err(error) = listener.listen().await {
            // A refusal that went unanswered by a pong says more than the silence or the end that followed it.
            let error = lock(&listener.refusal).take().unwrap_or(error);
            shared.state().down(server.id, Side::Listener, &error);
            backoff.wait().await;
        }
    }
}

/// One connection.
struct Listener<'a> {
    shared: &'a Shared,
    server: &'a Server,
    /// Each round of requests ends with a ping.
    pong: Notify,
    /// Whether this round has nothing else, so that an error means that no pong will come.
    is_only_ping: AtomicBool,
    /// The last error that the server gave in this round.
    refusal: Mutex<Option<RedisError>>,
    refused: Notify,
}

impl Listener<'_> {
    /// Returns when the connection fails or the shard has gone.
    async fn listen(&self) -> Result<(), RedisError> {
        let (settings, endpoint) = (&self.shared.settings, &self.server.endpoint);
        let mut stream = within(settings.timeout, endpoint, settings.dialler.dial(endpoint)).await?;
        if let Some(login) = settings.dialler.login() {
            self.write(&mut stream, &login.get_packed_command()).await?;
            let mut decoder = Default::default();
            let reply = redis::parse_redis_value_async(&mut decoder, &mut stream);
            check_login(endpoint, &within(settings.timeout, endpoint, reply).await?)?;
        }
        let (input, output) = tokio::io::split(stream);
        tokio::select! {
            biased;
            outcome = self.request(output) => outcome,
            outcome = self.receive(input) => outcome,
        }
    }

    async fn request(&self, mut output: impl AsyncWrite + Unpin) -> Result<(), RedisError> {
        let id = self.server.id;
        // The kernel accepts connections even for a server that is frozen.
        self.round(&mut output, &[]).await?;
        self.shared.state().resubscribe(id);
        let (mut refused, mut next_heartbeat) = (Vec::new(), Instant::now());
        loop {
            let is_heartbeat = Instant::now() >= next_heartbeat;
            let retries = if is_heartbeat { std::mem::take(&mut refused) } else { Vec::new() };
            let Some(changes) = self.shared.state().take_changes(id, retries.into_iter()) else { return Ok(()) };
            if is_heartbeat {
                next_heartbeat = Instant::now() + HEARTBEAT;
            } else if changes.is_empty() {
                let _ = timeout_at(next_heartbeat, self.server.has_changes.notified()).await;
                continue;
            }
            let refusal = self.round(&mut output, &changes).await?;
            refused.extend(self.shared.state().end_round(id, changes, refusal));
        }
    }

    /// Sends `changes` and waits for their answers. Each topic has a command of its own, so that it is refused alone.
    async fn round(
        &self,
        output: &mut (impl AsyncWrite + Unpin),
        changes: &[Change],
    ) -> Result<Option<RedisError>, RedisError> {
        let verbs = if self.server.is_cluster { ["SUNSUBSCRIBE", "SSUBSCRIBE"] } else { ["UNSUBSCRIBE", "SUBSCRIBE"] };
        let mut packed = Vec::new();
        for Change { topic, is_wanted } in changes {
            let channel = format!("{}{topic}", self.shared.settings.prefix);
            redis::cmd(verbs[usize::from(*is_wanted)]).arg(channel).write_packed_command(&mut packed);
        }
        redis::cmd("PING").write_packed_command(&mut packed);
        self.is_only_ping.store(changes.is_empty(), Ordering::Relaxed);
        let refused = self.refused.notified();
        self.write(output, &packed).await?;
        drop(packed);
        // An error does not say what it answers. If that was the ping, no pong will come, and messages may keep the
        // connection from falling silent.
        let given_up = async {
            refused.await;
            sleep(self.shared.settings.timeout).await;
        };
        tokio::select! {
            biased;
            () = self.pong.notified() => Ok(lock(&self.refusal).take()),
            () = given_up => Err(RedisError::new(RedisErrorKind::TimedOut)),
        }
    }

    async fn write(&self, output: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> Result<(), RedisError> {
        let writing = async {
            output.write_all(bytes).await?;
            output.flush().await
        };
        within(self.shared.settings.timeout, &self.server.endpoint, writing).await
    }

    async fn receive(&self, mut input: impl AsyncRead + Unpin) -> Result<(), RedisError> {
        let (endpoint, silence) = (&self.server.endpoint, HEARTBEAT + self.shared.settings.timeout);
        let broken = |error| RedisError::at(endpoint, RedisErrorKind::Connection, error);
        let (mut buffer, mut pacer) = (Vec::new(), Pacer::new());
        loop {
            buffer.reserve(READ_SIZE);
            // Only silence is timed, since a pong may be far behind in a burst of messages.
            if within(silence, endpoint, input.read_buf(&mut buffer)).await? == 0 {
                return Err(ended(endpoint));
            }
            let mut used = 0;
            while let Some((reply, len)) = replies::parse(&buffer[used..]).map_err(broken)? {
                self.handle(reply, &mut pacer).await?;
                used += len;
                consume_budget().await;
            }
            buffer.drain(..used);
            if buffer.is_empty() {
                buffer.shrink_to(2 * READ_SIZE);
            }
        }
    }

    async fn handle(&self, reply: Reply<'_>, pacer: &mut Pacer) -> Result<(), RedisError> {
        match reply {
            Reply::Line(Value::ServerError(error)) => {
                let error = refusal(&self.server.endpoint, &error);
                if self.is_only_ping.load(Ordering::Relaxed) {
                    return Err(error);
                }
                *lock(&self.refusal) = Some(error);
                self.refused.notify_waiters();
            }
            Reply::Line(_) | Reply::Push([b"pong", ..]) => self.pong.notify_one(),
            Reply::Push([kind, channel, payload]) => {
                let topic = channel.strip_prefix(self.shared.settings.prefix.as_bytes()).map(str::from_utf8);
                let (Some(Ok(topic)), id) = (topic, self.server.id) else { return Ok(()) };
                match kind {
                    b"message" | b"smessage" => self.deliver(topic, payload, pacer).await,
                    b"subscribe" | b"ssubscribe" => self.shared.state().subscribed(id, topic),
                    b"unsubscribe" | b"sunsubscribe" => self.shared.state().unsubscribed(id, topic),
                    _ => {}
                }
            }
        }
        Ok(())
    }

    async fn deliver(&self, topic: &str, payload: &[u8], pacer: &mut Pacer) {
        let Some((stamp, message)) = envelope::open(payload) else {
            return self.shared.state().reports.skipped += 1;
        };
        // This node's own messages were delivered when they were published.
        if stamp.node == self.shared.node {
            return;
        }
        let subscribers = self.shared.state().admit(self.server.id, topic, stamp);
        if let Some(subscribers) = subscribers {
            pacer.deliver(&subscribers, message.into()).await;
        }
    }
}
