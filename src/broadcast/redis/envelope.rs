//! What nodes send each other.
//!
//! | Bytes | Holds |
//! | --- | --- |
//! | 3 | `HWS` |
//! | 1 | the version, which is 1 |
//! | 4 | the CRC-32 of all that follows |
//! | 8 | the publishing node's random id |
//! | 8 | that node's number for the message |
//! | 1 | 1 for text, 2 for binary |
//! | the rest | the message |
//!
//! Numbers are big-endian.

use bytes::{Buf, Bytes};

use crate::message::{Message, Text};

const MAGIC_AND_VERSION: [u8; 4] = *b"HWS\x01";
const CRC_COVERS_FROM: usize = 8;
const TEXT: u8 = 1;
const BINARY: u8 = 2;

/// Who published a message, and where it stands among that node's messages.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Stamp {
    pub(super) node: u64,
    pub(super) sequence: u64,
}

/// Writes the header and the message to `envelope`, in place of what it held.
pub(super) fn seal(stamp: Stamp, message: &Message, envelope: &mut Vec<u8>) {
    envelope.clear();
    envelope.extend(MAGIC_AND_VERSION);
    envelope.resize(CRC_COVERS_FROM, 0);
    envelope.extend(stamp.node.to_be_bytes());
    envelope.extend(stamp.sequence.to_be_bytes());
    envelope.push(if message.as_text().is_some() { TEXT } else { BINARY });
    envelope.extend_from_slice(message.as_bytes());
    let checksum = crc32fast::hash(&envelope[CRC_COVERS_FROM..]);
    envelope[MAGIC_AND_VERSION.len()..CRC_COVERS_FROM].copy_from_slice(&checksum.to_be_bytes());
}

pub(super) fn open(mut envelope: &[u8]) -> Option<(Stamp, Message)> {
    let is_ours = envelope.try_get_u32().ok()?.to_be_bytes() == MAGIC_AND_VERSION;
    if !is_ours || envelope.try_get_u32().ok()? != crc32fast::hash(envelope) {
        return None;
    }
    let stamp = Stamp { node: envelope.try_get_u64().ok()?, sequence: envelope.try_get_u64().ok()? };
    match envelope.try_get_u8().ok()? {
        TEXT => Some((stamp, Message::Text(Text::try_from(Bytes::copy_from_slice(envelope)).ok()?))),
        BINARY => Some((stamp, Message::Binary(Bytes::copy_from_slice(envelope)))),
        _ => None,
    }
}

/// The number of the latest message from each node that has been heard lately.
///
/// After a publisher has reconnected, Redis may still run commands from its old connection, among those from the new
/// one. The publisher has reported the old messages as lost, so one that comes after a later message is skipped.
#[derive(Default)]
pub(super) struct LastSequences(Vec<Stamp>);

impl LastSequences {
    /// Each restart of a node brings a new id, so the longest silent ones are forgotten.
    const MAX_NODES: usize = 1024;

    pub(super) fn admit(&mut self, stamp: Stamp) -> bool {
        match self.0.iter().rposition(|latest| latest.node == stamp.node) {
            Some(index) if self.0[index].sequence >= stamp.sequence => return false,
            Some(index) => _ = self.0.remove(index),
            None if self.0.len() == Self::MAX_NODES => _ = self.0.remove(0),
            None => {}
        }
        self.0.push(stamp);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STAMP: Stamp = Stamp { node: 7, sequence: 258 };

    fn sealed(message: &Message) -> Vec<u8> {
        let mut envelope = vec![9];
        seal(STAMP, message, &mut envelope);
        envelope
    }

    #[test]
    fn version_1_keeps_its_layout() {
        assert_eq!(sealed(&"hi".into()), b"HWS\x01\xa1\x71\x93\xbf\0\0\0\0\0\0\0\x07\0\0\0\0\0\0\x01\x02\x01hi");
    }

    #[test]
    fn any_cut_or_flipped_bit_is_noticed() {
        for message in [Message::from("größer"), Message::from(vec![0xff, 0])] {
            let envelope = sealed(&message);
            assert_eq!(open(&envelope), Some((STAMP, message)));
            for bit in 0..envelope.len() * 8 {
                let mut damaged = envelope.clone();
                damaged[bit / 8] ^= 1 << (bit % 8);
                assert_eq!(open(&damaged), None);
                assert_eq!(open(&envelope[..bit / 8]), None);
            }
        }
    }

    #[test]
    fn only_later_messages_are_admitted_and_the_table_is_bounded() {
        let mut latest = LastSequences::default();
        let stamps = [(1, 5), (2, 1), (1, 5), (1, 4), (1, 9), (2, 2)];
        let admitted = stamps.map(|(node, sequence)| latest.admit(Stamp { node, sequence }));
        assert_eq!(admitted, [true, true, false, false, true, true]);
        assert!((10..2000).all(|node| latest.admit(Stamp { node, sequence: 1 })));
        assert_eq!(latest.0.len(), LastSequences::MAX_NODES);
    }
}
