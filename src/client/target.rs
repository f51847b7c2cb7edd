//! What one connection asks for.

use std::fmt;

use http::header::SEC_WEBSOCKET_PROTOCOL;
use http::uri::Authority;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri};

use self::sealed::Sealed;
use crate::error::ConfigError;
use crate::handshake::client::request;
use crate::handshake::head;

/// A URL, with headers and subprotocols for this connection alone. Any string or `Url` converts into one, and so
/// does an `http::Uri` or `http::Request<()>`, by [`IntoTarget`]. Choose a request only if you already have one. Put
/// what every connection sends on the [`ClientBuilder`](super::ClientBuilder).
///
/// ```no_run
/// use halyard_ws::client::Target;
///
/// # async fn example(token: &str) -> Result<(), halyard_ws::Error> {
/// let target = Target::new("wss://example.com/feed").header("Authorization", format!("Bearer {token}"));
/// let ws = halyard_ws::connect(target).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
#[doc(alias = "ClientRequestBuilder")]
#[must_use]
pub struct Target {
    pub(super) url: String,
    pub(super) headers: Headers,
    pub(super) subprotocols: Option<Vec<String>>,
    pub(super) host: Option<String>,
    pub(super) resource: Option<String>,
}

impl Target {
    /// Takes a `ws` or `wss` URL; `http` and `https` stand for those. A user name and password in it are sent as
    /// Basic credentials. The URL is checked when connecting.
    ///
    /// The URL is normalised as in a browser, so `/a/../b?q='x'` is sent as `/b?q=%27x%27`. It is refused if it has a
    /// `#` fragment, a CR or an LF, or an IPv6 zone as in `[fe80::1%25eth0]`. For a zone, see
    /// [`ClientBuilder::resolve`](super::ClientBuilder::resolve).
    ///
    /// # Unescaped logins
    ///
    /// In a user name or password, write `/` as `%2F`, `?` as `%3F`, `#` as `%23`, `\` as `%5C` and `%` as `%25`. Any
    /// of the first four would end the URL's host early. Where that is plain to see, the client refuses the URL with
    /// [`UnescapedLogin`](crate::error::ConnectCause::UnescapedLogin), and shows none of it. It also refuses the form
    /// `ws://me:p@ss/word@example.com`, where even looking up the host would give part of a password away.
    ///
    /// It is not always plain, because `@` is also common in paths. `ws://me:2024/winter@chat`, with the password
    /// `2024/winter`, has the same form as the good URL `ws://feed:9443/btcusdt@trade`. The client reads both as a
    /// host, a port and a path, and takes these precautions:
    ///
    /// - Errors and `tracing` events leave out what might be part of a password. That is the port, and also the host if
    ///   a login stands before it. An IP address or `localhost` is shown as usual.
    /// - If the host's name cannot be found, no connection is made, and the error says what to escape.
    /// - A proxy or a connector that resolves names would be given the port before anyone knows that the host exists.
    ///   With one of those, the client refuses a URL whose host has no dot while the text after the `@` looks like a
    ///   host, as in `ws://me:2024/winter@example.com`.
    ///
    /// To keep an `@` in a path from being taken for the end of a login, write it as `%40`.
    pub fn new(url: impl AsRef<str>) -> Self {
        Self {
            url: url.as_ref().to_owned(),
            headers: Headers::default(),
            subprotocols: None,
            host: None,
            resource: None,
        }
    }

    /// Adds a header, which takes the place of the client's headers of that name. A second call with the same name
    /// adds another value, and both are sent.
    ///
    /// An invalid header, or one that the handshake sets itself, makes connecting fail with
    /// [`Error::Config`](crate::Error::Config) before anything is sent.
    pub fn header(mut self, name: impl TryInto<HeaderName>, value: impl TryInto<HeaderValue>) -> Self {
        self.headers.add(name, value);
        self
    }

