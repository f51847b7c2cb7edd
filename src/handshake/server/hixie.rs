//! The server's handshake of draft-hixie-thewebsocketprotocol-65, section 5.

use http::header::ORIGIN;
use http::{HeaderMap, HeaderName, Request};

use super::fields::{self, single_value};
use crate::error::HandshakeError;
use crate::handshake::head;

const PREAMBLE: &[u8] = b"HTTP/1.1 101 Web Socket Protocol Handshake\r\nUpgrade: WebSocket\r\nConnection: Upgrade\r\n";
const PROTOCOL: &str = "websocket-protocol";

/// Checks for exactly one origin and at most one subprotocol, both in ASCII, because the answer has to repeat them.
pub(super) fn check(headers: &HeaderMap) -> Result<(), HandshakeError> {
    if !single_value(headers, ORIGIN).is_some_and(|origin| !origin.is_empty() && origin.is_ascii()) {
        return Err(HandshakeError::HixieOrigin);
    }
    if headers.contains_key(PROTOCOL) && !subprotocol(headers).is_some_and(<[u8]>::is_ascii) {
        return Err(HandshakeError::InvalidSubprotocol);
    }
    Ok(())
}

/// The one subprotocol that a hixie client can name. It need not be an HTTP token.
pub(super) fn subprotocol(headers: &HeaderMap) -> Option<&[u8]> {
    single_value(headers, PROTOCOL)
}

/// Writes the answer up to, but without, its empty line.
pub(super) fn write_answer(
    out: &mut Vec<u8>,
    request: &Request<()>,
    subprotocol: Option<&str>,
    encrypted: bool,
) -> Result<(), HandshakeError> {
    let origin = single_value(request.headers(), ORIGIN).ok_or(HandshakeError::HixieOrigin)?.to_ascii_lowercase();
    let location = location(request, encrypted)?;
    out.extend_from_slice(PREAMBLE);
    head::write_field(out, &HeaderName::from_static("websocket-origin"), &origin);
    head::write_field(out, &HeaderName::from_static("websocket-location"), location.as_bytes());
    if let Some(subprotocol) = subprotocol {
        head::write_field(out, &HeaderName::from_static(PROTOCOL), subprotocol.as_bytes());
    }
    Ok(())
}

/// The URL that the client opened, built as in section 3.2.
fn location(request: &Request<()>, encrypted: bool) -> Result<String, HandshakeError> {
    // A proxy in front may have handled TLS. Forging the header is harmless: it changes only the sender's own answer.
    let secure = encrypted || head::has_token(request.headers(), "x-forwarded-proto", "https");
    let (scheme, default_port) = if secure { ("wss", 443) } else { ("ws", 80) };
    let authority = fields::authority(request)?;
    let port = authority.port.filter(|&port| port != default_port).map(|port| format!(":{port}")).unwrap_or_default();
    let resource = request.uri().path_and_query().map_or("/", |resource| resource.as_str());
    Ok(format!("{scheme}://{}{port}{resource}", authority.host.to_ascii_lowercase()))
}
