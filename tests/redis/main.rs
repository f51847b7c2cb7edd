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
mod local;
mod nodes;
mod outages;
mod servers;
mod traffic;
