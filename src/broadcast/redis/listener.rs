//! The task that subscribes to one shard's topics, and hands their messages to this node's subscribers.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use redis::Value;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, WriteHalf};
use tokio::sync::Notify;
use tokio::task::coop::consume_budget;
use tokio::time::{Instant, sleep, timeout_at};

use super::connection::{Backoff, HEARTBEAT_INTERVAL, RECHECK_INTERVAL, connection_ended, refusal, with_timeout};
use super::endpoint::Stream;
use super::envelope;
use super::opening::{self, Peer};
use super::pacing::Pacer;
use super::probe::Probe;
use super::publisher::Publisher;
use super::replies::{self, Reply};
use super::shared::Shared;
use super::state::{Change, Server, Side};
use crate::error::{RedisError, RedisErrorKind};
use crate::lock::lock;

const READ_SIZE: usize = 64 << 10;

pub(super) async fn run(shared: Arc<Shared>, server: Arc<Server>, publisher: Publisher) {
    let mut backoff = Backoff::new();
    loop {
        match listen(&shared, &server, &publisher).await {
            Ok(()) => return,
            Err(Fault::Broken(error)) => shared.state().down(server.id, Side::Listener, &error),
            Err(Fault::ProbeLost) => {
                let error = shared.state().probe_lost(&server);
                return publisher.reconnect(error).await;
            }
        }
        backoff.wait().await;
    }
}

enum Fault {
    Broken(RedisError),
    /// Either connection may be the one that is on the wrong server.
    ProbeLost,
}

impl From<RedisError> for Fault {
    fn from(error: RedisError) -> Self {
        Self::Broken(error)
    }
}

/// Returns when the connection fails or the shard has gone.
async fn listen(shared: &Shared, server: &Server, publisher: &Publisher) -> Result<(), Fault> {
    let (stream, greeting) = opening::open(&shared.settings, &server.endpoint, Peer::Server).await?;
    shared.state().expect_primary(server, &greeting)?;
    let (input, output) = tokio::io::split(stream);
    let (output, probe) = (output.into(), Probe::new(&shared.settings));
    let (pong, is_only_ping, refusal, refused) = Default::default();
    let listener = Listener { shared, server, output, probe, pong, is_only_ping, refusal, refused };
    let outcome = tokio::select! {
        biased;
        outcome = listener.request(publisher) => outcome,
        outcome = listener.receive(input) => outcome.map_err(Fault::Broken),
    };
    // If the server gave an error and then fell silent or hung up, that error is the better explanation.
    outcome.map_err(|fault| lock(&listener.refusal).take().map_or(fault, Fault::Broken))
}

/// One listening connection. It sends commands in rounds, and ends each round with a `PING` to learn when all of its
/// commands have been answered.
struct Listener<'a> {
    shared: &'a Shared,
    server: &'a Server,
    /// Locked for the length of a round.
    output: tokio::sync::Mutex<WriteHalf<Box<dyn Stream>>>,
    probe: Probe,
    /// Notified by the pong that ends a round.
    pong: Notify,
    /// Whether the round is only its ping. An error must then be the answer to that, and no pong will come.
    is_only_ping: AtomicBool,
    /// The last error that the server gave in this round.
    refusal: Mutex<Option<RedisError>>,
    /// Notified when `refusal` is set.
    refused: Notify,
}

