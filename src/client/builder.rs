//! A client's settings.

use std::net::SocketAddr;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use http::{HeaderMap, HeaderName, HeaderValue};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpSocket;
use url::Host;

use super::Client;
use super::host_locks::HostLocks;
use super::link::Link;
use super::network::Network;
use super::offer::{Dialect, Offer};
use super::proxy::{Proxies, Proxy};
use super::target::Headers;
use crate::config::{Config, shared_settings};
use crate::error::{ConfigError, Error};
use crate::feed::Backoff;
#[cfg(feature = "tls")]
use crate::tls::{self, ClientTls};

/// Settings for a [`Client`]. Mistakes in them are reported by [`build`](Self::build).
#[derive(Clone, Default)]
#[doc(alias = "WebSocketConfig")]
#[must_use]
pub struct ClientBuilder {
    config: Config,
    headers: Headers,
    subprotocols: Vec<String>,
    dialect: Dialect,
    proxy: ProxyChoice,
    overrides: Vec<(String, Vec<SocketAddr>)>,
    network: Network,
    /// Set by `unix_socket`, for which the proxy variables are ignored.
    is_unix: bool,
    max_redirects: usize,
    one_opening_per_host: bool,
    backoff: Backoff,
    #[cfg(feature = "tls")]
    tls: ClientTls,
    #[cfg(feature = "tls")]
    proxy_tls: ClientTls,
}

/// What a built client shares between its clones.
pub(super) struct Settings {
    pub(super) config: Arc<Config>,
    pub(super) headers: HeaderMap,
    pub(super) offer: Offer,
    pub(super) dialect: Dialect,
    pub(super) proxies: Proxies,
    pub(super) network: Network,
    pub(super) max_redirects: usize,
    pub(super) host_locks: Option<HostLocks>,
    pub(super) backoff: Backoff,
    #[cfg(feature = "tls")]
    pub(super) tls: tls::Connector,
    #[cfg(feature = "tls")]
    pub(super) proxy_tls: tls::Connector,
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
    ///
    /// A second call with the same name adds another value, and both are sent.
    pub fn header(mut self, name: impl TryInto<HeaderName>, value: impl TryInto<HeaderValue>) -> Self {
        self.headers.add(name, value);
        self
    }

    /// The subprotocols to offer, the preferred one first. The server may choose one of them, or none. For one
    /// connection alone, see [`Target::subprotocols`](super::Target::subprotocols).
    ///
    /// A name may hold any printable ASCII but a comma or a space.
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

    /// Sends every `ws` and `wss` connection through this proxy, also those to loopback.
    ///
    /// | The URL starts with | Protocol | The server's name is resolved |
    /// | --- | --- | --- |
    /// | `http://`, or no scheme | CONNECT, with Basic credentials | by the proxy |
    /// | `https://` | the same, inside TLS to the proxy | by the proxy |
    /// | `socks5://` | SOCKS5 | locally |
    /// | `socks5h://` | SOCKS5 | by the proxy |
    ///
    /// If it needs a login, put `user:password@` before the host. Everything up to the last `@` is the login, so only
    /// a `%` before two hexadecimal digits has to be escaped, as `%25`.
    ///
    /// By default the client reads these variables when it is built, each in lower case and then in upper case:
    ///
    /// | Variables | Meaning |
    /// | --- | --- |
    /// | `ws_proxy`, `http_proxy`, `all_proxy` | The first that is set is the proxy for `ws`. |
    /// | `wss_proxy`, `https_proxy`, `all_proxy` | The first that is set is the proxy for `wss`. |
    /// | `no_proxy` | These hosts are reached directly: `*`, domains with their subdomains, addresses, `10.0.0.0/8`, `host:port`. |
    ///
    /// The variables never apply to loopback. One that cannot be used fails the connection, so that traffic does not
    /// bypass a proxy by mistake. `HTTP_PROXY` is ignored under CGI, where a request can set it.
    pub fn proxy(mut self, url: impl AsRef<str>) -> Self {
        self.proxy = ProxyChoice::Explicit(url.as_ref().to_owned());
        self
    }

    /// Settings for TLS with an `https://` proxy, be it from [`proxy`](Self::proxy) or from the environment. Nothing
    /// is shared with [`tls`](Self::tls). Default: the system's roots, and no client certificate.
    ///
    /// ```no_run
    /// use halyard_ws::tls::{ClientTls, Roots};
    ///
    /// let tls = ClientTls::new().trust(Roots::from_pem_file("proxy-ca.pem")?);
    /// let client = halyard_ws::Client::builder().proxy("https://proxy.example.com").proxy_tls(tls).build()?;
    /// # Ok::<(), halyard_ws::Error>(())
    /// ```
    #[cfg(feature = "tls")]
    pub fn proxy_tls(mut self, tls: ClientTls) -> Self {
        self.proxy_tls = tls;
        self
    }

