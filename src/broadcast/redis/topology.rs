//! Which server carries which channel.

use std::ops::RangeInclusive;

use redis::Value;

use super::connection::{Connection, refusal, text};
use super::endpoint::Endpoint;
use super::opening::Peer;
use super::settings::Settings;
use crate::error::{RedisError, RedisErrorKind};

pub(super) const SLOTS: usize = 16_384;

#[derive(Default)]
pub(super) struct Topology {
    pub(super) is_cluster: bool,
    /// Each range of slots, with its primary. There is at least one range.
    pub(super) ranges: Vec<(RangeInclusive<usize>, Endpoint)>,
    pub(super) replicas: Vec<Endpoint>,
}

impl Topology {
    pub(super) fn single(server: &Endpoint) -> Self {
        Self { ranges: vec![(0..=0, server.clone())], ..Self::default() }
    }

    pub(super) async fn ask(settings: &Settings, server: &Endpoint) -> Result<Self, RedisError> {
        let unusable = |why| RedisError::at(server, RedisErrorKind::Refused, why);
        let (mut connection, greeting) = Connection::open(settings, server, Peer::Server).await?;
        if !greeting.is_cluster {
            // Several seeds must be a cluster. Otherwise nodes could choose different servers, and not hear each other.
            let is_the_only_one = settings.seeds.iter().all(|seed| seed == server);
            return is_the_only_one.then(|| Self::single(server)).ok_or_else(|| unusable("it is not in a cluster"));
        }
        match connection.ask(redis::cmd("CLUSTER").arg("SLOTS").take()).await? {
            Value::ServerError(error) => Err(refusal(server, &error)),
            reply => Self::parse(&reply, server).ok_or_else(|| unusable("it knows of no usable slots")),
        }
    }

    fn parse(reply: &Value, asked: &Endpoint) -> Option<Self> {
        let mut topology = Self { is_cluster: true, ..Self::default() };
        for range in reply.as_sequence()? {
            let [Value::Int(first), Value::Int(last), primary, replicas @ ..] = range.as_sequence()? else {
                return None;
            };
            let slot = |number: &i64| usize::try_from(*number).ok().filter(|slot| *slot < SLOTS);
            topology.ranges.push((slot(first)?..=slot(last)?, member(primary, asked)?));
            for replica in replicas.iter().filter_map(|replica| member(replica, asked)) {
                if !topology.replicas.contains(&replica) {
                    topology.replicas.push(replica);
                }
            }
        }
        (!topology.ranges.is_empty()).then_some(topology)
    }
}

fn member(description: &Value, asked: &Endpoint) -> Option<Endpoint> {
    let [host, Value::Int(port), ..] = description.as_sequence()? else { return None };
    // Redis leaves the host empty to mean the one that was asked.
    let host = text(host).filter(|host| !host.is_empty()).or(asked.host())?;
    Some(Endpoint::Tcp(host.to_owned(), u16::try_from(*port).ok()?))
}

/// The slot of a topic's channel: the CRC-16/XMODEM of its name, or of its hash tag. A prefix holds no braces.
pub(super) fn slot(prefix: &str, topic: &str) -> usize {
    let tag = topic.split_once('{').and_then(|(_, rest)| rest.split_once('}')).filter(|(tag, _)| !tag.is_empty());
    let (start, rest) = tag.map_or((prefix, topic), |(tag, _)| ("", tag));
    let shift = |crc: u16, _| if crc & 0x8000 == 0 { crc << 1 } else { (crc << 1) ^ 0x1021 };
    let crc = start.bytes().chain(rest.bytes()).fold(0, |crc, byte| (0..8).fold(crc ^ (u16::from(byte) << 8), shift));
    usize::from(crc) % SLOTS
}
