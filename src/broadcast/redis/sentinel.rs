//! Asks Sentinels which server is the primary.

use std::sync::Arc;

use redis::Value;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::connection::{Connection, HEARTBEAT_INTERVAL, refusal, text};
use super::endpoint::Endpoint;
use super::opening::Peer;
use super::settings::Settings;
use super::shared::Shared;
use super::topology::Topology;
use crate::error::{RedisError, RedisErrorKind};

/// Follows the primary that has the name `name`.
pub(super) struct Sentinels<'a> {
    shared: &'a Arc<Shared>,
    name: &'a str,
    followed: Option<Answer>,
}

struct Answer {
    primary: Endpoint,
    /// The Sentinels' `config-epoch`, which each failover raises.
    epoch: u64,
}

impl<'a> Sentinels<'a> {
    pub(super) fn new(shared: &'a Arc<Shared>) -> Option<Self> {
        Some(Self { shared, name: &shared.settings.access.sentinel.as_ref()?.primary_name, followed: None })
    }

    pub(super) async fn discover(&mut self) -> Result<Topology, RedisError> {
        let answer = self.latest_answer().await?;
        // A lower epoch comes from Sentinels that are behind, or from ones that were all set up anew. So it is believed
        // only once the primary that the hub follows has failed.
        let newer = self.followed.take().filter(|it| it.epoch > answer.epoch && !self.shared.state().has_outage());
        Ok(Topology::single(&self.followed.insert(newer.unwrap_or(answer)).primary))
    }

    /// Asks all Sentinels, because one that was cut off during a failover still names the old primary. If all fail,
    /// returns the first refusal in the URL's order, or else the first error.
    async fn latest_answer(&self) -> Result<Answer, RedisError> {
        let mut asking = JoinSet::new();
        for index in 0..self.shared.settings.seeds.len() {
            let (shared, name) = (Arc::clone(self.shared), self.name.to_owned());
            asking.spawn(async move { (index, ask(&shared.settings, &shared.settings.seeds[index], &name).await) });
        }
        let mut errors = Vec::new();
        while let Some(Ok((index, outcome))) = asking.join_next().await {
            match outcome {
                Ok(first) => return Ok(latest_of(first, index, asking).await),
                Err(error) => errors.push((index, error)),
            }
        }
        let is_away =
            |error: &RedisError| matches!(error.kind(), RedisErrorKind::Connection | RedisErrorKind::TimedOut);
        let first = errors.into_iter().min_by_key(|(index, error)| (is_away(error), *index));
        Err(first.map_or_else(|| RedisError::new(RedisErrorKind::Stopped), |(_, error)| error))
    }
}

/// Waits briefly for the other Sentinels, and returns the answer with the highest epoch. A tie goes to the Sentinel
/// that comes first in the URL, so that all nodes choose alike.
async fn latest_of(first: Answer, index: usize, mut others: JoinSet<(usize, Result<Answer, RedisError>)>) -> Answer {
    let (mut latest, mut latest_index, deadline) = (first, index, Instant::now() + HEARTBEAT_INTERVAL);
    while let Ok(Some(Ok((index, outcome)))) = timeout_at(deadline, others.join_next()).await {
        if let Ok(answer) = outcome
            && (answer.epoch > latest.epoch || answer.epoch == latest.epoch && index < latest_index)
        {
            (latest, latest_index) = (answer, index);
        }
    }
    latest
}

async fn ask(settings: &Settings, sentinel: &Endpoint, name: &str) -> Result<Answer, RedisError> {
    let (mut connection, _) = Connection::open(settings, sentinel, Peer::Sentinel).await?;
    // `MASTER` has an address too, but keeps the old one until a failover is complete. It is asked first, so that a
    // new epoch never comes with the old address.
    let mut questions = redis::pipe();
    questions.cmd("SENTINEL").arg("MASTER").arg(name).cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(name);
    let replies = connection.ask_all(&questions).await?;
    let answer = match &replies[..] {
        [_, Value::ServerError(error)] => return Err(refusal(sentinel, error)),
        [details, address] => {
            parse_address(address).map(|it| Answer { primary: it, epoch: epoch(details).unwrap_or(0) })
        }
        _ => None,
    };
    answer
        .ok_or_else(|| RedisError::at(sentinel, RedisErrorKind::Refused, format!("it knows no primary named {name:?}")))
}

fn parse_address(reply: &Value) -> Option<Endpoint> {
    let [host, port] = reply.as_sequence()? else { return None };
    Some(Endpoint::Tcp(text(host)?.to_owned(), text(port)?.parse().ok()?))
}

fn epoch(details: &Value) -> Option<u64> {
    let (_, epoch) = details.as_map_iter()?.find(|(key, _)| text(key) == Some("config-epoch"))?;
    text(epoch)?.parse().ok()
}
