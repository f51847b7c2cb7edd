//! HTTP/1.1 heads: finding where one ends, parsing it and writing one.

use bytes::Bytes;
use http::header::{self, AsHeaderName};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, Version};

use crate::error::HandshakeError;

/// Finds the end of a head in a buffer that grows between calls, looking at each byte once.
#[derive(Debug)]
pub(crate) struct Finder {
    limit: usize,
    scanned: usize,
    line_start: usize,
    /// Whether a line with text has been seen. HTTP allows empty lines before it, and they do not end the head.
    started: bool,
}

impl Finder {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, scanned: 0, line_start: 0, started: false }
    }

    /// The length of the head, its empty line included, once `received` holds all of it.
    pub(crate) fn find(&mut self, received: &[u8]) -> Result<Option<usize>, HandshakeError> {
        let allowed = &received[..received.len().min(self.limit)];
        while let Some(offset) = allowed[self.scanned..].iter().position(|&byte| byte == b'\n') {
            self.scanned += offset + 1;
            let is_empty = matches!(&allowed[self.line_start..self.scanned], b"\n" | b"\r\n");
            if is_empty && self.started {
                return Ok(Some(self.scanned));
            }
            self.started |= !is_empty;
            self.line_start = self.scanned;
        }
        self.scanned = allowed.len();
        if received.len() >= self.limit {
            return Err(HandshakeError::HeadTooLarge { limit: self.limit });
        }
        Ok(None)
    }
}

/// Writes `HTTP/1.1`, the status and its usual reason.
pub(crate) fn write_status_line(out: &mut Vec<u8>, status: StatusCode) {
    for part in ["HTTP/1.1 ", status.as_str(), " ", status.canonical_reason().unwrap_or_default(), "\r\n"] {
        out.extend_from_slice(part.as_bytes());
    }
}

/// Writes every field, then the empty line that ends a head.
pub(crate) fn finish(out: &mut Vec<u8>, headers: &HeaderMap) {
    for (name, value) in headers {
        write_field(out, name, value.as_bytes());
    }
    out.extend_from_slice(b"\r\n");
}

/// Writes one field, with its name capitalised as the RFCs print it, since some peers know no other spelling.
/// The value must hold no CR or LF.
pub(crate) fn write_field(out: &mut Vec<u8>, name: &HeaderName, value: &[u8]) {
    for (index, word) in name.as_str().split('-').enumerate() {
        if index > 0 {
            out.push(b'-');
        }
        let start = out.len();
        out.extend_from_slice(match word {
            "websocket" => b"WebSocket",
            "www" => b"WWW",
            _ => word.as_bytes(),
        });
        if let Some(initial) = out.get_mut(start) {
            initial.make_ascii_uppercase();
        }
    }
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

/// The elements of a comma-separated list that may span several fields, trimmed, without the empty ones.
pub(crate) fn list(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
    let values = headers.get_all(name).into_iter();
    let elements = values.flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
    elements.map(<[u8]>::trim_ascii).filter(|element| !element.is_empty())
}

/// Whether the comma-separated list in the fields called `name` holds `token`, ignoring case.
pub(crate) fn has_token(headers: &HeaderMap, name: impl AsHeaderName, token: &str) -> bool {
    list(headers, name).any(|element| element.eq_ignore_ascii_case(token.as_bytes()))
}

/// Whether this is a `token` of RFC 9110 section 5.6.2.
pub(crate) fn is_token(text: &[u8]) -> bool {
    !text.is_empty() && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte))
}

/// Whether this name can stand as one element of `Sec-WebSocket-Protocol`. RFC 6455 asks for a token, but real names
/// hold `:`, `/` and `=`, so only what other parsers would split or garble is ruled out.
pub(crate) fn is_subprotocol(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_graphic() && byte != b',')
}

/// Whether fields of this name carry credentials, which `Debug` must not show.
pub(crate) fn is_sensitive(name: &HeaderName) -> bool {
    [header::AUTHORIZATION, header::PROXY_AUTHORIZATION, header::COOKIE, header::SET_COOKIE].contains(name)
}

/// The array that httparse fills. A head has no more fields than lines, so a small one needs few slots whatever the
/// limit.
pub(super) fn field_slots<'a>(head: &[u8], max_fields: usize) -> Vec<httparse::Header<'a>> {
    let lines = head.iter().filter(|&&byte| byte == b'\n').count();
    vec![httparse::EMPTY_HEADER; lines.min(max_fields)]
}

