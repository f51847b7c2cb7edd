//! Why a client could not open a connection.

use std::{fmt, io};

use bytes::Bytes;
use http::{Response, StatusCode};

use super::{ExtensionError, HandshakeError};

/// Why a client could not open a connection: at which stage, against which host, and for what cause.
///
/// Neither `Display` nor `Debug` shows credentials, the URL's path and query, or the response's headers and body.
///
/// ```no_run
/// use halyard_ws::Error;
///
/// # async fn example() {
/// if let Err(Error::Connect(error)) = halyard_ws::connect("wss://example.com/feed").await {
///     match error.response() {
///         Some(response) => eprintln!("{}: {:?}", response.status(), response.body()),
///         None => eprintln!("{:?} failed: {}", error.stage(), error.cause()),
///     }
/// }
/// # }
/// ```
pub struct ConnectError(Box<Details>);

struct Details {
    stage: Stage,
    host: Option<String>,
    cause: ConnectCause,
    response: Option<Response<Bytes>>,
    dropped: Option<DroppedByRedirect>,
}

/// What was not sent to the last server, because a redirect led to another origin.
#[derive(Clone, Copy, Debug)]
pub(crate) enum DroppedByRedirect {
    Login,
    Headers,
}

impl ConnectError {
    /// The step that failed, or that was under way when `open_timeout` passed.
    pub fn stage(&self) -> Stage {
        self.0.stage
    }

    /// The `host:port` against which that step ran: the proxy's for [`Stage::Proxy`], and the last one after
    /// redirects. `None` if there was no usable URL.
    ///
    /// An `@` in the URL's path or query may be the end of a login that was not escaped. What would then be part of a
    /// password is left out: the port, and the host too if another `@` stands before it.
    pub fn host(&self) -> Option<&str> {
        self.0.host.as_deref()
    }

    /// The exact fault.
    pub fn cause(&self) -> &ConnectCause {
        &self.0.cause
    }

    /// The response with which the server or the proxy refused, with as much of its body as arrived within 1 s, up to
    /// 64 KiB.
    pub fn response(&self) -> Option<&Response<Bytes>> {
        self.0.response.as_ref()
    }

    pub(crate) fn new(
        stage: Stage,
        host: Option<String>,
        cause: ConnectCause,
        response: Option<Response<Bytes>>,
    ) -> Self {
        Self(Box::new(Details { stage, host, cause, response, dropped: None }))
    }

    /// Names what was dropped, if the lack of it may be why the server refused.
    pub(crate) fn after_dropping(mut self, dropped: Option<DroppedByRedirect>) -> Self {
        let is_denied =
            matches!(self.cause(), ConnectCause::Rejected(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN));
        self.0.dropped = dropped.filter(|_| is_denied);
        self
    }
}

impl fmt::Display for ConnectError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (host, cause) = (self.host().unwrap_or("the server"), self.cause());
        match self.stage() {
            Stage::Url => write!(f, "the URL cannot be used: {cause}"),
            Stage::Dns => write!(f, "the DNS lookup of {host} failed: {cause}"),
            Stage::Tcp => write!(f, "the TCP connection to {host} failed: {cause}"),
            Stage::Connector => write!(f, "the connection to {host} failed: {cause}"),
            Stage::Proxy => explain_proxy(host, cause, f),
            Stage::Tls => write!(f, "the TLS handshake with {host} failed: {cause}"),
            Stage::Upgrade => {
                write!(f, "the WebSocket upgrade with {host} failed")?;
                if let Some(dropped) = self.0.dropped {
                    let what = match dropped {
                        DroppedByRedirect::Login => "the login",
                        DroppedByRedirect::Headers => "your headers",
                    };
                    write!(f, " after a redirect to another origin dropped {what} (if you trust it, use its URL)")?;
                }
                write!(f, ": {cause}")
            }
        }
    }
}

impl fmt::Debug for ConnectError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut error = f.debug_struct("ConnectError");
        error.field("stage", &self.stage()).field("host", &self.host()).field("cause", self.cause());
        if let Some(dropped) = &self.0.dropped {
            error.field("dropped_by_redirect", dropped);
        }
        error.finish_non_exhaustive()
    }
}

impl std::error::Error for ConnectError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.cause().source()
    }
}