impl Listener<'_> {
    async fn request(&self, publisher: &Publisher) -> Result<(), Fault> {
        // A round that is only a ping finds out at once whether the server refuses pings.
        self.round(Vec::new()).await?;
        if let Some(error) = self.probe_through_publisher(publisher).await? {
            tracing::warn!(%error, "the hub cannot probe Redis, so it may miss a failover");
            return Ok(self.follow_topics().await?);
        }
        tokio::select! {
            biased;
            outcome = self.follow_topics() => Ok(outcome?),
            // A cluster needs no further probes, since it names its primaries. It would also send each to all members.
            outcome = self.probe_periodically(), if !self.server.is_cluster => outcome,
        }
    }

    /// Checks that what this node publishes arrives here. Returns the server's refusal, if it allows no probes.
    async fn probe_through_publisher(&self, publisher: &Publisher) -> Result<Option<RedisError>, Fault> {
        if let Some(refusal) = self.round(self.probe.subscription().get_packed_command()).await? {
            return Ok(Some(refusal));
        }
        match publisher.ask(self.probe.next()).await {
            Value::ServerError(error) => Ok(Some(refusal(&self.server.endpoint, &error))),
            _ => self.expect_probe().await.map(|()| None),
        }
    }

    /// Checks that what a newly started node would publish arrives here, which fails once the address has moved.
    async fn probe_periodically(&self) -> Result<(), Fault> {
        loop {
            sleep(RECHECK_INTERVAL).await;
            if self.probe.send_on_new_connection(&self.shared.settings, &self.server.endpoint).await {
                self.expect_probe().await?;
            }
        }
    }

    /// A late probe may just be queued behind a burst. It is lost only once a later ping has been answered.
    async fn expect_probe(&self) -> Result<(), Fault> {
        if !self.probe.arrives_within(HEARTBEAT_INTERVAL).await {
            self.round(Vec::new()).await?;
        }
        if self.probe.has_arrived() { Ok(()) } else { Err(Fault::ProbeLost) }
    }

    async fn follow_topics(&self) -> Result<(), RedisError> {
        let id = self.server.id;
        self.shared.state().resubscribe(id);
        let (mut refused, mut next_heartbeat) = (Vec::new(), Instant::now());
        loop {
            let is_heartbeat = Instant::now() >= next_heartbeat;
            let retries = if is_heartbeat { std::mem::take(&mut refused) } else { Vec::new() };
            let Some(changes) = self.shared.state().take_changes(id, retries.into_iter()) else { return Ok(()) };
            if is_heartbeat {
                next_heartbeat = Instant::now() + HEARTBEAT_INTERVAL;
            } else if changes.is_empty() {
                let _ = timeout_at(next_heartbeat, self.server.has_changes.notified()).await;
                continue;
            }
            let refusal = self.round(self.pack(&changes)).await?;
            refused.extend(self.shared.state().end_round(id, changes, refusal));
        }
    }

    /// Each topic has a command of its own, so that one forbidden topic does not fail the others.
    fn pack(&self, changes: &[Change]) -> Vec<u8> {
        let verbs = if self.server.is_cluster { ["SUNSUBSCRIBE", "SSUBSCRIBE"] } else { ["UNSUBSCRIBE", "SUBSCRIBE"] };
        let mut packed = Vec::new();
        for Change { topic, is_wanted } in changes {
            let channel = format!("{}{topic}", self.shared.settings.prefix);
            redis::cmd(verbs[usize::from(*is_wanted)]).arg(channel).write_packed_command(&mut packed);
        }
        packed
    }

    /// Sends the `packed` commands, waits for their answers, and gives the last refusal among them.
    async fn round(&self, mut packed: Vec<u8>) -> Result<Option<RedisError>, RedisError> {
        let mut output = self.output.lock().await;
        self.is_only_ping.store(packed.is_empty(), Ordering::Relaxed);
        redis::cmd("PING").write_packed_command(&mut packed);
        let refused = self.refused.notified();
        let writing = async {
            output.write_all(&packed).await?;
            output.flush().await
        };
        with_timeout(self.shared.settings.timeout, &self.server.endpoint, writing).await?;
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

    async fn receive(&self, mut input: impl AsyncRead + Unpin) -> Result<(), RedisError> {
        let (endpoint, silence) = (&self.server.endpoint, HEARTBEAT_INTERVAL + self.shared.settings.timeout);
        let broken = |error| RedisError::at(endpoint, RedisErrorKind::Connection, error);
        let (mut buffer, mut pacer) = (Vec::new(), Pacer::new(self.shared.max_delay));
        loop {
            buffer.reserve(READ_SIZE);
            // The timeout is on any input and not on the pong, which may be far behind in a burst of messages.
            if with_timeout(silence, endpoint, input.read_buf(&mut buffer)).await? == 0 {
                return Err(connection_ended(endpoint));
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
            if !self.probe.note_if_probe(topic, payload) {
                self.shared.state().reports.skipped += 1;
            }
            return;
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
