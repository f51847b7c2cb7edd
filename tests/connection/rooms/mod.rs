//! Hubs and their subscribers.

mod backlogs;
mod budget;
mod bursts;
mod delay;
mod members;
mod order;
mod pacing;
mod publishers;
mod shared_logs;