/// A step of opening a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Stage {
    /// Reading the URL.
    Url,
    /// Resolving the server's name.
    Dns,
    /// Connecting to the server, or waiting for a turn to do so.
    Tcp,
    /// Reaching a proxy, with TLS if it is `https://`, and asking it for a tunnel.
    Proxy,
    /// The TLS handshake with the server.
    Tls,
    /// The HTTP request and its response.
    Upgrade,
    /// Connecting to the server with the application's `connector`, or through a `unix_socket`.
    Connector,
}

/// The fault behind a [`ConnectError`].
#[derive(Debug)]
#[non_exhaustive]
pub enum ConnectCause {
    /// The URL does not start with `ws://`, `wss://`, `http://` or `https://`.
    UnsupportedScheme,
    /// The URL's host is missing or malformed.
    InvalidHost,
    /// The URL's port is not a number up to 65535.
    InvalidPort,
    /// The URL has a fragment.
    Fragment,
    /// The URL holds a control character, such as CR or LF, or one that HTTP/2 cannot carry.
    InvalidCharacter,
    /// The URL's user name or password seems to hold a `/`, `?`, `#` or `\` that is not percent-encoded, so that part
    /// of it would be taken for the host.
    UnescapedLogin,
    /// The URL is `wss`, and the `tls` feature is off.
    TlsDisabled,

    /// `open_timeout` passed.
    TimedOut,
    /// The resolver or the transport failed. Of several addresses, this is the first one's error.
    Io(io::Error),
    /// The peer closed the transport before it had answered.
    ClosedEarly,

    /// This environment variable does not hold a usable proxy URL.
    InvalidProxyVariable(&'static str),
    /// The SOCKS proxy wants credentials and has none, or turned down those given.
    SocksAuthentication,
    /// The SOCKS proxy refused with this reply code of RFC 1928 section 6.
    SocksRefused(u8),
    /// The proxy's reply is not SOCKS5.
    NotSocks,

    /// The system has no root certificates that can be read, and none were added. On a phone or a managed desktop, see
    /// the `platform-verifier` feature.
    #[cfg(all(feature = "tls", not(target_family = "wasm")))]
    NoRoots(io::Error),
    /// The server's certificate is expired, untrusted, for another name or otherwise unacceptable.
    #[cfg(all(feature = "tls", not(target_family = "wasm")))]
    Certificate(rustls::CertificateError),
    /// The server answered a TLS handshake with something else.
    #[cfg(all(feature = "tls", not(target_family = "wasm")))]
    NotTls,
    /// TLS failed in another way, such as the server turning down the client's certificate.
    #[cfg(all(feature = "tls", not(target_family = "wasm")))]
    Tls(rustls::Error),

    /// The peer answered an unencrypted request with TLS.
    UnexpectedTls,
    /// The response's head is not HTTP, or is over a limit.
    InvalidResponse(HandshakeError),
    /// The response's field of this name is malformed, and either the handshake depends on it or it holds a CR or a
    /// NUL. Other malformed fields are skipped, as browsers skip them, but a line with no colon is always an error.
    MalformedField(String),
    /// The server or the proxy answered with this status. See [`ConnectError::response`].
    Rejected(StatusCode),
    /// The 101 response's `Upgrade` is missing or is not `websocket`.
    WrongUpgrade,
    /// The 101 response's `Connection` does not list `Upgrade`.
    WrongConnection,
    /// `Sec-WebSocket-Accept` is missing, repeated or does not answer the key.
    WrongAccept,
    /// The server's choice is not exactly one of the subprotocols offered.
    WrongSubprotocol,
    /// `Sec-WebSocket-Extensions` is not an answer to what was offered.
    Extension(ExtensionError),
    /// Compression is required, and the server did not agree to it.
    #[cfg(feature = "deflate")]
    CompressionDeclined,

    /// There were more redirects than `max_redirects`.
    TooManyRedirects,
    /// A redirect's `Location` is missing or is no usable URL.
    InvalidRedirect,
    /// A redirect leads from `wss` to `ws`.
    InsecureRedirect,

    /// The server does not speak HTTP/2.
    #[cfg(feature = "hyper")]
    Http2Unsupported,
    /// The server speaks HTTP/2 but has not enabled WebSockets over it (RFC 8441).
    #[cfg(feature = "hyper")]
    ExtendedConnectUnsupported,
    /// No longer returned.
    #[cfg(feature = "hyper")]
    #[deprecated(note = "match `Http2Failed`; a failed transport is `Io` or `ClosedEarly`")]
    Http2(hyper::Error),

    /// The response does not begin with the three lines that the hixie protocol fixes.
    #[cfg(feature = "hixie")]
    HixiePreamble,
    /// `WebSocket-Origin` is missing, repeated or not the origin that was sent.
    #[cfg(feature = "hixie")]
    HixieOrigin,
    /// `WebSocket-Location` is missing, repeated or not the URL that was asked for.
    #[cfg(feature = "hixie")]
    HixieLocation,

    /// The URL's IPv6 address has a zone, as in `[fe80::1%25eth0]`.
    /// [`resolve`](crate::client::ClientBuilder::resolve) takes an address with one.
    Ipv6Zone,
    /// The HTTP/2 connection or stream was ended with an error code before the answer came.
    #[cfg(feature = "hyper")]
    Http2Failed(super::Http2Error),
    /// The browser could not connect, and does not say why: a refusal, a dead host and a bad certificate look alike.
    HiddenByBrowser,
    /// The browser forbids this page the URL, as it does `ws` on a page from `https`.
    ForbiddenByBrowser,
}

impl ConnectCause {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::Io(error) => Some(error),
            Self::InvalidResponse(error) => Some(error),
            Self::Extension(error) => Some(error),
            #[cfg(all(feature = "tls", not(target_family = "wasm")))]
            Self::NoRoots(error) => Some(error),
            #[cfg(all(feature = "tls", not(target_family = "wasm")))]
            Self::Tls(error) => Some(error),
            #[cfg(feature = "hyper")]
            #[expect(deprecated)]
            Self::Http2(error) => Some(error),
            #[cfg(feature = "hyper")]
            Self::Http2Failed(error) => Some(error),
            _ => None,
        }
    }
}

