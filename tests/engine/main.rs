//! Ordinary programs, written as the manual shows them, which must neither lose a message, nor hang, nor be cut off.

mod bursts;
mod delivery;
mod events;
mod heartbeat;
mod limits;
mod pairs;
mod rooms;
mod shared_logs;
mod short_cuts;
mod slow_peers;
mod spawned;
mod support;
mod turns;
mod wakeups;
