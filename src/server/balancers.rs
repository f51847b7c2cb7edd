//! The load balancers whose PROXY protocol headers are trusted.

use std::any::Any;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use crate::error::ConfigError;

#[derive(Debug, Default)]
pub(super) struct Balancers {
    networks: Vec<IpNet>,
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

    /// Whether the peer at the other end of `io` is a listed balancer.
    pub(super) fn is_trusted(&self, peer: Option<SocketAddr>, io: &dyn Any) -> bool {
        let is_listed = |ip: IpAddr| self.networks.iter().any(|network| network.contains(&ip));
        peer.is_some_and(|peer| is_listed(peer.ip().to_canonical())) || (self.on_unix_sockets && is_unix_socket(io))
    }
}

fn parse_network(text: &str) -> Option<IpNet> {
    let network = match text.split_once('/') {
        Some((address, length)) => IpNet::new(address.parse().ok()?, length.parse().ok()?).ok()?,
        None => text.parse::<IpAddr>().ok()?.into(),
    };
    // A peer at `::ffff:10.0.0.1` is compared as `10.0.0.1`, so a network that is written that way becomes IPv4 too.
    let canonical = IpNet::from(network.addr().to_canonical());
    let host_bits = network.max_prefix_len() - network.prefix_len();
    IpNet::new(canonical.addr(), canonical.max_prefix_len().checked_sub(host_bits)?).ok()
}

#[cfg(unix)]
fn is_unix_socket(io: &dyn Any) -> bool {
    io.is::<tokio::net::UnixStream>()
}

#[cfg(not(unix))]
fn is_unix_socket(_: &dyn Any) -> bool {
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapped_address_is_its_ipv4_address_and_a_prefix_must_fit() {
        let parse = |entry: &str| Balancers::parse(&[entry.to_owned()]);
        for (entry, inside, outside) in [
            ("192.0.2.77/25", "::ffff:192.0.2.0", "192.0.2.128"),
            ("::ffff:192.0.2.1", "192.0.2.1", "192.0.2.0"),
            ("::ffff:0.0.0.0/96", "192.0.2.1", "::1"),
            ("::/0", "2001:db8::1", "::ffff:192.0.2.1"),
        ] {
            let has = |ip: &str| parse(entry).unwrap().is_trusted(Some(SocketAddr::new(ip.parse().unwrap(), 1)), &());
            assert!(has(inside) && !has(outside), "{entry}");
        }
        for entry in ["192.0.2.1/33", "::1/129", "::1/256", "::ffff:192.0.2.1/95", "::ffff:192.0.2.1/129", "::1/"] {
            assert!(parse(entry).is_err(), "{entry}");
        }
    }
}
