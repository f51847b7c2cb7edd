//! Hubs on real Redis servers, which the tests start on loopback.
#![cfg(all(feature = "redis", unix))]

#[cfg(feature = "tls")]
#[path = "../support/certs.rs"]
mod certs;
#[path = "../support/programs.rs"]
mod programs;

mod access;
mod bursts;
mod cluster;
mod delivery;
mod door;
mod failover;
mod local;
mod members;
mod nodes;
mod outages;
mod refusals;
mod released;
mod reports;
mod sentinel;
mod servers;
#[cfg(feature = "tls")]
mod tls;
mod traffic;
