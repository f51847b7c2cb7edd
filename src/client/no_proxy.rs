//! The `no_proxy` variable. It has no standard; this reads the forms that curl, Go and Python read.

use std::net::IpAddr;

use ipnet::IpNet;
use url::Host;

use crate::handshake::client::endpoint::Authority;

pub(super) struct NoProxy(Vec<(Hosts, Option<u16>)>);

enum Hosts {
    All,
    /// This name and every name under it.
    Domain(String),
    Network(IpNet),
}

impl NoProxy {
    /// Entries that cannot be read are passed over, as other programs do.
    pub(super) fn parse(list: &str) -> Self {
        Self(list.split([',', ';', ' ', '\t', '\r', '\n']).filter_map(parse_entry).collect())
    }

    pub(super) fn covers(&self, server: &Authority) -> bool {
        self.0.iter().any(|(hosts, port)| port.is_none_or(|port| port == server.port) && hosts.include(server))
    }
}

impl Hosts {
    fn include(&self, server: &Authority) -> bool {
        match (self, &server.host) {
            (Self::All, _) => true,
            (Self::Domain(domain), Host::Domain(name)) => {
                let below = name.trim_end_matches('.').strip_suffix(domain);
                below.is_some_and(|below| below.is_empty() || below.ends_with('.'))
            }
            (Self::Network(network), _) => server.ip().is_some_and(|ip| network.contains(&ip)),
            _ => false,
        }
    }
}

fn parse_entry(entry: &str) -> Option<(Hosts, Option<u16>)> {
    let (address, prefix) = entry.split_once('/').unwrap_or((entry, "128"));
    if let Ok(address) = address.trim_matches(['[', ']']).parse::<IpAddr>() {
        let prefix: u32 = prefix.parse().ok()?;
        // An IPv4 prefix over 32 matches just that address. An IPv6 prefix over 128 makes the entry match nothing.
        let prefix = if address.is_ipv4() { prefix.min(32) } else { prefix };
        return Some((Hosts::Network(IpNet::new(address, prefix.try_into().ok()?).ok()?), None));
    }
    let (host, port) = match entry.rsplit_once(':') {
        Some((host, port)) => (host, Some(port.parse().ok()?)),
        None => (entry, None),
    };
    if host == "*" {
        return Some((Hosts::All, port));
    }
    let hosts = match Host::parse(host.trim_start_matches('*').trim_matches('.')).ok()? {
        Host::Domain(domain) => Hosts::Domain(domain),
        Host::Ipv4(ip) => Hosts::Network(IpAddr::V4(ip).into()),
        Host::Ipv6(ip) => Hosts::Network(IpAddr::V6(ip).into()),
    };
    Some((hosts, port))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_cover_what_they_say_and_no_more() {
        let covers =
            |list, host, port| NoProxy::parse(list).covers(&Authority { host: Host::parse(host).unwrap(), port });
        for (list, inside, outside) in [
            ("a.test", "a.test", "nota.test"),
            ("x.test, .A.test", "b.a.test.", "a.test.b"),
            ("*.a.test;;", "a.test", "test"),
            ("nonsense/ a.test:x 192.0.2.1", "192.0.2.1", "192.0.2.10"),
            ("192.0.2.0/25", "192.0.2.127", "192.0.2.128"),
            ("192.0.2.77/25", "192.0.2.0", "192.0.2.128"),
            ("192.0.2.1/300", "192.0.2.1", "192.0.2.0"),
            ("2001:db8::1/129,192.0.2.1", "192.0.2.1", "[2001:db8::1]"),
            ("192.0.2.0/24", "192.0.2.1", "[::ffff:192.0.2.1]"),
            ("::ffff:192.0.2.0/120", "[::ffff:192.0.2.1]", "192.0.2.1"),
            ("0.0.0.0/0", "192.0.2.1", "a.test"),
            ("2001:db8::/32", "[2001:db8:1::1]", "[2001:db9::1]"),
            ("[2001:db8::1]", "[2001:db8::1]", "[2001:db8::2]"),
            ("[2001:db8::1]:80,192.0.2.1:81", "[2001:db8::1]", "192.0.2.1"),
        ] {
            assert!(covers(list, inside, 80) && !covers(list, outside, 80), "{list}");
        }
        assert!(covers("*", "a.test", 80) && !covers("", "a.test", 80));
        assert!(covers("a.test:81", "a.test", 81) && !covers("a.test:81", "a.test", 80));
    }
}
