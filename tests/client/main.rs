//! The client, against scripted peers, tokio-tungstenite, hyper and real proxies, all on loopback.

#[path = "../support/certs.rs"]
mod certs;
#[path = "../support/programs.rs"]
mod programs;

mod peer;

mod dialling;
mod examples;
mod feeds;
mod first_ping;
#[cfg(target_os = "linux")]
mod forks;
mod frozen;
#[cfg(feature = "hixie")]
mod hixie;
#[cfg(feature = "hyper")]
mod http2;
#[cfg(feature = "hyper")]
mod http2_peers;
#[cfg(feature = "tls")]
mod https_proxies;
mod logins;
mod proxies;
mod reconnection;
mod redirects;
mod request;
mod reqwest;
mod response;
mod secrets;
mod sockets;
mod targets;
