//! The main paths, each as an application would write it.

use bytes::BytesMut;
use flate2::{Compress, Compression, FlushCompress};
use halyard_ws::broadcast::Hub;
use halyard_ws::frame::{Codec, Frame, OpCode};
use halyard_ws::http::{HeaderMap, HeaderValue};
use halyard_ws::{Client, Deflate, Role, Server, WebSocket};
use rand::prelude::*;
use tokio_util::codec::Encoder;

use crate::replay::Replay;
use crate::support::json;

const SUBSCRIBERS: usize = 100;

pub struct Workload {
    pub name: &'static str,
    /// How many messages arrive at once.
    batch: usize,
    size: usize,
    program: Program,
}

#[derive(Clone, Copy, PartialEq)]
enum Program {
    Feed,
    Send,
    Client,
    Compressed,
    Halves,
    Spawned,
    FanOut,
}

pub const WORKLOADS: &[Workload] = &[
    Workload { name: "single", batch: 1, size: 64, program: Program::Feed },
    Workload { name: "single-send", batch: 1, size: 64, program: Program::Send },
    Workload { name: "burst", batch: 64, size: 64, program: Program::Feed },
    Workload { name: "burst-client", batch: 64, size: 64, program: Program::Client },
    Workload { name: "burst-halves", batch: 64, size: 64, program: Program::Halves },
    Workload { name: "burst-spawn", batch: 64, size: 64, program: Program::Spawned },
    Workload { name: "16k", batch: 1, size: 16 << 10, program: Program::Feed },
    Workload { name: "deflate200", batch: 32, size: 200, program: Program::Compressed },
    Workload { name: "deflate2k", batch: 4, size: 2 << 10, program: Program::Compressed },
    Workload { name: "fanout-one", batch: 1, size: 256, program: Program::FanOut },
    Workload { name: "fanout-burst", batch: 64, size: 256, program: Program::FanOut },
];

impl Workload {
    /// Echoes or deliveries in one round.
    pub fn messages(&self) -> usize {
        self.batch * if self.program == Program::FanOut { SUBSCRIBERS } else { 1 }
    }

    pub async fn run(&self, rounds: usize) {
        let ws = self.adopt(Replay::new(self.frames(), rounds));
        let task = match self.program {
            Program::Feed | Program::Client | Program::Compressed => tokio::spawn(feed(ws)),
            Program::Send => tokio::spawn(send(ws)),
            Program::Halves => tokio::spawn(halves(ws)),
            Program::Spawned => tokio::spawn(spawned(ws)),
            Program::FanOut => {
                tokio::spawn(fan_out(ws, (1..SUBSCRIBERS).map(|_| self.adopt(Replay::silent())).collect()))
            }
        };
        assert_eq!(task.await.expect("the program ends"), rounds * self.batch);
    }

    fn adopt(&self, io: Replay) -> WebSocket<Replay> {
        let mut headers = HeaderMap::new();
        if self.program == Program::Compressed {
            let agreed = HeaderValue::from_static("permessage-deflate; client_max_window_bits=12");
            headers.insert("sec-websocket-extensions", agreed);
        }
        let adopted = match self.program {
            Program::Client => Client::default().adopt(io, &headers, []),
            _ => Server::builder().deflate(Deflate::new()).build().and_then(|server| server.adopt(io, &headers, [])),
        };
        adopted.expect("valid settings")
    }

    fn frames(&self) -> Vec<u8> {
        let mut codec = Codec::new(if self.program == Program::Client { Role::Server } else { Role::Client });
        let (mut wire, mut compressor) =
            (BytesMut::new(), Compress::new_with_window_bits(Compression::new(6), false, 12));
        let rng = &mut StdRng::seed_from_u64(1);
        for _ in 0..self.batch {
            let mut frame = Frame::new(OpCode::Binary, json(self.size, rng));
            if self.program == Program::Compressed {
                let mut packed = Vec::with_capacity(2 * self.size);
                compressor.compress_vec(frame.payload(), &mut packed, FlushCompress::Sync).expect("room enough");
                packed.truncate(packed.len() - 4);
                frame = Frame::new(OpCode::Text, packed).with_reserved_bits(0b100);
            }
            codec.encode(frame, &mut wire).expect("a valid frame");
        }
        wire.into()
    }
}

async fn feed(mut ws: WebSocket<Replay>) -> usize {
    let mut count = 0;
    while let Some(Ok(message)) = ws.recv().await {
        count += usize::from(ws.feed(message).await.is_ok());
    }
    count
}

async fn send(mut ws: WebSocket<Replay>) -> usize {
    let mut count = 0;
    while let Some(Ok(message)) = ws.recv().await {
        count += usize::from(ws.send(message).await.is_ok());
    }
    count
}

async fn halves(ws: WebSocket<Replay>) -> usize {
    let ((mut writer, mut reader), (sender, mut messages)) = (ws.split(), tokio::sync::mpsc::channel(64));
    tokio::spawn(async move {
        while let Some(Ok(message)) = reader.recv().await {
            let _ = sender.send(message).await;
        }
    });
    let mut count = 0;
    while let Some(message) = messages.recv().await {
        let _ = writer.feed(message).await;
        count += 1;
    }
    count
}

async fn spawned(ws: WebSocket<Replay>) -> usize {
    let ((sender, mut receiver), mut count) = (ws.spawn(), 0);
    while let Some(Ok(message)) = receiver.recv().await {
        let _ = sender.send(message).await;
        count += 1;
    }
    count
}

async fn fan_out(mut ws: WebSocket<Replay>, others: Vec<WebSocket<Replay>>) -> usize {
    let hub = Hub::new();
    let mut subscriptions = Vec::new();
    for mut other in others {
        subscriptions.push(other.subscribe(&hub, "all"));
        tokio::spawn(other.drain());
    }
    subscriptions.push(ws.subscribe(&hub, "all"));
    let mut count = 0;
    while let Some(Ok(message)) = ws.recv().await {
        count += usize::from(hub.publish("all", message) == SUBSCRIBERS);
        if count % 64 == 0 {
            tokio::task::yield_now().await;
        }
    }
    count
}
