//! Counting by client address.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::IpAddr;

use ipnet::IpNet;

/// How many of something each IPv4 address or IPv6 network holds.
///
/// An address has an entry only while it holds something, so there are never more entries than connections. A tree
/// gives its memory back as it empties, and has no hash for a peer to attack.
pub(crate) struct AddressCounts {
    counts: BTreeMap<IpAddr, usize>,
    ipv6_prefix_length: u8,
}

impl AddressCounts {
    pub(crate) fn new(ipv6_prefix_length: u8) -> Self {
        Self { counts: BTreeMap::new(), ipv6_prefix_length }
    }

    /// Adds one and gives the new count, unless the address already has `max`, which must not be zero.
    pub(crate) fn add(&mut self, address: IpAddr, max: usize) -> Option<usize> {
        let count = self.counts.entry(self.key(address)).or_default();
        (*count < max).then(|| {
            *count += 1;
            *count
        })
    }

    pub(crate) fn remove(&mut self, address: IpAddr) {
        if let Entry::Occupied(mut entry) = self.counts.entry(self.key(address)) {
            *entry.get_mut() -= 1;
            if *entry.get() == 0 {
                entry.remove();
            }
        }
    }

    /// A socket that listens on `[::]` reports IPv4 clients as `::ffff:a.b.c.d`, all of which share one prefix.
    fn key(&self, address: IpAddr) -> IpAddr {
        match address.to_canonical() {
            v4 @ IpAddr::V4(_) => v4,
            v6 => IpNet::new(v6, self.ipv6_prefix_length).map_or(v6, |network| network.network()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn an_address_that_holds_nothing_has_no_entry() {
        let mut table = AddressCounts::new(64);
        for address in (0..1000).map(|bits| Ipv4Addr::from_bits(bits).into()) {
            assert_eq!([(); 3].map(|()| table.add(address, 2)), [Some(1), Some(2), None]);
            table.remove(address);
            assert_eq!(table.counts.len(), 1);
            table.remove(address);
        }
        assert!(table.counts.is_empty());
    }
}
