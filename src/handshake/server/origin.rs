//! The Origin policy, which keeps other sites' pages from using a visitor's cookies.

use http::HeaderMap;
use http::header::ORIGIN;

use super::fields::{Authority, only};
use crate::error::{ConfigError, HandshakeError};

/// The origins that are allowed beside the server's own.
#[derive(Clone, Debug, Default)]
pub(crate) struct Origins {
    pub(crate) any: bool,
    pub(crate) listed: Vec<String>,
}

impl Origins {
    /// Rewrites each listed origin in the form that browsers send.
    pub(crate) fn normalize(&mut self) -> Result<(), ConfigError> {
        for origin in &mut self.listed {
            // The text is not quoted, since a mistaken URL may hold a password.
            let problem = "takes a scheme, a host and an optional port, such as https://example.com, and no wildcard";
            *origin = serialize(origin).ok_or_else(|| ConfigError::new("allow_origin", problem))?;
        }
        Ok(())
    }

    pub(super) fn check(&self, headers: &HeaderMap, host: Authority<'_>) -> Result<(), HandshakeError> {
        let is_listed = |origin: &[u8]| self.listed.iter().any(|listed| listed.as_bytes().eq_ignore_ascii_case(origin));
        let allowed = self.any
            || !headers.contains_key(ORIGIN)
            || only(headers, ORIGIN).is_some_and(|origin| is_own(origin, host) || is_listed(origin));
        if allowed { Ok(()) } else { Err(HandshakeError::ForbiddenOrigin) }
    }
}

/// A page on the host's default port is the site itself; one on a third port may be any local user's program.
/// The scheme is not compared with the connection's, which a proxy that ends TLS would hide.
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

fn serialize(origin: &str) -> Option<String> {
    if matches!(origin, "null" | "file://") {
        return Some(origin.to_owned());
    }
    let url = url::Url::parse(origin).ok()?;
    let host = url.host_str().filter(|host| !host.contains('*'))?;
    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
    let serialized = format!("{}://{host}{port}", url.scheme());
    // Anything more, such as a path, would look like a restriction and be none.
    (url.as_str().trim_end_matches('/') == serialized).then_some(serialized)
}
