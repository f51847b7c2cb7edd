//! Hubs and their subscribers.

mod backlogs;
mod bursts;
mod order;
mod pacing;
mod shared_logs;
