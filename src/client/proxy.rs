//! Which proxy a connection goes through.

use std::ffi::OsString;
use std::net::{IpAddr, SocketAddr};

use url::Host;

use super::no_proxy::NoProxy;
use crate::error::ConnectCause;
use crate::handshake::client::endpoint::{Authority, Credentials, Endpoint, parse_url, trim};

const FOR_WS: [&str; 6] = ["ws_proxy", "WS_PROXY", "http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"];
const FOR_WSS: [&str; 6] = ["wss_proxy", "WSS_PROXY", "https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"];

pub(super) enum Proxies {
    Never,
    Always(Proxy),
    Environment { ws: Variable, wss: Variable, exceptions: NoProxy },
}

/// The proxy that a variable names, or the variable's name if its value is unusable. The connections that it applies to
/// then fail, and do not bypass the proxy.
type Variable = Result<Option<Proxy>, &'static str>;

pub(super) struct Proxy {
    pub(super) kind: ProxyKind,
    pub(super) authority: Authority,
    pub(super) credentials: Option<Credentials>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum ProxyKind {
    Http,
    #[cfg(feature = "tls")]
    Https,
    SocksLocalDns,
    SocksRemoteDns,
}

impl Proxies {
    pub(super) fn from_variables(variable: impl Fn(&str) -> Option<OsString>) -> Self {
        // Under CGI a request's `Proxy` header arrives as HTTP_PROXY, and on Windows names have no case.
        let under_cgi = variable("REQUEST_METHOD").is_some();
        let is_forgeable = |name| under_cgi && (name == "HTTP_PROXY" || (cfg!(windows) && name == "http_proxy"));
        let first_set = |names: &[&'static str]| {
            names.iter().filter(|name| !is_forgeable(**name)).find_map(|&name| {
                let value = variable(name)?.to_string_lossy().into_owned();
                (!value.trim().is_empty()).then_some((name, value))
            })
        };
        let proxy = |names| first_set(names).map(|(name, url)| Proxy::parse(&url).map_err(|_| name)).transpose();
        let exceptions = first_set(&["no_proxy", "NO_PROXY"]).map(|(_, list)| list).unwrap_or_default();
        Self::Environment { ws: proxy(&FOR_WS), wss: proxy(&FOR_WSS), exceptions: NoProxy::parse(&exceptions) }
    }

    pub(super) fn choose(
        &self,
        endpoint: &Endpoint,
        overrides: Option<&[SocketAddr]>,
    ) -> Result<Option<&Proxy>, ConnectCause> {
        match self {
            Self::Never => Ok(None),
            Self::Always(proxy) => Ok(Some(proxy)),
            Self::Environment { ws, wss, exceptions } => {
                if is_loopback(&endpoint.authority, overrides) || exceptions.covers(&endpoint.authority) {
                    return Ok(None);
                }
                let variable = if endpoint.is_secure() { wss } else { ws };
                variable.as_ref().map(Option::as_ref).map_err(|name| ConnectCause::InvalidProxyVariable(name))
            }
        }
    }
}

impl Proxy {
    /// The error never quotes the URL, which may hold a password.
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let (scheme, rest) = split_scheme(trim(text));
        let (kind, default_port) = match &*scheme.to_ascii_lowercase() {
            "http" => (ProxyKind::Http, 80),
            #[cfg(feature = "tls")]
            "https" => (ProxyKind::Https, 443),
            #[cfg(not(feature = "tls"))]
            "https" => return Err("an https:// proxy needs the `tls` feature of halyard-ws".into()),
            "socks5" | "socks" => (ProxyKind::SocksLocalDns, 1080),
            "socks5h" => (ProxyKind::SocksRemoteDns, 1080),
            _ => return Err("must start with http://, https://, socks5:// or socks5h://".into()),
        };
        // A proxy's URL has no use for a path, so all before the last `@` is the login, whatever it holds.
        let (login, address) = rest.rsplit_once('@').unwrap_or(("", rest));
        let url = parse_url(&format!("{scheme}://{address}")).map_err(|cause| cause.to_string())?;
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let credentials = Credentials::decode(user, password);
        for part in credentials.iter().flat_map(|credentials| [&credentials.user, &credentials.password]) {
            if part.iter().any(u8::is_ascii_control) {
                return Err("the credentials hold a control character, such as CR or LF".into());
            }
            if kind.is_socks() && part.len() > 255 {
                return Err("a SOCKS user name or password may be at most 255 bytes long".into());
            }
        }
        Ok(Self { kind, authority: Authority::of(&url, default_port).map_err(|cause| cause.to_string())?, credentials })
    }
}