    /// The subprotocols to offer in place of the client's, the preferred one first. An empty list offers none.
    ///
    /// A name that [`ClientBuilder::subprotocols`](super::ClientBuilder::subprotocols) would refuse makes connecting
    /// fail with [`Error::Config`](crate::Error::Config) before anything is sent.
    pub fn subprotocols(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.subprotocols = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Takes one field of an `http::Request`, which may be among those that the handshake writes itself.
    fn take_field(&mut self, name: &HeaderName, value: &HeaderValue) {
        let text = value.to_str().unwrap_or_default().trim();
        match name.as_str() {
            "connection" | "sec-websocket-key" | "sec-websocket-extensions" | "sec-websocket-protocol" => {}
            "upgrade" if text.eq_ignore_ascii_case("websocket") => {}
            "upgrade" => self.headers.refuse("upgrade must be websocket"),
            "sec-websocket-version" if text == "13" => {}
            "sec-websocket-version" => self.headers.refuse("sec-websocket-version must be 13"),
            "host" if self.host.is_none() && !text.contains('@') && text.parse::<Authority>().is_ok() => {
                self.host = Some(text.to_owned());
            }
            "host" => self.headers.refuse("host is repeated, or is not a host with an optional port"),
            _ => self.headers.add(name, value),
        }
    }
}

/// Anything that a client can connect to: a string, a `Url`, an `http::Uri`, a [`Target`] or an `http::Request<()>`.
///
/// ```no_run
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let request = halyard_ws::http::Request::get("wss://example.com/graphql")
///     .header("Authorization", "Bearer token")
///     .header("Sec-WebSocket-Protocol", "graphql-transport-ws")
///     .body(())?;
/// let ws = halyard_ws::connect(request).await?;
/// # Ok(())
/// # }
/// ```
///
/// A request must be a `GET`. Its path and query are sent byte for byte, whereas those of a string are normalised as in
/// a browser. Its URI drops everything from a `#` on before the client sees it, so [escape any login](Target::new). Its
/// headers are sent as they are, except for these:
///
/// | Header | What happens to it |
/// | --- | --- |
/// | `Sec-WebSocket-Protocol` | It becomes the offer of subprotocols, and the server's choice is checked against it. |
/// | `Host` | It is sent, but the URL still says whom to dial and which name the certificate must have. |
/// | `Upgrade`, `Connection`, `Sec-WebSocket-Key`, `Sec-WebSocket-Version` | The client writes its own. Another protocol or version is an error. |
/// | `Sec-WebSocket-Extensions` | The client writes its own if it has a `deflate` setting, and otherwise sends none. |
/// | `Content-Length`, `Transfer-Encoding`, `Proxy-Authorization` | They are refused, since a handshake has no body and a proxy's login belongs in its URL. |
///
/// The trait is sealed. To connect to a type of your own, implement `From<YourType>` for [`Target`].
///
/// `Kind` is always inferred. Rust needs it to tell a request from the types that are `AsRef<str>`.
#[doc(alias = "IntoClientRequest")]
pub trait IntoTarget<Kind>: Sealed<Kind> {
    /// Makes the target. Mistakes in it are reported when connecting.
    fn into_target(self) -> Target;
}

impl<T: Into<Target>> IntoTarget<Target> for T {
    fn into_target(self) -> Target {
        self.into()
    }
}

impl IntoTarget<Uri> for &Uri {
    fn into_target(self) -> Target {
        Target::new(self.to_string())
    }
}

impl IntoTarget<Uri> for Uri {
    fn into_target(self) -> Target {
        (&self).into_target()
    }
}

impl IntoTarget<Request<()>> for Request<()> {
    fn into_target(self) -> Target {
        let mut target = Target::new(self.uri().to_string());
        target.resource = self.uri().path_and_query().map(ToString::to_string).filter(|text| text.starts_with('/'));
        if self.method() != Method::GET {
            target.headers.refuse("the request's method must be GET");
        }
        for (name, value) in self.headers() {
            target.take_field(name, value);
        }
        if self.headers().contains_key(SEC_WEBSOCKET_PROTOCOL) {
            let names = head::list(self.headers(), SEC_WEBSOCKET_PROTOCOL).map(str::from_utf8);
            match names.collect::<Result<Vec<_>, _>>() {
                Ok(names) => return target.subprotocols(names),
                Err(_) => target.headers.refuse("sec-websocket-protocol is not UTF-8"),
            }
        }
        target
    }
}

/// `IntoTarget` is sealed because another crate could otherwise implement it for `&str` with a second `Kind`, which
/// would make every `connect("...")` ambiguous.
mod sealed {
    pub trait Sealed<Kind> {}

    impl<T: Into<super::Target>> Sealed<super::Target> for T {}

    impl Sealed<http::Uri> for &http::Uri {}

    impl Sealed<http::Uri> for http::Uri {}

    impl Sealed<http::Request<()>> for http::Request<()> {}
}

/// Lets a parameter be any `IntoTarget` without a named type parameter for its `Kind`.
///
/// Rust does not allow `impl IntoTarget<impl Sized>`, but it allows `impl SameAs<Type: IntoTarget<impl Sized>>`. That
/// means the same, because every type implements this trait with itself as `Type`. A named parameter would break
/// callers who write `connect_over::<S>`.
pub trait SameAs {
    /// `Self`.
    type Type;

    /// Returns `self`.
    fn into_same(self) -> Self::Type;
}

impl<T> SameAs for T {
    type Type = T;

    fn into_same(self) -> T {
        self
    }
}

impl<T: AsRef<str>> From<T> for Target {
    fn from(url: T) -> Self {
        Self::new(url)
    }
}

impl fmt::Debug for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Any part of a URL may be a secret.
        f.debug_struct("Target").field("headers", &self.headers.map).finish_non_exhaustive()
    }
}

/// The application's headers, and the first mistake among them.
#[derive(Clone, Debug, Default)]
pub(super) struct Headers {
    map: HeaderMap,
    mistake: Option<String>,
}

impl Headers {
    /// Far below the size at which a `HeaderMap` panics, also once the client's and the target's are merged.
    const MAX: usize = 4096;

    pub(super) fn add(&mut self, name: impl TryInto<HeaderName>, value: impl TryInto<HeaderValue>) {
        let mistake = match (name.try_into(), value.try_into()) {
            (Err(_), _) => "a name is not an HTTP token".to_owned(),
            (Ok(name), Err(_)) => format!("the value of {name} holds a control character, such as CR or LF"),
            (Ok(name), Ok(mut value)) => match request::reserved(&name) {
                Some(reason) => format!("{name} {reason}"),
                None if self.map.len() == Self::MAX => format!("there are more than {}", Self::MAX),
                None => {
                    // Any header may hold a key or a token, so `Debug` must show none of the values.
                    value.set_sensitive(true);
                    self.map.append(name, value);
                    return;
                }
            },
        };
        self.refuse(&mistake);
    }

    fn refuse(&mut self, mistake: &str) {
        self.mistake.get_or_insert_with(|| mistake.to_owned());
    }

    pub(super) fn finish(self) -> Result<HeaderMap, ConfigError> {
        self.mistake.map_or(Ok(self.map), |mistake| Err(ConfigError::new("header", mistake)))
    }
}