pub(super) fn require_complete(outcome: httparse::Result<usize>, max_fields: usize) -> Result<(), HandshakeError> {
    use httparse::Error::{HeaderName, HeaderValue, TooManyHeaders};
    match outcome {
        Ok(httparse::Status::Complete(_)) => Ok(()),
        Ok(httparse::Status::Partial) => Err(HandshakeError::IncompleteHead),
        Err(TooManyHeaders) => Err(HandshakeError::TooManyFields { limit: max_fields }),
        Err(HeaderName | HeaderValue) => Err(HandshakeError::MalformedField),
        Err(_) => Err(HandshakeError::MalformedStartLine),
    }
}

pub(super) fn version(minor: Option<u8>) -> Version {
    if minor == Some(0) { Version::HTTP_10 } else { Version::HTTP_11 }
}

/// Collects parsed fields. Their values are slices of `head`, so that a field costs no allocation of its own.
pub(super) fn header_map(head: &Bytes, fields: &[httparse::Header<'_>]) -> Result<HeaderMap, HandshakeError> {
    let mut headers = HeaderMap::try_with_capacity(fields.len()).unwrap_or_default();
    for field in fields {
        let name = HeaderName::from_bytes(field.name.as_bytes()).map_err(|_| HandshakeError::MalformedField)?;
        let bytes = head.slice_ref(field.value);
        let mut value = HeaderValue::from_maybe_shared(bytes).map_err(|_| HandshakeError::MalformedField)?;
        value.set_sensitive(is_sensitive(&name));
        headers.try_append(name, value).map_err(|_| HandshakeError::TooManyFields { limit: headers.len() })?;
    }
    Ok(headers)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handshake::server::parse::parse_request;

    #[test]
    fn finds_the_end_wherever_reads_are_cut() {
        for head in ["GET / HTTP/1.1\r\nA: b\r\n\r\n", "GET / HTTP/1.1\nA: b\n\n", "\r\n\r\nGET / HTTP/1.1\r\n\r\n"] {
            let received = format!("{head}rest\r\n\r\n").into_bytes();
            for cut in 0..head.len() {
                let mut finder = Finder::new(100);
                assert_eq!(finder.find(&received[..cut]).unwrap(), None);
                assert_eq!(finder.scanned, cut, "no byte is scanned twice");
                assert_eq!(finder.find(&received).unwrap(), Some(head.len()));
            }
            parse_request(head.as_bytes(), 1).unwrap();
        }
    }

    #[test]
    fn the_size_limit_is_exact_and_ignores_what_follows() {
        let received = b"GET / HTTP/1.1\r\n\r\nframes";
        assert_eq!(Finder::new(18).find(received).unwrap(), Some(18));
        assert!(matches!(Finder::new(17).find(received), Err(HandshakeError::HeadTooLarge { limit: 17 })));
    }

    #[test]
    fn the_field_limit_is_exact() {
        let head = b"GET / HTTP/1.1\r\nA: 1\r\nB:\r\n\r\n";
        assert_eq!(parse_request(head, 2).unwrap().headers().len(), 2);
        assert!(matches!(parse_request(head, 1), Err(HandshakeError::TooManyFields { limit: 1 })));
    }

    #[test]
    fn more_names_than_a_header_map_holds_are_an_error() {
        let fields: String = (0..40_000).map(|index| format!("h{index}: 1\r\n")).collect();
        let outcome = parse_request(format!("GET / HTTP/1.1\r\n{fields}\r\n").as_bytes(), usize::MAX);
        assert!(matches!(outcome, Err(HandshakeError::TooManyFields { .. })));
    }

    #[test]
    fn values_are_bytes_and_credentials_are_hidden() {
        let request = parse_request(b"GET / HTTP/1.1\r\nName: caf\xe9\r\nCookie: hunter2\r\n\r\n", 8).unwrap();
        assert_eq!(request.headers()["name"].as_bytes(), b"caf\xe9");
        assert!(!format!("{request:?}").contains("hunter2"));
    }

    #[test]
    fn names_are_written_as_the_rfcs_print_them() {
        let mut out = Vec::new();
        for name in ["sec-websocket-key", "www-authenticate", "x--y-"] {
            write_field(&mut out, &HeaderName::from_static(name), b"v");
        }
        assert_eq!(out, b"Sec-WebSocket-Key: v\r\nWWW-Authenticate: v\r\nX--Y-: v\r\n");
    }

    #[test]
    fn lists_span_fields_and_skip_empty_elements() {
        let request = parse_request(b"GET / HTTP/1.1\r\nA: x ,, y\r\nA: Z\r\n\r\n", 8).unwrap();
        assert_eq!(list(request.headers(), "a").collect::<Vec<_>>(), [b"x", b"y", b"Z"]);
        assert!(has_token(request.headers(), "a", "z"));
        assert!(is_token(b"v1.chat") && !is_token(b"a b") && !is_token(b""));
    }
}
