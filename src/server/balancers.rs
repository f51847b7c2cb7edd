//! The load balancers whose PROXY protocol headers are believed.

use std::any::Any;
use std::net::{IpAddr, SocketAddr};

use crate::error::ConfigError;
use crate::limits::network_of;

#[derive(Debug, Default)]
pub(super) struct Balancers {
    /// Each network's first address and prefix length.
    networks: Vec<(IpAddr, u8)>,
    on_unix_sockets: bool,
}

impl Balancers {
    pub(super) fn parse(entries: &[String]) -> Result<Self, ConfigError> {
        let mut balancers = Self::default();
        for entry in entries {
            match parse_network(entry) {
                Some(network) => balancers.networks.push(network),
                None if entry == "unix" => balancers.on_unix_sockets = true,
                None => {
                    let problem = format!("{entry:?} is not an IP address, a network such as 10.0.0.0/8, or `unix`");
                    return Err(ConfigError::new("proxy_protocol", problem));
                }
            }
        }
        Ok(balancers)
    }

    pub(super) fn has_networks(&self) -> bool {
        !self.networks.is_empty()
    }

    /// Whether one of them is at the other end of this transport.
    pub(super) fn include(&self, peer: Option<SocketAddr>, io: &dyn Any) -> bool {
        let is_listed = |ip| self.networks.iter().any(|&(network, length)| network_of(ip, length) == network);
        peer.is_some_and(|peer| is_listed(peer.ip().to_canonical())) || (self.on_unix_sockets && is_unix_socket(io))
    }
}

fn parse_network(text: &str) -> Option<(IpAddr, u8)> {
    let (address, length) = text.split_once('/').map_or((text, None), |(address, length)| (address, Some(length)));
    let address: IpAddr = address.parse().ok()?;
    let width = |address: IpAddr| if address.is_ipv4() { 32_u8 } else { 128 };
    let host_bits = width(address).checked_sub(length.map_or(Ok(width(address)), str::parse).ok()?)?;
    // Peers are compared in this form, in which `::ffff:10.0.0.1` is `10.0.0.1`.
    let address = address.to_canonical();
    let length = width(address).checked_sub(host_bits)?;
    Some((network_of(address, length), length))
}

#[cfg(unix)]
fn is_unix_socket(io: &dyn Any) -> bool {
    io.is::<tokio::net::UnixStream>()
}

#[cfg(not(unix))]
fn is_unix_socket(_: &dyn Any) -> bool {
    false
}
