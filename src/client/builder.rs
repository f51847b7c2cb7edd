//! A client's settings.

use std::collections::HashMap;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use url::Host;

use super::Client;
use super::backoff::Backoff;
use super::proxy::{Proxies, Proxy};
use super::target::Headers;
use super::turns::Turns;
use crate::config::{Config, shared_settings};
use crate::error::{ConfigError, Error};
use crate::handshake::client::request;
use crate::handshake::head;
#[cfg(feature = "tls")]
use crate::tls::{self, ClientTls};

/// Settings for a [`Client`]. Mistakes in them are reported by [`build`](Self::build).
#[derive(Clone, Default)]
#[must_use]
pub struct ClientBuilder {
    config: Config,
    headers: Headers,
    subprotocols: Vec<String>,
    dialect: Dialect,
    proxy: ProxyChoice,
    overrides: Vec<(String, Vec<SocketAddr>)>,
    max_redirects: usize,
    one_opening_per_host: bool,
    backoff: Backoff,
    #[cfg(feature = "tls")]
    tls: ClientTls,
}

/// What a built client shares between its clones.
pub(super) struct Settings {
    pub(super) config: Arc<Config>,
    pub(super) headers: HeaderMap,
    pub(super) subprotocols: Vec<String>,
    pub(super) offer: HeaderMap,
    pub(super) dialect: Dialect,
    pub(super) proxies: Proxies,
    pub(super) overrides: HashMap<Host, Vec<SocketAddr>>,
    pub(super) max_redirects: usize,
    pub(super) turns: Option<Turns>,
    pub(super) backoff: Backoff,
    #[cfg(feature = "tls")]
    pub(super) tls: tls::Connector,
}

/// The kind of opening handshake.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Dialect {
    #[default]
    Http1,
    #[cfg(feature = "hyper")]
    Http2,
    #[cfg(feature = "hixie")]
    Hixie,
}

#[derive(Clone, Default)]
enum ProxyChoice {
    #[default]
    Environment,
    Explicit(String),
    Direct,
}

impl ClientBuilder {
    /// Adds a header to every request, such as `Authorization`, `Cookie` or `Origin`. For one connection alone, see
    /// [`Target::header`](super::Target::header).
    pub fn header(mut self, name: impl TryInto<HeaderName>, value: impl TryInto<HeaderValue>) -> Self {
        self.headers.add(name, value);
        self
    }

    /// The subprotocols to offer, the preferred one first. The server may choose one of them, or none.
    pub fn subprotocols(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.subprotocols = names.into_iter().map(Into::into).collect();
        self
    }

    /// Settings for `wss`. Default: the system's roots, and no client certificate.
    #[cfg(feature = "tls")]
    pub fn tls(mut self, tls: ClientTls) -> Self {
        self.tls = tls;
        self
    }

    /// Sends every connection through this proxy, also those to loopback: `http://` (CONNECT), `socks5://` (names
    /// resolved here) or `socks5h://` (names resolved by the proxy), with `user:password@` if it needs them.
    ///
    /// Default: the proxy that `http_proxy`, `https_proxy`, `all_proxy` and `no_proxy` choose when the client is
    /// built, and none for loopback.
    pub fn proxy(mut self, url: impl AsRef<str>) -> Self {
        self.proxy = ProxyChoice::Explicit(url.as_ref().to_owned());
        self
    }

    /// Connects directly, whatever the environment says.
    pub fn no_proxy(mut self) -> Self {
        self.proxy = ProxyChoice::Direct;
        self
    }

    /// Connects to `addresses` in place of `host`, which is still the name in `Host`, in SNI and on the
    /// certificate. Port 0 stands for the URL's port.
    pub fn resolve(mut self, host: impl Into<String>, addresses: impl IntoIterator<Item = SocketAddr>) -> Self {
        self.overrides.push((host.into(), addresses.into_iter().collect()));
        self
    }

    /// Follows up to this many redirects, never from `wss` to `ws`. Of the headers that were given, only
    /// `User-Agent` and `Origin` are sent on to another origin. Default: 0.
    pub fn max_redirects(mut self, redirects: usize) -> Self {
        self.max_redirects = redirects;
        self
    }

    /// Lets this client and its clones open one connection at a time to each address and port, as RFC 6455
    /// section 4.1 asks of browsers. The wait counts towards `open_timeout`.
    pub fn one_opening_per_host(mut self) -> Self {
        self.one_opening_per_host = true;
        self
    }

    /// The waits of [`Client::reconnecting`]: a random time up to `first`, then in the upper half of a limit that
    /// doubles with each failure until it is `longest`. A connection that lasts for `longest` starts them afresh.
    /// Default: 1 s and 30 s.
    pub fn backoff(mut self, first: Duration, longest: Duration) -> Self {
        self.backoff = Backoff::new(first, longest);
        self
    }

