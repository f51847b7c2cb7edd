//! What one connection asks for.

use std::fmt;

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::error::ConfigError;
use crate::handshake::client::request;

/// A URL, and headers for this connection alone. Any string or `Url` converts into one.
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
#[must_use]
pub struct Target {
    pub(super) url: String,
    pub(super) headers: Headers,
}

impl Target {
    /// Takes a `ws` or `wss` URL; `http` and `https` stand for those. A user name and password in it are sent as
    /// Basic credentials. The URL is checked when connecting.
    pub fn new(url: impl AsRef<str>) -> Self {
        Self { url: url.as_ref().to_owned(), headers: Headers::default() }
    }

    /// Adds a header, which takes the place of the client's headers of that name.
    ///
    /// An invalid header, or one that the handshake sets itself, makes connecting fail with
    /// [`Error::Config`](crate::Error::Config) before anything is sent.
    pub fn header(mut self, name: impl TryInto<HeaderName>, value: impl TryInto<HeaderValue>) -> Self {
        self.headers.add(name, value);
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
        self.mistake.get_or_insert(mistake);
    }

    pub(super) fn finish(self) -> Result<HeaderMap, ConfigError> {
        self.mistake.map_or(Ok(self.map), |mistake| Err(ConfigError::new("header", mistake)))
    }
}
