//! How an endpoint is configured.

use std::time::Duration;

use halyard_ws::http::HeaderMap;
use halyard_ws::{Client, Role, Server, WebSocket};
use rand::prelude::*;

use crate::Random;
use crate::clock::secs;
use crate::link::End;

/// The documented defaults.
pub const KEEPALIVE_INTERVAL: Duration = secs(20);
pub const KEEPALIVE_TIMEOUT: Duration = secs(20);
pub const WRITE_TIMEOUT: Duration = secs(60);
pub const CLOSE_TIMEOUT: Duration = secs(5);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Deadlines {
    /// None can hide a lost wake-up.
    OutOfReach,
    Default,
    NoKeepalive,
    /// The defaults, except that keepalive pings without ever failing.
    Heartbeat,
    /// The defaults in percent, which the checks are not told of.
    Scaled(u32),
}

#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "deflate"), allow(dead_code))]
pub struct Settings {
    pub role: Role,
    pub is_hixie: bool,
    pub deadlines: Deadlines,
    pub fragment_size: usize,
    pub write_queue_size: usize,
    pub max_message_size: usize,
    pub level: u8,
    pub min_size: usize,
    pub history: usize,
    /// What the handshake agreed for this endpoint's messages, if it agreed to compression.
    pub window_bits: u8,
    pub no_context_takeover: bool,
    /// The endpoint may hold itself to less.
    pub own_window_bits: u8,
    pub own_no_context_takeover: bool,
}

/// The two builders have the same methods, but no trait for them.
macro_rules! build {
    ($settings:expr, $builder:expr) => {{
        let builder = match $settings.deadlines {
            Deadlines::OutOfReach => {
                $builder.keepalive_interval(None).write_timeout(None).close_timeout(secs(1_000_000))
            }
            Deadlines::Default => $builder,
            Deadlines::NoKeepalive => $builder.keepalive_interval(None),
            Deadlines::Heartbeat => $builder.keepalive_timeout(Duration::MAX),
            Deadlines::Scaled(percent) => $builder
                .keepalive_interval(KEEPALIVE_INTERVAL * percent / 100)
                .keepalive_timeout(KEEPALIVE_TIMEOUT * percent / 100)
                .write_timeout(WRITE_TIMEOUT * percent / 100)
                .close_timeout(CLOSE_TIMEOUT * percent / 100),
        };
        #[cfg(feature = "deflate")]
        let builder = builder.deflate($settings.deflate());
        let builder = builder.fragment_size($settings.fragment_size).write_queue_size($settings.write_queue_size);
        builder.max_message_size($settings.max_message_size).build().unwrap()
    }};
}

impl Settings {
    /// `longest` is the longest message that it will send, which is not to be cut into many hundreds of frames.
    pub fn choose(rng: &mut Random, role: Role, deadlines: Deadlines, longest: usize) -> Self {
        let mut fragment_sizes = vec![1, 7, 16, 90, 125, 126, 512, 1024, 65_535, 65_536, 70_000];
        fragment_sizes.retain(|size| (longest / 600..longest * 20).contains(size));
        Self {
            role,
            is_hixie: false,
            deadlines,
            fragment_size: if rng.random() { usize::MAX } else { *fragment_sizes.choose(rng).unwrap() },
            write_queue_size: *[1, 100, 4096, 128 << 10, 128 << 10].choose(rng).unwrap(),
            max_message_size: 64 << 20,
            level: rng.random_range(1..=9),
            min_size: *[0, 1, 20, 64, 64, 1024].choose(rng).unwrap(),
            history: *[0, 1, 300, 1024, 1024, 32 << 10, 1 << 20].choose(rng).unwrap(),
            window_bits: rng.random_range(8..=20).min(15),
            no_context_takeover: rng.random_bool(0.3),
            own_window_bits: rng.random_range(8..=40).min(15),
            own_no_context_takeover: rng.random_bool(0.1),
        }
    }

    /// Gives the connection, and its server if it has that role.
    pub fn adopt(&self, end: End, headers: &HeaderMap) -> (WebSocket<End>, Option<Server>) {
        if self.role == Role::Client {
            return (build!(self, Client::builder()).adopt(end, headers, []).unwrap(), None);
        }
        let server = build!(self, Server::builder());
        (server.adopt(end, headers, []).unwrap(), Some(server))
    }

    /// Only a handshake makes a hixie connection.
    #[cfg(feature = "hixie")]
    pub async fn open_hixie(&self, end: End) -> WebSocket<End> {
        match self.role {
            Role::Client => build!(self, Client::builder().hixie()).connect_over(end, "ws://localhost/").await.unwrap(),
            Role::Server => build!(self, Server::builder().hixie()).accept(end).await.unwrap(),
        }
    }

    #[cfg(feature = "deflate")]
    fn deflate(&self) -> halyard_ws::Deflate {
        let deflate = halyard_ws::Deflate::new().level(self.level).min_size(self.min_size).history(self.history);
        let deflate = deflate.send_window_bits(self.own_window_bits);
        if self.own_no_context_takeover { deflate.no_send_context_takeover() } else { deflate }
    }
}

/// The headers of a response that agrees to compression.
pub fn agreement(client: &Settings, server: &Settings) -> HeaderMap {
    let mut value = String::from("permessage-deflate");
    for (side, settings) in [("client", client), ("server", server)] {
        value += &format!("; {side}_max_window_bits={}", settings.window_bits);
        if settings.no_context_takeover {
            value += &format!("; {side}_no_context_takeover");
        }
    }
    HeaderMap::from_iter([("sec-websocket-extensions".parse().unwrap(), value.parse().unwrap())])
}