impl fmt::Display for ConnectCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::UnsupportedScheme => "it must start with ws:// or wss://",
            Self::InvalidHost => "the host is missing or malformed",
            Self::Ipv6Zone => {
                "an IPv6 address in a URL may not have a zone; write a name instead, and give `resolve` the address \
                 with the interface's number, as in [fe80::1%2]:80"
            }
            Self::InvalidPort => "the port is not a number up to 65535",
            Self::Fragment => "a WebSocket URL may not have a fragment; write # as %23",
            Self::InvalidCharacter => "the URL holds a character, such as CR or LF, that must be percent-encoded",
            Self::UnescapedLogin => {
                "in a user name or password, write / as %2F, ? as %3F, # as %23 and \\ as %5C; \
                 if the @ belongs to the path or the query, write it as %40"
            }
            Self::TlsDisabled => "wss needs the `tls` feature of halyard-ws",
            Self::TimedOut => "`open_timeout` passed",
            Self::Io(error) => return error.fmt(f),
            Self::ClosedEarly => "the connection was closed before an answer came",
            Self::InvalidProxyVariable(name) => {
                return write!(f, "the variable {name} is not a usable {PROXY_SCHEMES} URL");
            }
            Self::SocksAuthentication => "the SOCKS user name and password are missing or wrong",
            Self::SocksRefused(code) => return write!(f, "SOCKS reply {code}: {}", socks_reply(*code)),
            Self::NotSocks => "the reply is not SOCKS5",
            #[cfg(all(feature = "tls", not(target_family = "wasm")))]
            Self::NoRoots(error) => {
                let remedy = "add some with `ClientTls::trust`, or on a phone or a managed Windows or macOS desktop, use \
                              `ClientTls::platform_verifier` of the `platform-verifier` feature";
                return write!(f, "the system has no root certificates ({error}); {remedy}");
            }
            #[cfg(all(feature = "tls", not(target_family = "wasm")))]
            Self::Certificate(error) => return super::tls::explain_certificate(error, f),
            #[cfg(all(feature = "tls", not(target_family = "wasm")))]
            Self::NotTls => "the server does not speak TLS on this port; is it ws:// rather than wss://?",
            #[cfg(all(feature = "tls", not(target_family = "wasm")))]
            Self::Tls(error) => return super::tls::explain(error, f),
            Self::UnexpectedTls => "the server speaks TLS on this port; is it wss:// rather than ws://?",
            Self::InvalidResponse(error) => return write!(f, "the response is invalid: {error}"),
            Self::MalformedField(name) => return write!(f, "the response's `{name}` field is malformed"),
            Self::Rejected(status) => return write!(f, "the answer was {status}"),
            Self::WrongUpgrade => "the response lacks `Upgrade: websocket`",
            Self::WrongConnection => "the response lacks `Connection: Upgrade`",
            Self::WrongAccept => "`Sec-WebSocket-Accept` is missing, repeated or does not answer the key",
            Self::WrongSubprotocol => "the server's choice is not exactly one of the subprotocols offered",
            Self::Extension(error) => return error.fmt(f),
            #[cfg(feature = "deflate")]
            Self::CompressionDeclined => "compression is required, and the server did not agree to it",
            Self::TooManyRedirects => "there are more redirects than `max_redirects`",
            Self::InvalidRedirect => "a redirect's `Location` is missing or is no usable URL",
            Self::InsecureRedirect => "a redirect leads from wss to ws",
            #[cfg(feature = "hyper")]
            Self::Http2Unsupported => "the server does not speak HTTP/2 (ALPN h2); remove `http2()`",
            #[cfg(feature = "hyper")]
            Self::ExtendedConnectUnsupported => {
                "the server has not enabled WebSockets over HTTP/2 (RFC 8441); enable them there, or remove `http2()`"
            }
            #[cfg(feature = "hyper")]
            #[expect(deprecated)]
            Self::Http2(error) => return write!(f, "HTTP/2 failed: {error}"),
            #[cfg(feature = "hyper")]
            Self::Http2Failed(error) => return error.fmt(f),
            #[cfg(feature = "hixie")]
            Self::HixiePreamble => "the response does not begin with the three fixed lines of the hixie protocol",
            #[cfg(feature = "hixie")]
            Self::HixieOrigin => "`WebSocket-Origin` is missing, repeated or not the origin that was sent",
            #[cfg(feature = "hixie")]
            Self::HixieLocation => "`WebSocket-Location` is missing, repeated or not the URL that was asked for",
            Self::HiddenByBrowser => "the browser hides the cause; its console may show it",
            Self::ForbiddenByBrowser => "the browser forbids it; a page from https:// needs wss://",
        })
    }
}

