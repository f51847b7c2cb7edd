//! Request targets that were sent without percent-encoding, as small devices send them.

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use crate::error::HandshakeError;
use crate::handshake::head::is_token;

/// What RFC 3986 allows nowhere in a URL, beside the bytes outside ASCII. `%` is left alone, so that the escapes which
/// a client did make keep their meaning.
const ESCAPED: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\').add(b'^').add(b'`').add(b'{').add(b'|').add(b'}');

/// A head, cut at the first and the last space of its first line.
pub(super) struct RequestLine<'a> {
    method: &'a [u8],
    target: &'a [u8],
    /// From the space before the version to the end of the head.
    rest: &'a [u8],
}

impl<'a> RequestLine<'a> {
    /// Gives `None` unless the first line is a method, something like a path or a URL, and `HTTP/1.x`.
    pub(super) fn split(head: &'a [u8]) -> Option<Self> {
        let (method, after_method) = split_method(head)?;
        let line = &after_method[..after_method.iter().position(|&byte| byte == b'\n')?];
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        let target = line.strip_suffix(b" HTTP/1.1").or_else(|| line.strip_suffix(b" HTTP/1.0"))?;
        let is_url = target.trim_ascii_start().starts_with(b"/") || target.windows(3).any(|bytes| bytes == b"://");
        is_url.then(|| Self { method, target, rest: &after_method[target.len()..] })
    }

    /// Whether these bytes are such a line, or could still become one.
    pub(super) fn may_begin(received: &[u8]) -> bool {
        split_method(received).is_some_and(|(_, rest)| !rest.contains(&b'\n')) || RequestLine::split(received).is_some()
    }

    /// The same head, with its target percent-encoded.
    pub(super) fn with_escaped_target(&self) -> Result<Vec<u8>, HandshakeError> {
        if let Some(byte) = self.ambiguous_byte() {
            return Err(HandshakeError::UnescapedTarget { character: byte.into() });
        }
        let target = percent_encode(self.target, ESCAPED).to_string();
        Ok([self.method, b" ", target.as_bytes(), self.rest].concat())
    }

    /// A byte that the client, or a proxy on the way, may have taken for the end of the target.
    fn ambiguous_byte(&self) -> Option<u8> {
        let target = self.target;
        let has_second_version = target.windows(6).any(|bytes| bytes.eq_ignore_ascii_case(b" HTTP/"));
        let space = (target.starts_with(b" ") || target.ends_with(b" ") || has_second_version).then_some(b' ');
        target.iter().copied().find(|&byte| byte.is_ascii_control() || byte == b'#').or(space)
    }
}

/// The method, and what follows its space. HTTP allows empty lines before it.
fn split_method(mut head: &[u8]) -> Option<(&[u8], &[u8])> {
    while let Some(rest) = head.strip_prefix(b"\r\n").or_else(|| head.strip_prefix(b"\n")) {
        head = rest;
    }
    let space = head.iter().position(|&byte| byte == b' ')?;
    is_token(&head[..space]).then(|| (&head[..space], &head[space + 1..]))
}
