//! Splits DER into its elements, and joins them.

pub(super) const BOOLEAN: u8 = 0x01;
pub(super) const INTEGER: u8 = 0x02;
pub(super) const BIT_STRING: u8 = 0x03;
pub(super) const OCTET_STRING: u8 = 0x04;
pub(super) const OID: u8 = 0x06;
pub(super) const UTC_TIME: u8 = 0x17;
pub(super) const GENERALIZED_TIME: u8 = 0x18;
pub(super) const SEQUENCE: u8 = 0x30;

/// The tag that ASN.1 writes as `[number]`.
pub(super) const fn context(number: u8) -> u8 {
    0xa0 | number
}

/// The same tag on an element that holds no others.
pub(super) const fn primitive_context(number: u8) -> u8 {
    0x80 | number
}

/// The elements that are still to be read.
#[derive(Clone, Copy)]
pub(super) struct Reader<'a>(pub(super) &'a [u8]);

impl<'a> Reader<'a> {
    /// The contents of the next element. Nothing is consumed unless it is whole and has this tag.
    pub(super) fn take(&mut self, tag: u8) -> Option<&'a [u8]> {
        let (&first, rest) = self.0.strip_prefix(&[tag])?.split_first()?;
        let (length, rest) = match first {
            0..=0x7f => (usize::from(first), rest),
            0x81..=0x84 => {
                let (digits, rest) = rest.split_at_checked(usize::from(first & 0x7f))?;
                (digits.iter().fold(0, |length, &digit| length << 8 | usize::from(digit)), rest)
            }
            _ => return None,
        };
        let (contents, rest) = rest.split_at_checked(length)?;
        self.0 = rest;
        Some(contents)
    }

    /// Like [`take`](Self::take), but with the tag and the length.
    pub(super) fn take_whole(&mut self, tag: u8) -> Option<&'a [u8]> {
        let before = self.0;
        self.take(tag)?;
        Some(&before[..before.len() - self.0.len()])
    }

    pub(super) fn enter(&mut self, tag: u8) -> Option<Self> {
        self.take(tag).map(Self)
    }

    /// Whether this list of object identifiers holds one of `wanted`.
    pub(super) fn lists_any(mut self, wanted: &[&[u8]]) -> bool {
        std::iter::from_fn(|| self.take(OID)).any(|oid| wanted.contains(&oid))
    }
}

/// An element whose contents are `parts`, one after another.
pub(super) fn element(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let contents = parts.concat();
    let digits = contents.len().to_be_bytes();
    let digits = &digits[contents.len().leading_zeros() as usize / 8..];
    match contents.len() {
        length @ 0..=0x7f => [&[tag, length as u8], &contents[..]].concat(),
        _ => [&[tag, 0x80 | digits.len() as u8], digits, &contents].concat(),
    }
}
