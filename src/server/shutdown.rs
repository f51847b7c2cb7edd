//! Closing many connections at a chosen pace, and waiting for them.

use std::future::pending;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::settings::Settings;
use crate::deadline::until;
use crate::limits::{CloseOnDrop, Subgroup};

/// Closes the connections of `subgroup` over `shutdown_period`, and waits for them and for `handlers_ended`.
pub(super) async fn close(settings: &Settings, subgroup: &Subgroup, handlers_ended: impl Future) {
    tracing::debug!(connections = subgroup.len(), "shutting down");
    let closing = settings.state.group.start_closing(subgroup);
    until(wait(settings, subgroup, handlers_ended), close_gradually(closing, settings.limits.shutdown_period)).await;
}

/// Waits for connections that are being closed and for their handlers, until the shutdown's time is up.
pub(super) async fn wait(settings: &Settings, subgroup: &Subgroup, handlers_ended: impl Future) {
    let ended = async {
        handlers_ended.await;
        subgroup.emptied().await;
    };
    let limit = settings.limits.shutdown_period.saturating_add(settings.limits.shutdown_timeout);
    if timeout(limit, ended).await.is_err() {
        tracing::warn!(connections = subgroup.len(), "`shutdown_timeout` passed before every handler had ended");
    }
}

/// Closes one connection at once and the others at equal intervals. Never finishes.
async fn close_gradually(mut closing: Vec<CloseOnDrop>, period: Duration) {
    let (start, count) = (Instant::now(), u32::try_from(closing.len()).unwrap_or(u32::MAX));
    for turn in 0..count {
        // Measured from the start, so that late wake-ups do not add up.
        let wait = (period / count * turn).saturating_sub(start.elapsed());
        if !wait.is_zero() {
            sleep(wait).await;
        }
        drop(closing.pop());
    }
    pending().await
}
