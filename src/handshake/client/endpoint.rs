//! WebSocket URLs (RFC 6455 section 3).

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use http::header::LOCATION;
use http::{HeaderMap, HeaderValue};
use percent_encoding::percent_decode_str;
use url::{Host, ParseError, Url};

use super::login::{self, SuspectedLogin};
use crate::error::ConnectCause;

/// A URL that is known to be `ws` or `wss`, without user information or fragment.
#[derive(Clone)]
pub(crate) struct Endpoint {
    url: Url,
    pub(crate) authority: Authority,
    /// A `Host` that the application wrote, to send in place of the URL's.
    pub(crate) given_host: Option<String>,
    /// A path and query to send as the application wrote them, because a signature may cover their bytes.
    pub(crate) given_resource: Option<String>,
    pub(crate) suspected_login: Option<SuspectedLogin>,
}

/// A host and a port. Displays as `host:port`, with brackets around an IPv6 address.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Authority {
    pub(crate) host: Host,
    pub(crate) port: u16,
}

/// A URL's user information, percent-decoded.
#[derive(Clone)]
pub(crate) struct Credentials {
    pub(crate) user: Vec<u8>,
    pub(crate) password: Vec<u8>,
}

impl Endpoint {
    pub(crate) fn parse(text: &str) -> Result<(Self, Option<Credentials>), ConnectCause> {
        let url = parse_url(text);
        let suspected_login = login::detect_unescaped(trim(text), url.as_ref().err())?;
        let url = url?;
        if url.fragment().is_some() {
            return Err(ConnectCause::Fragment);
        }
        let credentials = Credentials::decode(url.username(), url.password().unwrap_or_default());
        Ok((Self { suspected_login, ..Self::from_url(url)? }, credentials))
    }

    /// Where a redirect from here leads.
    pub(crate) fn redirect(&self, response: &HeaderMap) -> Result<Self, ConnectCause> {
        let location = response.get(LOCATION).and_then(|value| str::from_utf8(value.as_bytes()).ok());
        let url = location.and_then(|location| self.url.join(location).ok());
        let mut next = url.and_then(|url| Self::from_url(url).ok()).ok_or(ConnectCause::InvalidRedirect)?;
        if next.same_origin(self) {
            next.given_host.clone_from(&self.given_host);
        }
        if self.is_secure() && !next.is_secure() { Err(ConnectCause::InsecureRedirect) } else { Ok(next) }
    }

    pub(crate) fn is_secure(&self) -> bool {
        self.url.scheme() == "wss"
    }

    pub(crate) fn same_origin(&self, other: &Self) -> bool {
        self.is_secure() == other.is_secure() && self.authority == other.authority
    }

    /// The host, and the port unless it is the scheme's default.
    pub(crate) fn host_field(&self) -> &str {
        self.given_host.as_deref().unwrap_or(&self.url[url::Position::BeforeHost..url::Position::AfterPort])
    }

    pub(super) fn path(&self) -> &str {
        self.url.path()
    }

    /// The path and the query. A URL's query is left out if it is empty.
    pub(crate) fn resource(&self) -> &str {
        let is_query_empty = self.given_resource.is_none() && self.url.query() == Some("");
        if is_query_empty { self.url.path() } else { self.path_and_query() }
    }

    pub(super) fn path_and_query(&self) -> &str {
        self.given_resource.as_deref().unwrap_or(&self.url[url::Position::BeforePath..])
    }

    /// The origin of a page served from the same host and port.
    #[cfg(any(feature = "hyper", feature = "hixie"))]
    pub(crate) fn http_origin(&self) -> String {
        format!("{}://{}", if self.is_secure() { "https" } else { "http" }, self.host_field())
    }

    #[cfg(feature = "hixie")]
    pub(super) fn url(&self) -> String {
        [&self.url[..url::Position::BeforePath], self.path_and_query()].concat()
    }

    fn from_url(mut url: Url) -> Result<Self, ConnectCause> {
        // Browsers take http and https too, and redirects are written with them.
        let (scheme, default_port) = match url.scheme() {
            "ws" | "http" => ("ws", 80),
            "wss" | "https" => ("wss", 443),
            _ => return Err(ConnectCause::UnsupportedScheme),
        };
        let authority = Authority::of(&url, default_port)?;
        url.set_fragment(None);
        let cleaned = url.set_scheme(scheme).and(url.set_password(None)).and(url.set_username(""));
        cleaned.map_err(|()| ConnectCause::InvalidHost)?;
        Ok(Self { url, authority, given_host: None, given_resource: None, suspected_login: None })
    }
}