impl ProxyKind {
    pub(super) fn is_socks(self) -> bool {
        matches!(self, Self::SocksLocalDns | Self::SocksRemoteDns)
    }
}

/// The scheme is `http` if none is written. A `://` further on is part of a password.
fn split_scheme(text: &str) -> (&str, &str) {
    text.split_once("://").filter(|(scheme, _)| !scheme.contains([':', '@'])).unwrap_or(("http", text))
}

fn is_loopback(server: &Authority, overrides: Option<&[SocketAddr]>) -> bool {
    let is_local = |ip: IpAddr| ip.to_canonical().is_loopback() || ip.is_unspecified();
    match (overrides, &server.host) {
        (Some(addresses), _) => addresses.iter().all(|address| is_local(address.ip())),
        (None, Host::Domain(name)) => name.trim_end_matches('.').rsplit('.').next() == Some("localhost"),
        (None, _) => server.ip().is_some_and(is_local),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The proxy that `url` would go through, under variables written as `name=value name=value`.
    fn chosen(variables: &str, url: &str) -> String {
        let proxies = Proxies::from_variables(|wanted| {
            variables.split(' ').find_map(|pair| Some(pair.strip_prefix(wanted)?.strip_prefix('=')?.into()))
        });
        match proxies.choose(&Endpoint::parse(url).unwrap().0, None) {
            Ok(Some(proxy)) => format!("{:?} {}", proxy.kind, proxy.authority),
            Ok(None) => "direct".into(),
            Err(cause) => format!("{cause:?}"),
        }
    }

    #[test]
    fn the_most_specific_variable_wins() {
        for (variables, url, proxy) in [
            ("", "ws://a.test", "direct"),
            ("http_proxy=p:1 https_proxy=q:2", "ws://a.test", "Http p:1"),
            ("http_proxy=p:1 HTTPS_PROXY=http://q/", "wss://a.test", "Http q:80"),
            ("http_proxy=p:1", "wss://a.test", "direct"),
            ("HTTP_PROXY=q:2 http_proxy=p:1", "ws://a.test", "Http p:1"),
            ("https_proxy=q:2 wss_proxy=p:1", "wss://a.test", "Http p:1"),
            ("http_proxy= ALL_PROXY=SOCKS5H://P", "ws://a.test", "SocksRemoteDns p:1080"),
            ("all_proxy=socks5://u:p@[::1]:9", "wss://a.test", "SocksLocalDns [::1]:9"),
            ("HTTP_PROXY=p:1 REQUEST_METHOD=GET", "ws://a.test", "direct"),
            ("http_proxy=p:1 NO_PROXY=b.test,a.test", "ws://a.test", "direct"),
            ("http_proxy=ftp://p all_proxy=q:2", "ws://a.test", "InvalidProxyVariable(\"http_proxy\")"),
            (r"http_proxy=http://corp\me:2024#a/b@c@p:1", "ws://a.test", "Http p:1"),
            #[cfg(feature = "tls")]
            ("https_proxy=HTTPS://p", "wss://a.test", "Https p:443"),
            ("http_proxy=ftp://p", "wss://a.test", "direct"),
        ] {
            assert_eq!(chosen(variables, url), proxy, "{variables} for {url}");
        }
    }

    #[test]
    fn loopback_goes_direct() {
        for host in ["localhost", "app.localhost.", "127.0.0.2", "[::1]", "[::ffff:127.0.0.1]", "0.0.0.0"] {
            assert_eq!(chosen("all_proxy=p:1", &format!("ws://{host}")), "direct", "{host}");
        }
        assert_eq!(chosen("all_proxy=p:1", "ws://notlocalhost"), "Http p:1");
        let server = Endpoint::parse("ws://a.test").unwrap().0.authority;
        assert!(is_loopback(&server, Some(&["127.0.0.1:1".parse().unwrap()])));
    }
}
