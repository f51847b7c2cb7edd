//! What one connection asks for, and its checks.

use std::fmt;

use http::Uri;
use web_sys::Url;

use crate::error::{ConfigError, ConnectCause};

/// A URL, with subprotocols for this connection alone. Any string converts into one.
#[derive(Clone)]
#[must_use]
pub struct Target {
    pub(super) url: String,
    pub(super) subprotocols: Option<Vec<String>>,
}

impl Target {
    /// Takes a `ws` or `wss` URL; `http` and `https` stand for those. The URL is checked when connecting.
    pub fn new(url: impl AsRef<str>) -> Self {
        Self { url: url.as_ref().to_owned(), subprotocols: None }
    }

    /// The subprotocols to offer in place of the client's, the preferred one first. An empty list offers none.
    pub fn subprotocols(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.subprotocols = Some(names.into_iter().map(Into::into).collect());
        self
    }
}

/// What a client connects to: a [`Target`], or a URL as a string or an [`http::Uri`].
///
/// The trait is sealed. `Kind` is always inferred: Rust needs it to tell a `Uri` from the types that are `AsRef<str>`.
pub trait IntoTarget<Kind>: sealed::Sealed<Kind> {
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

mod sealed {
    pub trait Sealed<Kind> {}

    impl<T: Into<super::Target>> Sealed<super::Target> for T {}

    impl Sealed<http::Uri> for &http::Uri {}

    impl Sealed<http::Uri> for http::Uri {}
}

impl<T: AsRef<str>> From<T> for Target {
    fn from(url: T) -> Self {
        Self::new(url)
    }
}

impl fmt::Debug for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Any part of a URL may be a secret.
        f.debug_struct("Target").finish_non_exhaustive()
    }
}

/// A URL that is known to be `ws` or `wss`.
pub(super) struct Endpoint {
    pub(super) url: String,
    /// What an error may show of it.
    pub(super) host: Option<String>,
}

impl Endpoint {
    /// Uses the browser's parser, since the `url` crate would bring its Unicode tables into every page.
    pub(super) fn parse(text: &str) -> Result<Self, ConnectCause> {
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        // The parser would drop CR, LF and tab without a word.
        if text.contains(char::is_control) {
            return Err(ConnectCause::InvalidCharacter);
        }
        let (scheme, default_port) =
            match text.split_once(':').map(|(scheme, _)| scheme.to_ascii_lowercase()).as_deref() {
                Some("ws" | "http") => ("ws", "80"),
                Some("wss" | "https") => ("wss", "443"),
                _ => return Err(ConnectCause::UnsupportedScheme),
            };
        let url = Url::new(text).map_err(|_| ConnectCause::InvalidHost)?;
        if text.contains('#') {
            return Err(ConnectCause::Fragment);
        }
        url.set_protocol(scheme);
        let port = Some(url.port()).filter(|port| !port.is_empty()).unwrap_or(default_port.into());
        // A later `@` may end a login that was not escaped, of which the host and the port would then be parts.
        let host = match (url.pathname() + &url.search()).contains('@') {
            false => Some(format!("{}:{port}", url.hostname())),
            true => (url.username() + &url.password()).is_empty().then(|| url.hostname()),
        };
        Ok(Self { url: url.href(), host })
    }
}

/// Refuses the names for which the browser would throw. The error gives a name's position and not the name, which may
/// be a secret.
pub(super) fn check_subprotocols(names: &[String]) -> Result<(), ConfigError> {
    for (index, name) in names.iter().enumerate() {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c);
        let problem = if name.is_empty() || !name.chars().all(is_allowed) {
            "is not an HTTP token, which is all that a browser takes"
        } else if names[..index].contains(name) {
            "repeats an earlier one"
        } else {
            continue;
        };
        return Err(ConfigError::new("subprotocols", format!("name {} {problem}", index + 1)));
    }
    Ok(())
}
