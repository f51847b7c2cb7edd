//! Hides a response's `content-length` from h2, which would end the tunnel after that many bytes. RFC 9110 section
//! 9.3.6 says to ignore the field, and h2 has no setting for that.
//!
//! The field passes through h2 as `accept-charset`. That name is just as long in every form that HPACK (RFC 7541) can
//! give it, so no frame changes its size and the two ends' dynamic tables stay in step.

use http::HeaderMap;
use http::header::{ACCEPT_CHARSET, CONTENT_LENGTH};

/// A name's index in the static table, its text and its Huffman code.
struct Name {
    index: u8,
    plain: &'static [u8; 14],
    huffman: &'static [u8; 10],
}

const REAL: Name = Name { index: 28, plain: b"content-length", huffman: b"\x21\xea\x49\x6a\x4a\xd4\x16\xa9\x93\x3f" };
const ALIAS: Name = Name { index: 15, plain: b"accept-charset", huffman: b"\x19\x08\x5a\xd2\xb1\x27\x1d\x88\x2a\x7f" };

/// Renames the field in a whole header block. It stops at anything malformed, which h2 then refuses.
pub(super) fn hide(block: &mut [u8]) {
    let mut cursor = Cursor { block, position: 0 };
    while cursor.field().is_some() {}
}

/// Gives the field its name back. A real list of charsets begins with a letter or `*`.
pub(super) fn restore(headers: &mut HeaderMap) {
    let values: Vec<_> = headers.get_all(ACCEPT_CHARSET).iter().cloned().collect();
    headers.remove(ACCEPT_CHARSET);
    for value in values {
        let is_charset = matches!(value.as_bytes(), [b'a'..=b'z' | b'A'..=b'Z' | b'*', ..]);
        headers.append(if is_charset { ACCEPT_CHARSET } else { CONTENT_LENGTH }, value);
    }
}

struct Cursor<'a> {
    block: &'a mut [u8],
    position: usize,
}

impl Cursor<'_> {
    /// Steps over one representation of RFC 7541 section 6.
    fn field(&mut self) -> Option<()> {
        let start = self.position;
        let (prefix_mask, has_value) = match self.block.get(start)? {
            0x80.. => (0x7f, false),
            0x40.. => (0x3f, true),
            0x20.. => return self.integer(0x1f).map(drop),
            _ => (0x0f, true),
        };
        let index = self.integer(prefix_mask)?;
        if index == usize::from(REAL.index) {
            // Neither index fits in a prefix of 4 bits, so there the byte to change is the second. Both fit in any
            // longer prefix, where it is the first.
            self.block[start + usize::from(prefix_mask <= ALIAS.index)] -= REAL.index - ALIAS.index;
        } else if index == 0 {
            match self.string()? {
                (false, name) if name == REAL.plain => name.copy_from_slice(ALIAS.plain),
                (true, name) if name == REAL.huffman => name.copy_from_slice(ALIAS.huffman),
                _ => {}
            }
        }
        if has_value { self.string().map(drop) } else { Some(()) }
    }

    /// Whether it is Huffman-coded, and its bytes.
    fn string(&mut self) -> Option<(bool, &mut [u8])> {
        let is_huffman = *self.block.get(self.position)? >= 0x80;
        let len = self.integer(0x7f)?;
        let bytes = self.block[self.position..].get_mut(..len)?;
        self.position += len;
        Some((is_huffman, bytes))
    }

    fn integer(&mut self, prefix_mask: u8) -> Option<usize> {
        let mut value = usize::from(self.byte()? & prefix_mask);
        if value < prefix_mask.into() {
            return Some(value);
        }
        for shift in [0, 7, 14, 21] {
            let byte = self.byte()?;
            value += usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }

    fn byte(&mut self) -> Option<u8> {
        let byte = *self.block.get(self.position)?;
        self.position += 1;
        Some(byte)
    }
}
