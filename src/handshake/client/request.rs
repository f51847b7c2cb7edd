//! The requests that a client writes.

use http::header::{
    PROXY_AUTHORIZATION, SEC_WEBSOCKET_EXTENSIONS, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_PROTOCOL, SEC_WEBSOCKET_VERSION,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::endpoint::{Authority, Credentials, Endpoint};
use crate::config::Config;
use crate::handshake::head;

/// The fields that say what the client speaks, over HTTP/1.1 and HTTP/2. No subprotocol may hold a control
/// character.
pub(crate) fn offer(subprotocols: &[String], config: &Config) -> HeaderMap {
    let mut fields = HeaderMap::new();
    fields.insert(SEC_WEBSOCKET_VERSION, HeaderValue::from_static("13"));
    if !subprotocols.is_empty() {
        let mut list = HeaderValue::from_bytes(subprotocols.join(", ").as_bytes()).expect("the names were checked");
        // Some services take a bearer token here, since browsers can set no other header.
        list.set_sensitive(true);
        fields.insert(SEC_WEBSOCKET_PROTOCOL, list);
    }
    fields.extend(extensions(config).map(|value| (SEC_WEBSOCKET_EXTENSIONS, value)));
    fields
}

pub(crate) fn upgrade(endpoint: &Endpoint, key: &HeaderValue, offer: &HeaderMap, extra: &HeaderMap) -> Vec<u8> {
    let (resource, host) = (endpoint.resource(), endpoint.host_field());
    let mut out = Vec::with_capacity(256);
    for part in ["GET ", resource, " HTTP/1.1\r\nHost: ", host, "\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"] {
        out.extend_from_slice(part.as_bytes());
    }
    head::write_field(&mut out, &SEC_WEBSOCKET_KEY, key.as_bytes());
    for (name, value) in offer {
        head::write_field(&mut out, name, value.as_bytes());
    }
    head::finish(&mut out, extra);
    out
}

/// Asks an HTTP proxy for a tunnel.
pub(crate) fn tunnel(destination: &Authority, credentials: Option<&Credentials>) -> Vec<u8> {
    let mut out = format!("CONNECT {destination} HTTP/1.1\r\nHost: {destination}\r\n").into_bytes();
    let fields = credentials.map(|credentials| (PROXY_AUTHORIZATION, credentials.basic()));
    head::finish(&mut out, &fields.into_iter().collect());
    out
}

/// Why the application may not set this field, if it may not.
pub(crate) fn reserved(name: &HeaderName) -> Option<&'static str> {
    Some(match name.as_str() {
        "host" => "comes from the URL; `resolve` connects to another address under the same name",
        "sec-websocket-protocol" | "websocket-protocol" => "is set by `subprotocols`",
        "sec-websocket-extensions" => "is set by `deflate`",
        "proxy-authorization" => "would reach the server; put the credentials in the proxy's URL",
        "content-length" | "transfer-encoding" => "declares a body, which a handshake does not have",
        "upgrade" | "connection" | "sec-websocket-key" | "sec-websocket-version" | "sec-websocket-accept" => {
            "belongs to the handshake itself"
        }
        _ => return None,
    })
}

#[cfg(feature = "deflate")]
fn extensions(config: &Config) -> Option<HeaderValue> {
    config.deflate.as_ref().map(crate::deflate::negotiate::offer)
}

#[cfg(not(feature = "deflate"))]
fn extensions(_: &Config) -> Option<HeaderValue> {
    None
}
