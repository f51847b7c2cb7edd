//! A feed that a task of its own drives.
//!
//! The task spawns each connection, and moves messages between its handles and two queues that outlive it. The queues
//! follow a connection's rule: each holds `write_queue_size` bytes, and whoever finds one full waits.

mod queues;
mod sender;
mod task;
mod updates;

use std::sync::Arc;

use queues::Queues;
pub use sender::FeedSender;
use task::Task;
pub use updates::Updates;

use super::Reconnecting;

pub(super) fn spawn(queue_size: usize, feed: Reconnecting) -> (FeedSender, Updates) {
    let queues = Arc::new(Queues::new(queue_size));
    let handles = (FeedSender::new(Arc::clone(&queues)), Updates::new(Arc::clone(&queues)));
    crate::runtime::spawn(Task { feed, queues }.run());
    handles
}
