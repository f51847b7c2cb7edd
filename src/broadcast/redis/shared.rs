//! What the hub and its tasks hold in common.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::timeout_at;

use super::settings::Settings;
use super::state::{Signals, State};
use crate::lock::lock;
use crate::mailbox::PATIENCE;
use crate::mailbox::backpressure::{Congestion, MAX_FEED_DELAY, Publisher, Relief};

pub(super) struct Shared {
    pub(super) settings: Settings,
    pub(super) max_delay: Option<Duration>,
    /// Tells this hub's messages from those of other nodes.
    pub(super) node: u64,
    pub(super) signals: Arc<Signals>,
    state: Mutex<State>,
}

impl Shared {
    pub(super) fn new(settings: Settings, max_delay: Option<Duration>) -> Self {
        let signals = Arc::<Signals>::default();
        let state = Mutex::new(State::new(&settings, Arc::clone(&signals)));
        Self { settings, max_delay, node: crate::random::with(rand::RngExt::random), signals, state }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Tries `attempt` now and after each `signal`, until it gives something.
    pub(super) async fn retry_until<T>(&self, signal: &Notify, mut attempt: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let signalled = signal.notified();
            if let Some(outcome) = attempt(&mut self.state()) {
                return outcome;
            }
            signalled.await;
        }
    }
}

impl Congestion for Shared {
    fn relief(self: Arc<Self>, publisher: Publisher) -> Relief {
        let patience = if publisher.is_feed { MAX_FEED_DELAY } else { PATIENCE };
        Box::pin(async move {
            loop {
                let dequeued = self.signals.dequeued.notified();
                let Some(since) = self.state().congested_since().filter(|since| since.elapsed() < patience) else {
                    return;
                };
                let _ = timeout_at(since + patience, dequeued).await;
            }
        })
    }
}