impl From<io::Error> for ConnectCause {
    fn from(error: io::Error) -> Self {
        #[cfg(all(feature = "tls", not(target_family = "wasm")))]
        let error = match error.downcast() {
            Ok(rustls::Error::InvalidCertificate(error)) => return Self::Certificate(error),
            Ok(rustls::Error::InvalidMessage(rustls::InvalidMessage::InvalidContentType)) => return Self::NotTls,
            Ok(error) => return Self::Tls(error),
            Err(error) => error,
        };
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::ClosedEarly } else { Self::Io(error) }
    }
}

const PROXY_SCHEMES: &str = if cfg!(feature = "tls") {
    "http://, https://, socks5:// or socks5h://"
} else {
    "http://, socks5:// or socks5h://"
};

/// Words a failure with a proxy. A cause's usual advice is about the server's TLS, and would send the reader to the
/// wrong URL or setting.
fn explain_proxy(host: &str, cause: &ConnectCause, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    write!(f, "the tunnel through proxy {host} failed: ")?;
    match cause {
        ConnectCause::UnexpectedTls => f.write_str("it speaks TLS on this port; is it https:// rather than http://?"),
        #[cfg(all(feature = "tls", not(target_family = "wasm")))]
        ConnectCause::NotTls => f.write_str("it does not speak TLS on this port; is it http:// rather than https://?"),
        #[cfg(all(feature = "tls", not(target_family = "wasm")))]
        ConnectCause::Certificate(_) | ConnectCause::Tls(_) | ConnectCause::NoRoots(_) => {
            write!(f, "in TLS with the proxy itself, which `proxy_tls` sets up, {cause}")
        }
        cause => write!(f, "{cause}"),
    }
}

fn socks_reply(code: u8) -> &'static str {
    match code {
        2 => "not allowed by the proxy's rules",
        3 => "the network is unreachable",
        4 => "the host is unreachable",
        5 => "the connection was refused",
        6 => "the connection timed out",
        7 => "the command is not supported",
        8 => "the kind of address is not supported",
        _ => "the proxy failed",
    }
}
