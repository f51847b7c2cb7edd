//! Looks for contention in what connections share: a hub, a server's statistics and its memory budget.
//!
//! `cargo bench --bench contention` runs each job on two threads at once, first with a hub or server for each thread
//! and then with one for both. There is no kernel work to hide behind, so any difference is the cost of sharing.

#[path = "instructions/replay.rs"]
mod replay;
mod support;

use std::sync::Barrier;
use std::time::Instant;

use bytes::BytesMut;
use halyard_ws::broadcast::Hub;
use halyard_ws::frame::{Codec, Frame, OpCode};
use halyard_ws::http::HeaderMap;
use halyard_ws::{Role, Server, WebSocket};
use replay::Replay;
use tokio_util::codec::Encoder;

const THREADS: usize = 2;
const ROUNDS: usize = 9;

#[derive(Clone, Copy)]
enum Job {
    /// To this many topics of the thread's own in turn, each with one subscriber.
    Publish(usize),
    OpenAndDrop,
    /// Under a memory budget, this many messages of this size at a time.
    Echo(usize, usize),
}

#[derive(Clone)]
struct Shared {
    hub: Hub,
    server: Server,
}

fn main() {
    if support::arguments().is_none() {
        return;
    }
    println!("{:<40}{:>10}{:>10}", "ns each", "separate", "shared");
    for (name, job, count) in [
        ("publish, to 64 topics a thread", Job::Publish(64), 1_000_000),
        ("open and drop a connection", Job::OpenAndDrop, 200_000),
        ("echo under a budget, 64 B", Job::Echo(1, 64), 400_000),
        ("echo under a budget, 64 x 64 B", Job::Echo(64, 64), 2_560_000),
        ("echo under a budget, 16 KiB", Job::Echo(1, 16 << 10), 100_000),
    ] {
        let mut samples = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            let one = Shared::new();
            samples[0].push(measure(job, count, [(); THREADS].map(|()| Shared::new())));
            samples[1].push(measure(job, count, [(); THREADS].map(|()| one.clone())));
        }
        let [separate, shared] = samples.map(|mut samples| {
            samples.sort_by(f64::total_cmp);
            samples[ROUNDS / 2]
        });
        println!("{name:<40}{separate:>10.0}{shared:>10.0}");
    }
}

/// Nanoseconds for each of a thread's `count` operations.
fn measure(job: Job, count: usize, shared: [Shared; THREADS]) -> f64 {
    let barrier = Barrier::new(THREADS);
    let run = |(thread, shared): (usize, &Shared)| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().expect("a runtime");
        barrier.wait();
        let start = Instant::now();
        runtime.block_on(runtime.spawn(shared.clone().run(job, thread, count))).expect("the job ends");
        start.elapsed().as_nanos() as f64
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = shared.iter().enumerate().map(|it| scope.spawn(move || run(it))).collect();
        threads.into_iter().map(|thread| thread.join().expect("the job ends")).sum::<f64>() / (THREADS * count) as f64
    })
}

impl Shared {
    fn new() -> Self {
        let hub = Hub::builder().backlog_messages(4).drop_oldest().build().expect("valid settings");
        Self { hub, server: Server::builder().memory_budget(1 << 30).build().expect("valid settings") }
    }

    async fn run(self, job: Job, thread: usize, count: usize) {
        match job {
            Job::Publish(topics) => {
                let names: Vec<_> = (0..topics).map(|topic| format!("room {thread}/{topic}")).collect();
                let mut connections: Vec<_> = names.iter().map(|_| self.adopt(Replay::silent())).collect();
                let _subscriptions: Vec<_> =
                    connections.iter_mut().zip(&names).map(|(ws, name)| ws.subscribe(&self.hub, name)).collect();
                let taken: usize = names.iter().cycle().take(count).map(|name| self.hub.publish(name, "hello")).sum();
                assert_eq!(taken, count);
            }
            Job::OpenAndDrop => (0..count).for_each(|_| drop(self.adopt(Replay::silent()))),
            Job::Echo(batch, size) => {
                let (mut wire, mut codec, mut echoed) = (BytesMut::new(), Codec::new(Role::Client), 0);
                for _ in 0..batch {
                    codec.encode(Frame::new(OpCode::Binary, vec![0; size]), &mut wire).expect("a valid frame");
                }
                let mut ws = self.adopt(Replay::new(wire.into(), count / batch));
                while let Some(Ok(message)) = ws.recv().await {
                    echoed += usize::from(ws.feed(message).await.is_ok());
                }
                assert_eq!(echoed, count);
            }
        }
    }

    fn adopt(&self, io: Replay) -> WebSocket<Replay> {
        self.server.adopt(io, &HeaderMap::new(), []).expect("room for a connection")
    }
}
