//! The task that sends one shard its messages.
//!
//! The shard's listener is restarted whenever this task connects again. The new connection may reach another server,
//! and a listener that stayed on the old one would hear nothing, or only what replication passes on.

use std::sync::Arc;
use std::time::Duration;

use redis::{Cmd, Pipeline, Value};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::connection::{Backoff, Connection, HEARTBEAT_INTERVAL, refusal};
use super::envelope::{self, Stamp};
use super::listener;
use super::opening::Peer;
use super::pacing;
use super::shared::Shared;
use super::state::{Outgoing, Server, Side};
use crate::error::{RedisError, RedisErrorKind};

/// Time for the supervisor to learn where redirected messages belong.
const PAUSE_AFTER_REDIRECT: Duration = Duration::from_millis(25);

/// The listener's handle on its shard's publisher, which serves these requests between batches.
pub(super) struct Publisher {
    requests: mpsc::Sender<Request>,
    server: Arc<Server>,
}

enum Request {
    Ask(Cmd, oneshot::Sender<Value>),
    Reconnect(RedisError),
}

impl Publisher {
    /// Never returns if the publisher's connection fails, because the listener that waits here is then dropped.
    pub(super) async fn ask(&self, command: Cmd) -> Value {
        let (sender, reply) = oneshot::channel();
        self.request(Request::Ask(command, sender)).await;
        match reply.await {
            Ok(reply) => reply,
            Err(_) => std::future::pending().await,
        }
    }

    pub(super) async fn reconnect(self, cause: RedisError) {
        self.request(Request::Reconnect(cause)).await;
    }

    async fn request(&self, request: Request) {
        let _ = self.requests.send(request).await;
        self.server.has_messages.notify_one();
    }
}

pub(super) async fn run(shared: Arc<Shared>, server: Arc<Server>) {
    let (mut backoff, mut listener) = (Backoff::new(), JoinSet::new());
    while shared.state().has_shard(server.id) {
        let outcome = publish(&shared, &server, &mut listener).await;
        listener.shutdown().await;
        if let Err(error) = outcome {
            shared.state().both_down(server.id, &error);
            backoff.wait().await;
        }
    }
}

/// Returns when the connection fails or the shard has gone.
async fn publish(shared: &Arc<Shared>, server: &Arc<Server>, listener: &mut JoinSet<()>) -> Result<(), RedisError> {
    let (mut connection, greeting) = Connection::open(&shared.settings, &server.endpoint, Peer::Server).await?;
    shared.state().expect_primary(server, &greeting)?;
    let (requests, mut from_listener) = mpsc::channel(1);
    let publisher = Publisher { requests, server: Arc::clone(server) };
    listener.spawn(listener::run(Arc::clone(shared), Arc::clone(server), publisher));
    loop {
        shared.state().up(server.id, Side::Publisher);
        let next_heartbeat = Instant::now() + HEARTBEAT_INTERVAL;
        while Instant::now() < next_heartbeat {
            match from_listener.try_recv() {
                Ok(Request::Ask(command, reply)) => _ = reply.send(connection.ask(command).await?),
                Ok(Request::Reconnect(cause)) => return Err(cause),
                Err(_) => {}
            }
            let Some(batch) = shared.state().take_batch(server.id) else { return Ok(()) };
            if !batch.is_empty() {
                send(shared, server, &mut connection, batch).await?;
                continue;
            }
            tokio::select! {
                biased;
                error = connection.broken() => return Err(error),
                () = server.has_messages.notified() => {}
                () = sleep_until(next_heartbeat) => {}
            }
        }
        let greeting = connection.greet().await?;
        shared.state().expect_primary(server, &greeting)?;
    }
}

async fn send(
    shared: &Shared,
    server: &Server,
    connection: &mut Connection<'_>,
    batch: Vec<Outgoing>,
) -> Result<(), RedisError> {
    let mut in_flight = InFlight { shared, server, batch };
    let replies = connection.ask_all(&commands(shared, server, &in_flight.batch)).await;
    let batch = std::mem::take(&mut in_flight.batch);
    let outcome = |reply: &Value| match reply {
        Value::ServerError(error) => Err(refusal(&server.endpoint, error)),
        _ => Ok(()),
    };
    let outcomes = match &replies {
        Ok(replies) => replies.iter().map(outcome).collect(),
        Err(error) => vec![Err(error.clone()); batch.len()],
    };
    if shared.max_delay.is_some() {
        note_remote_deliveries(shared, &batch, replies.as_deref().unwrap_or_default());
    }
    if shared.state().finish_batch(server.id, batch, outcomes) {
        sleep(PAUSE_AFTER_REDIRECT).await;
    }
    replies.map(drop)
}

/// Tells each message's topic whether it has members on other nodes, whom `max_delay` protects too.
fn note_remote_deliveries(shared: &Shared, batch: &[Outgoing], replies: &[Value]) {
    for (Outgoing { topic, message, .. }, reply) in batch.iter().zip(replies) {
        let Some(topic) = shared.state().topic(topic) else { continue };
        // Redis answers with the number of listeners that got the message, and this node's own is one of them.
        let has_other_nodes = matches!(reply, Value::Int(2..));
        topic.note_remote_delivery(has_other_nodes.then(|| pacing::earned_by(message, 1)));
    }
}

/// Reports its batch as lost if the task is dropped with its runtime before Redis has answered.
struct InFlight<'a> {
    shared: &'a Shared,
    server: &'a Server,
    batch: Vec<Outgoing>,
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        if !self.batch.is_empty() {
            let outcomes = vec![Err(RedisError::new(RedisErrorKind::Stopped)); self.batch.len()];
            self.shared.state().finish_batch(self.server.id, std::mem::take(&mut self.batch), outcomes);
        }
    }
}

fn commands(shared: &Shared, server: &Server, batch: &[Outgoing]) -> Pipeline {
    let (verb, prefix) = (if server.is_cluster { "SPUBLISH" } else { "PUBLISH" }, &shared.settings.prefix);
    let (mut commands, mut channel, mut sealed) = (Pipeline::with_capacity(batch.len()), prefix.clone(), Vec::new());
    for Outgoing { topic, message, sequence, .. } in batch {
        channel.replace_range(prefix.len().., topic);
        envelope::seal(Stamp { node: shared.node, sequence: *sequence }, message.message(), &mut sealed);
        let mut command = Cmd::with_capacity(3, verb.len() + channel.len() + sealed.len());
        command.arg(verb).arg(&channel).arg(&sealed);
        commands.add_command(command);
    }
    commands
}
