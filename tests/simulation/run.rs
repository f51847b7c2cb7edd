//! Runs one schedule.

use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use halyard_ws::http::HeaderMap;
use rand::prelude::*;
use tokio::task::LocalSet;

use crate::Random;
use crate::application::{Application, KEPT, Stage};
use crate::clock::{Clock, lock, secs};
use crate::link::{Log, SharedPipe, link};
use crate::plan::Plan;
use crate::record::Record;
use crate::settings::agreement;

/// Far beyond any schedule.
const HANG: Duration = secs(20_000);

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
        let [client, server] = plan.sides.each_ref().map(|side| &side.settings);
        let headers = if plan.is_compressed { agreement(client, server) } else { HeaderMap::new() };
        let [near, far] = link(rng, &clock, plan.sides.each_ref().map(|side| side.link.clone()));
        let pipes = [near.outgoing.clone(), far.outgoing.clone()];
        let stage = Rc::new(Stage { plan: plan.clone(), clock, records, pipes, quits: Default::default() });

        let client = Application::new(rng, stage.clone(), 0).run(client.adopt(near, &headers));
        let server = Application::new(rng, stage.clone(), 1).run(server.adopt(far, &headers));
        let breakdown = match tokio::time::timeout(HANG, futures_util::future::try_join(client, server)).await {
            Ok(finished) => finished.err().map(|panic| panic.to_string()),
            Err(_) => Some("the schedule hangs".into()),
        };
        stage.clock.stop();
        (stage.pipes.clone(), breakdown)
    })
}
