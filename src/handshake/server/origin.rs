//! The Origin policy, which keeps other sites' pages from using a visitor's cookies.

use http::HeaderMap;
use http::header::ORIGIN;

use super::fields::{Authority, single_value};
use crate::error::{ConfigError, HandshakeError};

/// The origins that are allowed beside the server's own.
#[derive(Clone, Debug, Default)]
pub(crate) struct Origins {
    pub(crate) any: bool,
    /// The values given to `allow_origin`, as they were written. Each matches byte for byte.
    pub(crate) listed: Vec<String>,
    /// The listed values that are not whole URLs, spelled as browsers send them.
    serialized: Vec<String>,
}

impl Origins {
    /// Checks the listed values, and works out how browsers spell them.
    pub(crate) fn normalize(&mut self) -> Result<(), ConfigError> {
        for listed in self.listed.iter().filter(|listed| !is_whole_url(listed)) {
            // The text is not quoted, since a mistaken URL may hold a password.
            let problem = "takes an origin such as https://example.com, or a whole URL, with no login or wildcard";
            self.serialized.push(serialize(listed).ok_or_else(|| ConfigError::new("allow_origin", problem))?);
        }
        Ok(())
    }

    pub(super) fn check(&self, headers: &HeaderMap, host: Authority<'_>) -> Result<(), HandshakeError> {
        let is_listed = |origin: &[u8]| {
            self.serialized.iter().any(|serialized| serialized.as_bytes().eq_ignore_ascii_case(origin))
                || self.listed.iter().any(|listed| listed.as_bytes() == origin)
        };
        let allowed = self.any
            || !headers.contains_key(ORIGIN)
            || single_value(headers, ORIGIN).is_some_and(|origin| is_own(origin, host) || is_listed(origin));
        if allowed { Ok(()) } else { Err(HandshakeError::ForbiddenOrigin) }
    }
}

/// Whether the origin is the server's own: the same host, on the same port or the default one. A page on any other
/// port could be served by any user of that machine. The scheme is ignored, because a proxy that handles TLS hides
/// ours.
fn is_own(origin: &[u8], host: Authority<'_>) -> bool {
    let Some((scheme, authority)) = str::from_utf8(origin).ok().and_then(|origin| origin.split_once("://")) else {
        return false;
    };
    let default_port =
        if scheme.eq_ignore_ascii_case("https") || scheme.eq_ignore_ascii_case("wss") { 443 } else { 80 };
    // Some clients that are not browsers end the origin with a slash.
    let authority = authority.strip_suffix('/').unwrap_or(authority);
    Authority::parse(authority.as_bytes()).is_some_and(|origin| {
        origin.host.eq_ignore_ascii_case(host.host)
            && origin.port.is_none_or(|port| port == default_port || Some(port) == host.port)
    })
}

/// Whether this is a URL with a path, a query or a fragment. It looks at the text, since parsing turns `/a/..` into
/// `/`.
fn is_whole_url(text: &str) -> bool {
    let Some((_, rest)) = text.split_once("://") else { return false };
    rest.trim_end_matches('/').contains(['/', '?', '#'])
        && text == text.trim()
        && !text.contains(|c: char| c == '*' || c.is_control())
        && url::Url::parse(text).is_ok_and(|url| url.username().is_empty() && url.password().is_none())
}

/// An origin as a browser would send it, or `None` if the text is not just an origin.
fn serialize(origin: &str) -> Option<String> {
    if matches!(origin, "null" | "file://") {
        return Some(origin.to_owned());
    }
    let url = url::Url::parse(origin).ok()?;
    let host = url.host_str().filter(|host| !host.contains('*'))?;
    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
    let serialized = format!("{}://{host}{port}", url.scheme());
    // Refuse any other part, such as a login: it would seem to restrict who is admitted, but would be ignored.
    (url.as_str().trim_end_matches('/') == serialized).then_some(serialized)
}
