//! What a request must look like: RFC 6455 section 4.2.1, and RFC 8441 sections 4 and 5.

use http::{HeaderMap, Method, Request, Version, header};

use super::Policy;
use super::fields::{authority, single_value, subprotocol_name};
use crate::error::HandshakeError;
use crate::handshake::{head, key};

/// The handshake that a request begins.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Http1,
    #[cfg(feature = "hyper")]
    Http2,
    #[cfg(feature = "hixie")]
    Hixie,
}

pub(super) fn check(request: &Request<()>, policy: &Policy) -> Result<Kind, HandshakeError> {
    let kind = match request.version() {
        #[cfg(feature = "hyper")]
        Version::HTTP_2 => check_extended_connect(request)?,
        _ => check_upgrade(request, policy)?,
    };
    let headers = request.headers();
    for element in head::list(headers, header::SEC_WEBSOCKET_PROTOCOL) {
        subprotocol_name(element)?;
    }
    policy.origins.check(headers, authority(request)?)?;
    Ok(kind)
}

#[cfg(feature = "hyper")]
fn check_extended_connect(request: &Request<()>) -> Result<Kind, HandshakeError> {
    let protocol = request.extensions().get::<hyper::ext::Protocol>();
    let is_websocket = protocol.is_some_and(|protocol| protocol.as_str().eq_ignore_ascii_case("websocket"));
    if request.method() != Method::CONNECT || !is_websocket {
        return Err(HandshakeError::NotWebSocket);
    }
    check_target(request)?;
    check_version(request.headers())?;
    Ok(Kind::Http2)
}

#[cfg_attr(not(feature = "hixie"), expect(unused_variables))]
fn check_upgrade(request: &Request<()>, policy: &Policy) -> Result<Kind, HandshakeError> {
    let headers = request.headers();
    if !head::has_token(headers, header::UPGRADE, "websocket") {
        return Err(HandshakeError::NotWebSocket);
    }
    if request.method() != Method::GET {
        return Err(HandshakeError::WrongMethod);
    }
    if request.version() < Version::HTTP_11 {
        return Err(HandshakeError::OldHttpVersion);
    }
    check_target(request)?;
    if !head::has_token(headers, header::CONNECTION, "upgrade") {
        return Err(HandshakeError::MissingConnectionUpgrade);
    }
    if !headers.contains_key(header::SEC_WEBSOCKET_KEY) {
        if headers.contains_key("sec-websocket-key1") || headers.contains_key("sec-websocket-key2") {
            return Err(HandshakeError::HixieDraft76);
        }
        if is_hixie(headers) {
            #[cfg(feature = "hixie")]
            if policy.hixie {
                return check_no_body(headers).and_then(|()| super::hixie::check(headers)).map(|()| Kind::Hixie);
            }
            return Err(HandshakeError::HixieDisabled);
        }
    }
    check_no_body(headers)?;
    // The version comes before the key, whose form another version may define differently.
    check_version(headers)?;
    match single_value(headers, header::SEC_WEBSOCKET_KEY) {
        Some(key) if key::is_valid(key) => Ok(Kind::Http1),
        None if !headers.contains_key(header::SEC_WEBSOCKET_KEY) => Err(HandshakeError::MissingKey),
        _ => Err(HandshakeError::InvalidKey),
    }
}

/// Whether a request is from a hixie draft up to 75. Those spell `WebSocket` just so, and have no `Sec-WebSocket-`
/// fields.
pub(super) fn is_hixie(headers: &HeaderMap) -> bool {
    single_value(headers, header::UPGRADE) == Some(b"WebSocket")
        && !headers.keys().any(|name| name.as_str().starts_with("sec-websocket-"))
}

fn check_target(request: &Request<()>) -> Result<(), HandshakeError> {
    let target = request.uri();
    let is_web = |scheme: &str| ["http", "https", "ws", "wss"].iter().any(|web| scheme.eq_ignore_ascii_case(web));
    if target.path().starts_with('/') && target.scheme_str().is_none_or(is_web) {
        Ok(())
    } else {
        Err(HandshakeError::InvalidTarget)
    }
}

fn check_no_body(headers: &HeaderMap) -> Result<(), HandshakeError> {
    let has_length = head::list(headers, header::CONTENT_LENGTH).flatten().any(|&digit| digit != b'0');
    if has_length || headers.contains_key(header::TRANSFER_ENCODING) {
        return Err(HandshakeError::UnexpectedBody);
    }
    Ok(())
}

fn check_version(headers: &HeaderMap) -> Result<(), HandshakeError> {
    match single_value(headers, header::SEC_WEBSOCKET_VERSION) {
        Some(b"13") => Ok(()),
        None if !headers.contains_key(header::SEC_WEBSOCKET_VERSION) => Err(HandshakeError::MissingVersion),
        _ => Err(HandshakeError::UnsupportedVersion),
    }
}
