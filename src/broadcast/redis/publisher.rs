//! The task that sends one shard its messages.

use std::sync::Arc;
use std::time::Duration;

use redis::{Cmd, Pipeline, Value};
use tokio::time::{Instant, sleep, sleep_until};

use super::connection::{Backoff, Connection, HEARTBEAT, refusal};
use super::envelope::{self, Stamp};
use super::shared::Shared;
use super::state::{Outgoing, Server, Side};
use crate::error::{RedisError, RedisErrorKind};

/// Time for the supervisor to learn where redirected messages belong.
const AFTER_A_REDIRECT: Duration = Duration::from_millis(25);

pub(super) async fn run(shared: Arc<Shared>, server: Arc<Server>) {
    let mut backoff = Backoff::new();
    while shared.state().has_shard(server.id) {
        if let Err(error) = publish(&shared, &server).await {
            shared.state().down(server.id, Side::Publisher, &error);
            backoff.wait().await;
        }
    }
}

/// Returns when the connection fails or the shard has gone.
async fn publish(shared: &Shared, server: &Server) -> Result<(), RedisError> {
    let mut connection = Connection::open(&shared.settings, &server.endpoint).await?;
    loop {
        // A replica takes messages without complaint, and its primary's listeners never hear them.
        if connection.greet().await?.is_replica {
            return Err(RedisError::at(&server.endpoint, RedisErrorKind::Refused, "it is a replica"));
        }
        shared.state().up(server.id, Side::Publisher);
        let next_heartbeat = Instant::now() + HEARTBEAT;
        while Instant::now() < next_heartbeat {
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
    }
}

async fn send(
    shared: &Shared,
    server: &Server,
    connection: &mut Connection<'_>,
    batch: Vec<Outgoing>,
) -> Result<(), RedisError> {
    let replies = connection.ask_all(&commands(shared, server, &batch)).await;
    let outcome = |reply: &Value| match reply {
        Value::ServerError(error) => Err(refusal(&server.endpoint, error)),
        _ => Ok(()),
    };
    let outcomes = match &replies {
        Ok(replies) => replies.iter().map(outcome).collect(),
        Err(error) => vec![Err(error.clone()); batch.len()],
    };
    if shared.state().settle(server.id, batch, outcomes) {
        sleep(AFTER_A_REDIRECT).await;
    }
    replies.map(drop)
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
