//! Reading single fields of a request.

use http::header::{self, AsHeaderName};
use http::{HeaderMap, Request, Version};

use crate::error::HandshakeError;
use crate::handshake::head;

/// A host and an optional port, as in `Host`.
#[derive(Clone, Copy)]
pub(super) struct Authority<'a> {
    pub(super) host: &'a str,
    pub(super) port: Option<u16>,
}

impl<'a> Authority<'a> {
    pub(super) fn parse(text: &'a [u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok()?;
        let (host, port) = text.rsplit_once(':').filter(|_| !text.ends_with(']')).unwrap_or((text, ""));
        let (name, punctuation) = match host.strip_prefix('[') {
            Some(address) => (address.strip_suffix(']')?, ":.%-_"),
            None => (host, "-._~%!$&'()*+;="),
        };
        let is_host = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c));
        if !is_host || port.starts_with('+') {
            return None;
        }
        Some(Self { host, port: if port.is_empty() { None } else { Some(port.parse().ok()?) } })
    }
}

/// The host that the client asked for. One in the target wins over `Host`, as RFC 9112 section 3.2.2 requires.
pub(super) fn authority(request: &Request<()>) -> Result<Authority<'_>, HandshakeError> {
    let field = single_value(request.headers(), header::HOST).and_then(Authority::parse);
    match request.uri().authority() {
        Some(_) if field.is_none() && request.version() < Version::HTTP_2 => None,
        Some(authority) => Authority::parse(authority.as_str().as_bytes()),
        None => field,
    }
    .ok_or(HandshakeError::InvalidHost)
}

/// The value of a field that appears exactly once.
pub(super) fn single_value(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&[u8]> {
    let mut values = headers.get_all(name).into_iter();
    values.next().filter(|_| values.next().is_none()).map(|value| value.as_bytes())
}

/// An element of `Sec-WebSocket-Protocol` as the name that the application sees.
pub(super) fn subprotocol_name(element: &[u8]) -> Result<&str, HandshakeError> {
    str::from_utf8(element).ok().filter(|name| head::is_subprotocol(name)).ok_or(HandshakeError::InvalidSubprotocol)
}
