//! Hubs and their subscribers.

mod backlogs;
mod bursts;
mod pacing;
mod shared_logs;
