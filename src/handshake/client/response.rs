//! Reads a response's head, and checks that it opens a WebSocket (RFC 6455 section 4.1).

use http::header::{CONNECTION, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_PROTOCOL, UPGRADE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::parse::parse_response;
use crate::config::Config;
use crate::error::{ConnectCause, HandshakeError};
use crate::handshake::{head, key};

/// Finds the final response in a buffer that grows between calls, passing over interim ones.
pub(crate) struct HeadReader {
    finder: head::Finder,
    /// Where the present head starts. Interim responses count against the limit, so that they cannot go on for ever.
    start: usize,
    max_size: usize,
    max_fields: usize,
}

impl HeadReader {
    pub(crate) fn new(config: &Config) -> Self {
        let max_size = config.max_head_size;
        Self { finder: head::Finder::new(max_size), start: 0, max_size, max_fields: config.max_head_fields }
    }

    /// The response and the offset at which it ends, once `received` holds all of it.
    pub(crate) fn read(&mut self, received: &[u8]) -> Result<Option<(Response<()>, usize)>, ConnectCause> {
        check_opening_bytes(received)?;
        loop {
            let pending = &received[self.start..];
            let too_large = |_| ConnectCause::InvalidResponse(HandshakeError::HeadTooLarge { limit: self.max_size });
            let Some(length) = self.finder.find(pending).map_err(too_large)? else { return Ok(None) };
            let response = parse_response(&pending[..length], self.max_fields)?;
            self.start += length;
            if !response.status().is_informational() || response.status() == StatusCode::SWITCHING_PROTOCOLS {
                return Ok(Some((response, self.start)));
            }
            self.finder = head::Finder::new(self.max_size - self.start);
        }
    }
}

/// Fails early if the first bytes are not HTTP. Another protocol's greeting may never hold the empty line that ends a
/// head, so waiting for one would end in a timeout.
pub(super) fn check_opening_bytes(received: &[u8]) -> Result<(), ConnectCause> {
    match received {
        [0x15 | 0x16, 3, ..] => Err(ConnectCause::UnexpectedTls),
        [0x15 | 0x16] | [b'\r' | b'\n', ..] => Ok(()),
        _ if received.iter().zip(b"HTTP/").all(|(got, wanted)| got == wanted) => Ok(()),
        _ => Err(ConnectCause::InvalidResponse(HandshakeError::MalformedStartLine)),
    }
}

/// Checks the fields of a 101 response that prove that the server understood the request.
pub(crate) fn check_upgrade(headers: &HeaderMap, key: &HeaderValue) -> Result<(), ConnectCause> {
    let is_websocket = |protocol: &[u8]| protocol.eq_ignore_ascii_case(b"websocket");
    if head::list(headers, UPGRADE).next().is_none() || !head::list(headers, UPGRADE).all(is_websocket) {
        return Err(ConnectCause::WrongUpgrade);
    }
    if !head::has_token(headers, CONNECTION, "upgrade") {
        return Err(ConnectCause::WrongConnection);
    }
    if !head::list(headers, SEC_WEBSOCKET_ACCEPT).eq([&key::accept(key.as_bytes())[..]]) {
        return Err(ConnectCause::WrongAccept);
    }
    Ok(())
}

/// The subprotocol that a response names. An empty field names none.
pub(crate) fn subprotocol(headers: &HeaderMap) -> Result<Option<&str>, ConnectCause> {
    let mut names = head::list(headers, SEC_WEBSOCKET_PROTOCOL);
    match (names.next().map(str::from_utf8), names.next()) {
        (None, _) => Ok(None),
        (Some(Ok(name)), None) if head::is_subprotocol(name) => Ok(Some(name)),
        _ => Err(ConnectCause::WrongSubprotocol),
    }
}

/// A response that other code has parsed.
pub(crate) fn from_parts(status: StatusCode, headers: &HeaderMap) -> Response<()> {
    let mut response = Response::new(());
    *response.status_mut() = status;
    *response.headers_mut() = headers.clone();
    for (_, value) in response.headers_mut().iter_mut().filter(|(name, _)| head::is_sensitive(name)) {
        value.set_sensitive(true);
    }
    response
}