impl Authority {
    pub(crate) fn of(url: &Url, default_port: u16) -> Result<Self, ConnectCause> {
        let host = match url.host() {
            Some(host) if url.is_special() => Some(host.to_owned()),
            // Under schemes that the URL standard does not know, such as socks5, the host is left as typed.
            _ => url.host_str().and_then(|host| Host::parse(host).ok()),
        };
        // DNS and SOCKS both stop at 255 bytes.
        let host = host.filter(|host| !matches!(host, Host::Domain(name) if name.len() > 255));
        Ok(Self { host: host.ok_or(ConnectCause::InvalidHost)?, port: url.port().unwrap_or(default_port) })
    }

    /// The host, without brackets around an IPv6 address.
    pub(crate) fn bare_host(&self) -> String {
        self.ip().map_or_else(|| self.host.to_string(), |ip| ip.to_string())
    }

    pub(crate) fn ip(&self) -> Option<IpAddr> {
        match self.host {
            Host::Domain(_) => None,
            Host::Ipv4(ip) => Some(ip.into()),
            Host::Ipv6(ip) => Some(ip.into()),
        }
    }
}

impl From<SocketAddr> for Authority {
    fn from(address: SocketAddr) -> Self {
        let host = match address.ip() {
            IpAddr::V4(ip) => Host::Ipv4(ip),
            IpAddr::V6(ip) => Host::Ipv6(ip),
        };
        Self { host, port: address.port() }
    }
}

impl fmt::Display for Authority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

impl Credentials {
    pub(crate) fn decode(user: &str, password: &str) -> Option<Self> {
        let decode = |part| percent_decode_str(part).collect();
        (!user.is_empty() || !password.is_empty()).then(|| Self { user: decode(user), password: decode(password) })
    }

    pub(crate) fn basic(&self) -> HeaderValue {
        use base64::prelude::{BASE64_STANDARD, Engine};

        let encoded = BASE64_STANDARD.encode([&self.user, &b":"[..], &self.password].concat());
        let mut value = HeaderValue::try_from(format!("Basic {encoded}")).expect("base64 is a valid header value");
        value.set_sensitive(true);
        value
    }
}

/// Parses an absolute URL, ignoring white space around it.
pub(crate) fn parse_url(text: &str) -> Result<Url, ConnectCause> {
    let text = trim(text);
    // The parser would drop CR, LF and tab without a word, and so ask for another resource than the one given.
    if text.contains(char::is_control) {
        return Err(ConnectCause::InvalidCharacter);
    }
    Url::parse(text).map_err(|error| match error {
        ParseError::RelativeUrlWithoutBase => ConnectCause::UnsupportedScheme,
        ParseError::InvalidPort => ConnectCause::InvalidPort,
        ParseError::InvalidIpv6Address if has_zone(text) => ConnectCause::Ipv6Zone,
        _ => ConnectCause::InvalidHost,
    })
}

/// Whether the URL has an address such as `[fe80::1%25eth0]`, which the URL standard does not allow.
fn has_zone(url: &str) -> bool {
    let mut addresses = url.split('[').skip(1).filter_map(|rest| rest.split_once('%'));
    addresses.any(|(address, _)| address.parse::<Ipv6Addr>().is_ok())
}

/// Without the white space and the byte order mark that come with pasting.
pub(crate) fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_as_people_type_them() {
        for (typed, secure, authority, host_field, resource) in [
            ("ws://example.com", false, "example.com:80", "example.com", "/"),
            (" WSS://Example.COM:443/A?b=c\n", true, "example.com:443", "example.com", "/A?b=c"),
            ("ws://example.com:443?q", false, "example.com:443", "example.com:443", "/?q"),
            ("https://example.com:80/?", true, "example.com:80", "example.com:80", "/"),
            ("\u{feff}http://u:p@example.com:/a?b?", false, "example.com:80", "example.com", "/a?b?"),
            ("ws://[::1]:9001/%23", false, "[::1]:9001", "[::1]:9001", "/%23"),
            ("ws://bücher.test/a b/é", false, "xn--bcher-kva.test:80", "xn--bcher-kva.test", "/a%20b/%C3%A9"),
        ] {
            let (endpoint, _) = Endpoint::parse(typed).unwrap();
            assert_eq!((endpoint.is_secure(), &*endpoint.authority.to_string()), (secure, authority), "{typed}");
            assert_eq!((endpoint.host_field(), endpoint.resource()), (host_field, resource), "{typed}");
        }
    }
}
