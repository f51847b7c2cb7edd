//! Runs one schedule.

use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use halyard_ws::WebSocket;
use halyard_ws::http::HeaderMap;
use rand::prelude::*;
use tokio::task::LocalSet;

use crate::Random;
use crate::application::{Application, KEPT, Stage};
use crate::clock::{Clock, lock, secs};
use crate::link::{End, Log, SharedPipe, link};
use crate::plan::Plan;
use crate::record::Record;
use crate::settings::agreement;

/// Far beyond any schedule.
const HANG: Duration = secs(20_000);

/// Longer than any close.
const AFTERMATH: Duration = secs(1000);

/// All that is known after a schedule. The arrays hold the client's, and then the server's.
pub struct Outcome {
    pub records: [Record; 2],
    /// Of the direction that each side wrote to.
    pub logs: [Log; 2],
    /// Why the schedule did not come to its end.
    pub breakdown: Option<String>,
}

/// Each schedule has a thread of its own, so that no earlier one shapes it through the library's per-thread pools.
pub fn run(plan: &Plan) -> Outcome {
    let (plan, records) = (Arc::new(plan.clone()), [(); 2].map(|()| Arc::<Mutex<Record>>::default()));
    let (thread, shared) = (std::thread::Builder::new().name(format!("seed {}", plan.seed)), records.clone());
    let (pipes, breakdown) = thread.spawn(move || run_here(plan, shared)).unwrap().join().unwrap();
    Outcome {
        records: records.map(|record| std::mem::take(&mut *lock(&record))),
        logs: pipes.map(|pipe| std::mem::take(&mut lock(&pipe).log)),
        breakdown,
    }
}

fn run_here(plan: Arc<Plan>, records: [Arc<Mutex<Record>>; 2]) -> ([SharedPipe; 2], Option<String>) {
    // Thread-locals are destroyed last first, so this one outlives all that a connection uses.
    KEPT.with_borrow_mut(Vec::clear);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    LocalSet::new().block_on(&runtime, async {
        let (rng, clock) = (&mut Random::seed_from_u64(!plan.seed), Arc::new(Clock::start()));
        let ([client, server], pipes) = open(rng, &clock, &plan).await;
        let stage = Rc::new(Stage { plan: plan.clone(), clock, records, pipes, quits: Default::default() });

        let client = Application::new(rng, stage.clone(), 0).run(client);
        let server = Application::new(rng, stage.clone(), 1).run(server);
        let breakdown = match tokio::time::timeout(HANG, futures_util::future::try_join(client, server)).await {
            Ok(finished) => finished.err().map(|panic| panic.to_string()),
            Err(_) => Some("the schedule hangs".into()),
        };
        // A spawned connection goes on closing after its handles are gone.
        tokio::time::sleep(AFTERMATH).await;
        stage.clock.stop();
        (stage.pipes.clone(), breakdown)
    })
}

async fn open(rng: &mut Random, clock: &Arc<Clock>, plan: &Plan) -> ([WebSocket<End>; 2], [SharedPipe; 2]) {
    let [client, server] = plan.sides.each_ref().map(|side| &side.settings);
    let shapes = plan.sides.each_ref().map(|side| side.link.clone());
    #[cfg(feature = "hixie")]
    if client.is_hixie {
        let [near, far] = link(rng, clock, [crate::link::Shape::WIDE; 2]);
        let pipes = [near.outgoing.clone(), far.outgoing.clone()];
        let connections = tokio::join!(client.open_hixie(near), server.open_hixie(far));
        pipes.iter().zip(shapes).for_each(|(pipe, shape)| lock(pipe).restart(shape));
        return (connections.into(), pipes);
    }
    let headers = if plan.is_compressed { agreement(client, server) } else { HeaderMap::new() };
    let [near, far] = link(rng, clock, shapes);
    let pipes = [near.outgoing.clone(), far.outgoing.clone()];
    ([client.adopt(near, &headers).0, server.adopt(far, &headers).0], pipes)
}