    /// Connects directly, whatever the environment says.
    pub fn no_proxy(mut self) -> Self {
        self.proxy = ProxyChoice::Direct;
        self
    }

    /// Connects to `addresses` in place of `host`, which is still the name in `Host`, in SNI and on the
    /// certificate. Port 0 stands for the URL's port.
    ///
    /// This also reaches an IPv6 address with a zone, which a URL cannot hold. Put any name in the URL, and give the
    /// address here with the interface's number, as in `[fe80::1%2]:80`.
    ///
    /// ```
    /// let address = std::net::SocketAddr::from(([192, 168, 1, 20], 443));
    /// let builder = halyard_ws::Client::builder().resolve("camera.local", [address]);
    /// ```
    pub fn resolve(mut self, host: impl Into<String>, addresses: impl IntoIterator<Item = SocketAddr>) -> Self {
        self.overrides.push((host.into(), addresses.into_iter().collect()));
        self
    }

    /// Looks names up with `resolver` in place of the system's. It is given the host and the port, and port 0 in an
    /// answer stands for that port. It is not asked about IP addresses, hosts given to [`resolve`](Self::resolve), or
    /// names that a proxy resolves.
    ///
    /// ```
    /// let builder = halyard_ws::Client::builder().resolver(|host, port| async move {
    ///     Ok(tokio::net::lookup_host((host, port)).await?.filter(|address| address.is_ipv4()))
    /// });
    /// ```
    pub fn resolver<F, A>(mut self, resolver: impl Fn(String, u16) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = io::Result<A>> + Send + 'static,
        A: IntoIterator<Item = SocketAddr>,
    {
        self.network.resolver = Some(Arc::new(move |host, port| {
            let lookup = resolver(host, port);
            Box::pin(async { Ok(lookup.await?.into_iter().collect()) })
        }));
        self
    }

    /// Calls `configure` with each TCP socket before it connects, and with the address of the server or proxy that it
    /// is for. Use it to choose a local address or an interface, or to set buffer sizes or TCP keepalive. An error
    /// fails that address, and the next one is tried.
    ///
    /// The `socket2` crate reaches the options that Tokio does not have. Binding to an IPv4 address fails on an IPv6
    /// socket, so this example connects only over IPv4:
    ///
    /// ```
    /// use socket2::{SockRef, TcpKeepalive};
    /// use std::time::Duration;
    ///
    /// let builder = halyard_ws::Client::builder().configure_socket(|socket, _address| {
    ///     socket.bind(([192, 0, 2, 7], 0).into())?; // or `bind_device` for an interface, on Linux
    ///     socket.set_recv_buffer_size(1 << 20)?;
    ///     SockRef::from(socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(30)))
    /// });
    /// ```
    pub fn configure_socket(
        mut self,
        configure: impl Fn(&TcpSocket, SocketAddr) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.network.configure = Some(Arc::new(configure));
        self
    }

    /// Opens streams with `connector` in place of DNS and TCP. Proxies, TLS, redirects and reconnection work on top
    /// of it, and the result is a plain `WebSocket`. For one stream that is already open, choose
    /// [`Client::connect_over`].
    ///
    /// It is given the host and the port of the server, or of the proxy if one applies. An IPv6 address has no
    /// brackets. Where [`resolve`](Self::resolve) or [`resolver`](Self::resolver) applies, it is given each address in
    /// place of the name.
    ///
    /// If your connector always leads to the server, call [`no_proxy`](Self::no_proxy). A connector makes its own
    /// sockets, so it cannot be combined with [`configure_socket`](Self::configure_socket).
    ///
    /// ```
    /// let builder = halyard_ws::Client::builder().connector(|host, port| tokio::net::TcpStream::connect((host, port)));
    /// ```
    pub fn connector<F, S>(mut self, connector: impl Fn(String, u16) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = io::Result<S>> + Send + 'static,
        S: AsyncRead + AsyncWrite + Send + 'static,
    {
        self.network.connector = Some(Arc::new(move |host, port| {
            let connecting = connector(host, port);
            Box::pin(async { connecting.await.map(Link::new) })
        }));
        self.is_unix = false;
        self
    }

    /// Makes every connection to the Unix socket at `path`, also after a redirect. The URL still gives `Host`, the
    /// resource and, for `wss`, the name on the certificate.
    ///
    /// This takes the place of a [`connector`](Self::connector). The proxy variables are ignored; with
    /// [`proxy`](Self::proxy), the socket is taken to be the proxy's.
    #[cfg(unix)]
    pub fn unix_socket(self, path: impl AsRef<std::path::Path>) -> Self {
        let path: Arc<std::path::Path> = path.as_ref().into();
        Self { is_unix: true, ..self.connector(move |_, _| super::network::connect_unix(path.clone())) }
    }

    /// Follows up to this many redirects, never from `wss` to `ws`. Default: 0.
    ///
    /// Of the headers that were given, only `User-Agent` and `Origin` are sent on to another origin. If a 401 or a 403
    /// follows, the error says what was dropped. Subprotocols are offered to every origin.
    ///
    /// When a redirect sets a cookie, the later requests of the same `connect` call carry it, but only to the origin
    /// that set it. It replaces a cookie of yours that has the same name. `Path`, `Secure`, `Max-Age` and `Expires` are
    /// honoured, `Domain` is ignored, and a cookie with no `Path` applies to the whole origin. Nothing is remembered
    /// for the next call.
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
    ///
    /// The connection keeps the same promises as over HTTP/1.1:
    ///
    /// - When `send`, `flush` or `close` returns `Ok`, the socket has the bytes.
    /// - If you read late, the server is held back and nothing is lost. The client keeps up to 2 MiB of unread data,
    ///   however small the messages are.
    /// - When the connection fails or you drop it, its socket is closed at once.
    ///
    /// The task answers the server's HTTP/2 PING frames while your program is busy elsewhere. It does not answer
    /// WebSocket pings, so keep a `recv` waiting as usual.
    ///
    /// If the opening fails, the cause says why:
    ///
    /// | [`ConnectCause`](crate::error::ConnectCause) | Meaning |
    /// | --- | --- |
    /// | `Http2Unsupported` | The server does not speak HTTP/2. |
    /// | `ExtendedConnectUnsupported` | The server speaks HTTP/2, but did not announce WebSockets in its first SETTINGS frame. |
    /// | `Http2Failed` | The stream or the connection was ended with an HTTP/2 error code. The text says what to change. |
    ///
    /// On an open connection, the code of a reset or a GOAWAY comes as an [`Http2Error`](crate::error::Http2Error).
    ///
    /// The client ignores a `content-length` on the response, as RFC 9110 says. It also ignores any number of empty
    /// DATA frames, unless they are padded. A response with `Connection`, `Upgrade`, `Keep-Alive` or
    /// `Transfer-Encoding` fails the opening, as RFC 9113 says.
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
    pub fn build(mut self) -> Result<Client, Error> {
        self.config.validate()?;
        self.backoff.validate()?;
        self.network.validate()?;
        let config = Arc::new(self.config);
        let offer = Offer::new(config.clone(), self.subprotocols, self.dialect)?;
        #[cfg(feature = "tls")]
        self.tls.validate().and_then(|()| self.proxy_tls.validate())?;
        let proxies = match &self.proxy {
            ProxyChoice::Environment if self.is_unix => Proxies::Never,
            ProxyChoice::Environment => Proxies::from_variables(|name| std::env::var_os(name)),
            ProxyChoice::Explicit(url) => {
                Proxies::Always(Proxy::parse(url).map_err(|problem| ConfigError::new("proxy", problem))?)
            }
            ProxyChoice::Direct => Proxies::Never,
        };
        self.network.overrides = self.overrides.into_iter().map(parse_override).collect::<Result<_, _>>()?;
        Ok(Client(Arc::new(Settings {
            config,
            offer,
            headers: self.headers.finish()?,
            dialect: self.dialect,
            proxies,
            network: self.network,
            max_redirects: self.max_redirects,
            host_locks: self.one_opening_per_host.then(HostLocks::default),
            backoff: self.backoff,
            #[cfg(feature = "tls")]
            tls: tls::Connector::new(self.tls, self.dialect.alpn()),
            #[cfg(feature = "tls")]
            proxy_tls: tls::Connector::new(self.proxy_tls, tls::ALPN_HTTP1),
        })))
    }
}

// The application's hooks and rustls's trait objects would remove these auto traits. We never mutate them, so a panic
// cannot leave them half changed.
impl RefUnwindSafe for Settings {}
impl UnwindSafe for ClientBuilder {}
impl RefUnwindSafe for ClientBuilder {}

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
