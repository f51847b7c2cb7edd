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
/// a browser. Its headers are sent, and its `Sec-WebSocket-Protocol` is the offer of subprotocols. Its `Host` replaces
/// that header only: the URL still says whom to dial and whose certificate to expect. `Upgrade`, `Connection`,
/// `Sec-WebSocket-Key`, `Sec-WebSocket-Version` and `Sec-WebSocket-Extensions` may be present, and the client writes
/// its own in their place.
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

/// A second kind for `&str`, from any crate in the build, would make every `connect("...")` ambiguous.
mod sealed {
    pub trait Sealed<Kind> {}

    impl<T: Into<super::Target>> Sealed<super::Target> for T {}

    impl Sealed<http::Uri> for &http::Uri {}

    impl Sealed<http::Uri> for http::Uri {}

    impl Sealed<http::Request<()>> for http::Request<()> {}
}

/// Every type, as itself. `impl Is<Type: IntoTarget<impl Sized>>` says `impl IntoTarget<impl Sized>`, which Rust does
/// not allow. A named parameter for the kind would break callers who write `connect_over::<S>`.
pub trait Is {
    /// `Self`.
    type Type;

    /// Returns `self`.
    fn itself(self) -> Self::Type;
}

impl<T> Is for T {
    type Type = T;

    fn itself(self) -> T {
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
                    // Keys and tokens travel under any name.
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
