//! yawc. Its UTF-8 check is switched on and its size limits are raised, to match the other crates.

use std::sync::LazyLock;

use futures_util::StreamExt;
use tokio::sync::broadcast;
use yawc::frame::{Frame, OpCode};
use yawc::{CompressionLevel, DeflatePool, Options, Role, WebSocket};

use super::idioms::{self, CHANNEL_CAPACITY, Item};
use super::{Io, Setup, opening};
use crate::subjects::Idiom;
use crate::{Outcome, upgrade};

static TOPIC: LazyLock<broadcast::Sender<Frame>> = LazyLock::new(|| broadcast::Sender::new(CHANNEL_CAPACITY));
static POOL: LazyLock<DeflatePool> = LazyLock::new(|| DeflatePool::new(4));

pub async fn echo(io: impl Io, setup: &Setup) -> Outcome {
    let mut ws = open(io, setup).await?;
    idioms::echo(&mut ws, setup.is_tuned() && setup.workload.batch > 1).await
}

pub async fn split(io: impl Io, setup: &Setup) -> Outcome {
    idioms::relay(open(io, setup).await?.split(), setup.is_tuned()).await
}

pub async fn fan_out(io: impl Io, setup: &Setup) -> Outcome {
    idioms::fan_out(open(io, setup).await?.split(), &TOPIC, setup.is_tuned()).await
}

pub async fn echo_behind_hyper(io: impl Io, setup: &'static Setup) -> Outcome {
    opening::behind_hyper(io, |request| {
        let (response, upgraded) = WebSocket::upgrade_with_options(request, options(setup))?;
        tokio::spawn(async { idioms::echo(&mut upgraded.await?, false).await });
        Ok::<_, yawc::WebSocketError>(response)
    })
    .await
}

async fn open<S: Io>(mut io: S, setup: &Setup) -> Outcome<WebSocket<S>> {
    let extensions = setup.workload.is_compressed().then_some(match setup.subject.idiom {
        Idiom::FastDeflate => "permessage-deflate; server_no_context_takeover; client_no_context_takeover",
        _ => upgrade::DEFLATE,
    });
    opening::minimal(&mut io, setup, extensions).await?;
    let role = if setup.is_client() { Role::Client } else { Role::Server };
    Ok(WebSocket::from_stream_with_extensions(io, role, extensions, options(setup))?)
}

fn options(setup: &Setup) -> Options {
    let mut options = Options::default().with_utf8().with_limits(64 << 20, 64 << 20);
    if setup.is_tuned() {
        let size = setup.fitting_buffer_size();
        options = options.with_read_buffer_capacity(size).with_write_buffer_capacity(size);
    }
    match setup.subject.idiom {
        _ if !setup.workload.is_compressed() => options,
        Idiom::FastDeflate => options
            .with_compression_level(CompressionLevel::new(2))
            .server_no_context_takeover()
            .client_no_context_takeover()
            .with_deflate_pool(POOL.clone()),
        _ => options.with_balanced_compression(),
    }
}

impl Item for Frame {
    type Message = Self;

    fn data(self) -> Outcome<Option<Self>> {
        Ok(Some(self).filter(|frame| matches!(frame.opcode(), OpCode::Text | OpCode::Binary)))
    }
}