    /// Opens connections over HTTP/2 (RFC 8441): agreed by ALPN for `wss`, and assumed for `ws`. There is no
    /// fallback to HTTP/1.1. Each WebSocket has its own HTTP/2 connection, and one task that ends with it.
    #[cfg(feature = "hyper")]
    pub fn http2(mut self) -> Self {
        self.dialect = Dialect::Http2;
        self
    }

    /// Speaks draft-hixie-thewebsocketprotocol-65 in place of RFC 6455, and so in place of HTTP/2.
    ///
    /// That protocol has no key and no masking, so nothing proves that the peer is a WebSocket server rather than
    /// something that repeats what it is sent, and a proxy may take messages for HTTP. It carries text only, offers
    /// at most one subprotocol and follows no redirects. `Origin` defaults to that of the URL itself.
    #[cfg(feature = "hixie")]
    pub fn hixie(mut self) -> Self {
        self.dialect = Dialect::Hixie;
        self
    }

    shared_settings!();

    /// Checks the settings and makes the client.
    ///
    /// # Errors
    ///
    /// [`Error::Config`], naming the setting.
    pub fn build(self) -> Result<Client, Error> {
        self.config.validate()?;
        self.backoff.validate()?;
        self.validate_offer()?;
        #[cfg(feature = "tls")]
        self.tls.validate()?;
        let proxies = match &self.proxy {
            ProxyChoice::Environment => Proxies::from_variables(|name| std::env::var_os(name)),
            ProxyChoice::Explicit(url) => {
                Proxies::Always(Proxy::parse(url).map_err(|problem| ConfigError::new("proxy", problem))?)
            }
            ProxyChoice::Direct => Proxies::Never,
        };
        Ok(Client(Arc::new(Settings {
            offer: request::offer(&self.subprotocols, &self.config),
            config: Arc::new(self.config),
            headers: self.headers.finish()?,
            subprotocols: self.subprotocols,
            dialect: self.dialect,
            proxies,
            overrides: self.overrides.into_iter().map(parse_override).collect::<Result<_, _>>()?,
            max_redirects: self.max_redirects,
            turns: self.one_opening_per_host.then(Turns::default),
            backoff: self.backoff,
            #[cfg(feature = "tls")]
            tls: tls::Connector::new(self.tls, self.dialect.alpn()),
        })))
    }

    fn validate_offer(&self) -> Result<(), ConfigError> {
        #[cfg(feature = "hixie")]
        if self.dialect == Dialect::Hixie {
            return self.validate_hixie();
        }
        for (index, name) in self.subprotocols.iter().enumerate() {
            if !head::is_token(name.as_bytes()) {
                return Err(ConfigError::new("subprotocols", format!("name {} is not an HTTP token", index + 1)));
            }
            if self.subprotocols[..index].contains(name) {
                return Err(ConfigError::new("subprotocols", format!("name {} repeats an earlier one", index + 1)));
            }
        }
        Ok(())
    }

    #[cfg(feature = "hixie")]
    fn validate_hixie(&self) -> Result<(), ConfigError> {
        #[cfg(feature = "deflate")]
        if self.config.deflate.as_ref().is_some_and(|deflate| deflate.required) {
            return Err(ConfigError::new("deflate", "cannot be required: the hixie protocol has no compression"));
        }
        match &self.subprotocols[..] {
            [] => Ok(()),
            [name] if !name.is_empty() && name.bytes().all(|byte| matches!(byte, b' '..=b'~')) => Ok(()),
            _ => Err(ConfigError::new("subprotocols", "the hixie protocol takes one name, in printable ASCII")),
        }
    }
}

impl fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder")
            .field("config", &self.config)
            .field("headers", &self.headers)
            .field("dialect", &self.dialect)
            .finish_non_exhaustive()
    }
}

#[cfg(feature = "tls")]
impl Dialect {
    fn alpn(self) -> &'static [u8] {
        match self {
            #[cfg(feature = "hyper")]
            Self::Http2 => tls::ALPN_HTTP2,
            _ => tls::ALPN_HTTP1,
        }
    }
}

fn parse_override((host, addresses): (String, Vec<SocketAddr>)) -> Result<(Host, Vec<SocketAddr>), ConfigError> {
    match Host::parse(&host).or_else(|_| host.parse().map(Host::Ipv6)) {
        Err(_) => Err(ConfigError::new("resolve", "takes a host alone, without scheme or port")),
        Ok(host) if addresses.is_empty() => Err(ConfigError::new("resolve", format!("{host} is given no address"))),
        Ok(host) => Ok((host, addresses)),
    }
}
