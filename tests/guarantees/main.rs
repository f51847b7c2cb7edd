//! The exact bounds, deadlines and wake-ups of a connection, on a transport that the test controls byte by byte.
//!
//! Each test is small and quick, because mutation testing runs them once for every change that it makes to the engine.

mod closing;
#[cfg(feature = "deflate")]
mod compression;
mod deadlines;
mod fairness;
mod handles;
mod hubs;
mod input;
mod limits;
mod memory;
mod output;
#[cfg(feature = "deflate")]
mod short_messages;
mod shutdown;
mod spawned;
mod task;
mod transports;
mod wakeups;
mod wire;
